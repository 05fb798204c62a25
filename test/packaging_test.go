package test

import (
	"debug/elf"
	"flag"
	"runtime"
	"strings"
	"testing"

	"github.com/coredns-deleg/coredns-deleg/internal/version"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

var packaging = flag.Bool("packaging", false, "build the bundle in each way that the manual describes")

// TestPackaging runs the commands of docs/custom-builds.md on a copy of the checkout.
func TestPackaging(t *testing.T) {
	if !*packaging {
		t.Skip("run make packaging")
	}
	l := lab.New(t)
	run := func(script string) string {
		t.Helper()
		out, err := shell(l, "export CGO_ENABLED=0\n"+strings.ReplaceAll(script, "CLONE", "%DIR/clone")).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
		return string(out)
	}
	run("mkdir clone\ntar -cf - -C " + lab.Checkout() + " --exclude .git --exclude ./bin --exclude ./dist . | tar -xf - -C clone")
	page := read(l, lab.Checkout()+"/docs/custom-builds.md")
	commands, program := fenced(page, "txt"), fenced(page, "go")[0]
	corefile := l.Write("Corefile", lab.Block("p.", 2, "delegmetrics", "cache", "idelegauth", "file "+l.WriteZone(lab.Parent(false, "c DELEG server-ipv4=#3")))+
		lab.Block("c.p.", 3, l.Authority(lab.Child(false, "c.p.")))+lab.Block(".", 4, l.ResolverPlugin("stub p. #2:%PORT")))
	works := func(binary string) {
		t.Helper()
		server := l.Start(l.Command("%DIR/"+binary+" -conf "+corefile), l.At(2), l.At(3), l.At(4))
		defer server.Stop()
		l.Client(2).Expect("www.c.p.", "ede34")
		l.Client(4).Expect("www.c.p.", lab.Found)
	}

	contains(t, run("cd clone\nexport GOBIN=%DIR/gobin\n"+commands[0]+"$GOBIN/coredns -version"), "coredns-deleg-"+version.Bundle)
	contains(t, run("gobin/delegctl -version"), version.Bundle)
	works("gobin/coredns")

	l.Write("own/main.go", program)
	run("cd own\n" + commands[1])
	works("own/mydns")
	lines := strings.Split(program, "\n")
	lines[3], lines[4] = lines[4], lines[3]
	l.Write("own/main.go", strings.Join(lines, "\n"))
	run("cd own\ngo build")
	works("own/mydns")

	run("cp -R \"$(cd clone && go list -m -f '{{.Dir}}' github.com/coredns/coredns)\" source\nchmod -R u+w source\ncd source\n" + commands[2])
	works("source/coredns")

	name := "coredns-deleg_" + version.Bundle + "_" + runtime.GOOS + "_" + runtime.GOARCH
	run("make -C clone dist PLATFORMS=" + runtime.GOOS + "/" + runtime.GOARCH + "\n(cd clone/dist && sha256sum -c SHA256SUMS)\ntar -xzf clone/dist/" + name + ".tar.gz")
	binary, err := elf.Open(l.Dir + "/" + name + "/bin/coredns")
	l.Must(err)
	if libraries, _ := binary.ImportedLibraries(); binary.Close() != nil || len(libraries) > 0 {
		t.Errorf("it needs %v", libraries)
	}
	runExample(l, l.Dir+"/"+name)
}
