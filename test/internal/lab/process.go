package lab

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds waits for things that do happen. It is no measure of speed.
const patience = 60 * time.Second

// Eventually fails the test unless condition comes to hold.
func (l *Lab) Eventually(what string, condition func() bool) {
	l.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			l.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Checkout returns the root of the repository.
var Checkout = sync.OnceValue(func() string {
	out, _ := exec.Command("go", "env", "GOMOD").Output()
	return filepath.Dir(strings.TrimSpace(string(out)))
})

// Bin is the directory with coredns and delegctl, once Main has built them.
var Bin string

// Main builds the two commands, with the race detector if the tests have it, and runs the tests.
func Main(m *testing.M) int {
	var err error
	if Bin, err = os.MkdirTemp("", "coredns-deleg"); err != nil {
		fmt.Println(err)
		return 1
	}
	defer func() { _ = os.RemoveAll(Bin) }()
	build := exec.Command("go", "build", "-o", Bin, "./cmd/...")
	build.Dir, build.Env = Checkout(), append(os.Environ(), "CGO_ENABLED=0")
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build.Args, build.Env = slices.Insert(build.Args, 2, "-race"), nil
	}
	if out, err := build.CombinedOutput(); err != nil {
		fmt.Printf("%s%v\n", out, err)
		return 1
	}
	code := m.Run()
	for reason := range skips.Range {
		fmt.Println("SKIPPED:", reason)
	}
	return code
}

var skips sync.Map

// Missing skips the test, or fails it if REQUIRE_PEERS is set.
func (l *Lab) Missing(what string) {
	l.Helper()
	if os.Getenv("REQUIRE_PEERS") != "" {
		l.Fatalf("this test needs %s", what)
	}
	skips.Store("tests that need "+what, true)
	l.Skipf("this test needs %s", what)
}

// Program returns the path of one of our commands, or of an installed one.
func (l *Lab) Program(name string) string {
	l.Helper()
	for _, candidate := range []string{filepath.Join(Bin, name), name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	l.Missing(name)
	return ""
}

// Command returns a command that runs in the lab's directory.
func (l *Lab) Command(line string) *exec.Cmd {
	l.Helper()
	words := strings.Fields(l.Expand(line))
	cmd := exec.Command(l.Program(words[0]), words[1:]...)
	cmd.Dir, cmd.Env = l.Dir, append(os.Environ(), "GORACE=atexit_sleep_ms=0", "PATH="+Bin+":"+os.Getenv("PATH"))
	return cmd
}

// Run returns the standard output of a command that must succeed.
func (l *Lab) Run(line string) string {
	l.Helper()
	var stderr bytes.Buffer
	cmd := l.Command(line)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		l.Fatalf("%s: %v\n%s%s", line, err, out, &stderr)
	}
	return string(out)
}

// A Process is a server that runs until the test ends.
type Process struct {
	*exec.Cmd
	lab    *Lab
	log    string
	exited chan struct{}
}

// Start runs cmd, and waits until it accepts TCP at each address or exits.
func (l *Lab) Start(cmd *exec.Cmd, addresses ...string) *Process {
	l.Helper()
	l.needAddresses()
	log, err := os.CreateTemp(l.Dir, "log")
	l.Must(err)
	defer log.Close()
	if l.Launcher != "" {
		cmd = l.Command(l.Launcher + " " + strings.Join(cmd.Args, " "))
	}
	p := &Process{cmd, l, log.Name(), make(chan struct{})}
	cmd.Stdout, cmd.Stderr = log, log
	l.Must(cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	l.Cleanup(func() {
		p.Stop()
		if text := p.Log(); strings.Contains(text, "DATA RACE") || strings.Contains(text, "panic") || l.Failed() {
			l.Errorf("%s wrote:\n%s", filepath.Base(cmd.Path), text[max(0, len(text)-3000):])
		}
	})
	for _, address := range addresses {
		l.Eventually(address, func() bool {
			conn, err := net.Dial("tcp", l.Expand(address))
			if err == nil {
				conn.Close()
			}
			return err == nil || p.HasExited()
		})
	}
	return p
}

func (l *Lab) needAddresses() {
	conn, err := net.ListenPacket("udp", net.JoinHostPort(l.Addr(254).String(), fmt.Sprint(l.Port)))
	if err != nil {
		l.Missing(fmt.Sprintf("the right to listen on port %d of any address in 127.0.0.0/8", l.Port))
	}
	conn.Close()
}

// HasExited reports whether the process has ended.
func (p *Process) HasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Stop ends the process and waits for it.
func (p *Process) Stop() {
	_ = p.Process.Signal(syscall.SIGTERM)
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.lab.Errorf("%s did not stop", p.Path)
		_ = p.Process.Kill()
	}
}

// Log returns what the process has written.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

// Await waits until the log holds text.
func (p *Process) Await(text string) {
	p.lab.Helper()
	p.lab.Eventually(text, func() bool { return strings.Contains(p.Log(), text) })
}

// Reload has CoreDNS read its Corefile again, and reports whether that worked.
func (p *Process) Reload() bool {
	before := len(p.Log())
	p.lab.Must(p.Process.Signal(syscall.SIGUSR1))
	p.lab.Eventually("the reload", func() bool {
		news := p.Log()[before:]
		return strings.Contains(news, "Reloading complete") || strings.Contains(news, "[ERROR] SIGUSR1")
	})
	return strings.Contains(p.Log()[before:], "Reloading complete")
}
