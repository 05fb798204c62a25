package test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

// files returns the text of each file in the checkout whose name ends in suffix, by its relative path.
func files(l *lab.Lab, suffix string) map[string]string {
	found := map[string]string{}
	l.Must(fs.WalkDir(os.DirFS(lab.Checkout()), ".", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, suffix) {
			found[path] = read(l, filepath.Join(lab.Checkout(), path))
		}
		return err
	}))
	return found
}

// fenced returns the page's code blocks in that language.
func fenced(page, language string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

// confine moves a Corefile from the manual into the lab: it listens on #20, and every address that
// it could send to becomes one of the lab's.
func confine(l *lab.Lab, corefile string) string {
	for _, rule := range [][2]string{
		{`(?m)^ +bind .*\n`, ""},
		{`(?m)^(\S+?)(:53)? \{$`, "$1:%PORT {\n bind #20"},
		{`:5300:%PORT`, ":5300"},
		{`127\.0\.0\.1:`, "#20:"},
		{`/etc/resolv.conf|192\.0\.2\.[1-9]\d*`, "#9"},
		{`/etc/coredns/`, ""},
		{`keys/K\S+`, "%KEY(example.org.)"},
		{`delegresolve\n`, "delegresolve {\n}\n"},
		{`delegresolve \{`, "$0\n hints hints\n port %PORT\n allow_servers #0/24"},
		{`kubernetes cluster.local\n`, "kubernetes cluster.local {\n endpoint " + standInAPI(l) + "\n}\n"},
	} {
		corefile = regexp.MustCompile(rule[0]).ReplaceAllString(corefile, rule[1])
	}
	return corefile
}

func TestEveryCorefileAndZoneInTheManualWorks(t *testing.T) {
	const apex = "$TTL 60\n@ SOA ns h 1 1 1 1 1\n@ NS ns\nns A 192.0.2.1\n"
	l, started := newLab(t), 0
	pages := files(l, ".md")
	l.Write("db.example.org", apex+fenced(pages["README.md"], "zone")[0])
	l.Write("delegations", "")
	for path, page := range pages {
		for _, corefile := range fenced(page, "corefile") {
			server := l.CoreDNS(confine(l, corefile))
			if started++; server.HasExited() {
				t.Errorf("%s: this does not start:\n%s", path, corefile)
			}
			server.Stop()
		}
		for _, zone := range fenced(page, "zone") {
			l.Run("delegctl check -origin example.org " + l.Write("zone", apex+zone))
		}
	}
	if started < 8 {
		t.Errorf("found only %d Corefiles", started)
	}
}

func TestTheManualNamesWhatExists(t *testing.T) {
	l := newLab(t)
	var tests string
	for _, text := range files(l, "_test.go") {
		tests += text
	}
	pages := files(l, ".md")
	for path, page := range pages {
		for _, name := range regexp.MustCompile(`\bTest[A-Z]\w+`).FindAllString(page, -1) {
			if !strings.Contains(tests, "func "+name+"(") {
				t.Errorf("%s names %s", path, name)
			}
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(page, -1) {
			if _, err := os.Stat(filepath.Join(lab.Checkout(), filepath.Dir(path), link[1])); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
	}
	for _, name := range delegresolve.LimitNames() {
		contains(t, pages["docs/limits.md"], "| `"+name+"` |")
	}
}

// shell returns a script that runs in its own process group, which ends with the test.
func shell(l *lab.Lab, script string) *exec.Cmd {
	cmd := l.Command("sh -e " + l.Write("script", script))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	l.Cleanup(func() {
		if cmd.Process != nil {
			_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		}
	})
	return cmd
}

func TestRolloutPage(t *testing.T) {
	l := newLab(t)
	script := strings.Join(fenced(read(l, lab.Checkout()+"/docs/rollout.md"), "sh"), "")
	// The race detector objects to CoreDNS's own handler for SIGTERM.
	p := l.Start(shell(l, strings.NewReplacer("127.0.0.1", "#2", "kill $!", "kill -9 $!").Replace(script)))
	l.Eventually("the commands to end", p.HasExited)
	contains(t, p.Log(), "DELEG\tserver-name=ns.example.net.", "RRSIG\tDELEG", "IN\tNS\tns.shop.example.org.", `TYPE65280	\#`, "!warning", "!WARNING")
	if !p.ProcessState.Success() {
		t.Error("a command failed")
	}
}

// runExample starts the example in dir, which has bin/, on the lab's addresses.
func runExample(l *lab.Lab, dir string) {
	paths, _ := filepath.Glob(dir + "/examples/*.*")
	for _, path := range append(paths, dir+"/Corefile.example") {
		text := strings.NewReplacer("127.0.0.0/8", "#0/24", "127.0.0.", "#", ":1053", ":%PORT").Replace(read(l, path))
		l.Must(os.WriteFile(path, []byte(l.Expand(text)), 0o644))
	}
	for range 2 { // the second start reuses the keys
		server := l.Start(exec.Command(dir+"/examples/run"), l.At(1), "#2:1054", "#3:1054", "#4:1054")
		for _, child := range []string{"deleg", "included", "ideleg", "ns"} {
			l.Client(1).Expect("www."+child+".example.", lab.Found, "+ad")
		}
		server.Stop()
	}
}

func TestExample(t *testing.T) {
	l := newLab(t)
	l.Run("cp -R " + lab.Checkout() + "/examples " + lab.Checkout() + "/Corefile.example .")
	l.Must(os.RemoveAll(l.Dir + "/examples/keys"))
	l.Must(os.Symlink(lab.Bin, l.Dir+"/bin"))
	runExample(l, l.Dir)
}
