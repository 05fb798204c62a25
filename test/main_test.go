// Package test drives the built binaries through real sockets, beside Debian's DNS servers.
package test

import (
	"os"
	"strings"
	"testing"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

func TestMain(m *testing.M) { os.Exit(lab.Main(m)) }

func newLab(t *testing.T) *lab.Lab {
	t.Parallel()
	return lab.New(t)
}

// newLabOnPort53 is for Unbound, which asks no other port.
func newLabOnPort53(t *testing.T) *lab.Lab {
	l := newLab(t)
	l.Port = 53
	return l
}

func contains(t testing.TB, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if part, isUnwanted := strings.CutPrefix(want, "!"); strings.Contains(text, part) == isUnwanted {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

func read(l *lab.Lab, path string) string {
	l.Helper()
	text, err := os.ReadFile(l.Expand(path))
	l.Must(err)
	return string(text)
}
