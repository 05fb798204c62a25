package dnsname

import (
	"strings"
	"testing"
)

func TestCanonicalOrder(t *testing.T) {
	// RFC 4034 §6.1, and the octets that the sort key has to escape.
	names := strings.Fields(`. example. a.example. yljkjljk.a.example. z.a.example. zabc.a.example. a\000.example. a\001.example.
		a\002.example. z.example. \001.z.example. *.z.example. \200.z.example.`)
	for i, a := range names {
		for _, b := range names[i+1:] {
			if Compare(a, b) >= 0 || Compare(b, a) <= 0 || Compare(a, a) != 0 {
				t.Errorf("%s does not sort before %s", a, b)
			}
		}
	}
}

func TestParse(t *testing.T) {
	long := strings.Repeat(strings.Repeat("a", 63)+".", 3)
	for name, want := range map[string]string{
		"@": "example.", "WWW": "www.example.", `\065\.b.`: `a\.b.`, `a\032b.`: `a\ b.`, ".": ".", `a\.`: `a\..example.`,
		long + strings.Repeat("b", 61) + ".": long + strings.Repeat("b", 61) + ".",
		long + strings.Repeat("b", 62) + ".": "", strings.Repeat("a", 64): "", "a..b": "", `\300.`: "", `\12.`: "",
	} {
		if got, err := Parse(name, "example."); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v", name, got, err)
		}
	}
}

func TestEscapedDotsAreNotSeparators(t *testing.T) {
	if Within(`a\.example.`, "example.") || Within("anexample.", "example.") || !Within(`a\\.example.`, "example.") {
		t.Error("Within splits a label")
	}
	if got := Parent(`a\.b.c.`); got != "c." || Labels(`a\.b.c.`) != 2 {
		t.Errorf("the parent is %s", got)
	}
}

func TestSubstitute(t *testing.T) {
	for _, c := range [][4]string{
		{"a.b.old.", "old.", "new.test.", "a.b.new.test."}, {"a.old.", "old.", ".", "a."}, {"a.", ".", "b.", "a.b."},
		{strings.Repeat("a.", 100) + "old.", "old.", strings.Repeat("b.", 100), ""},
	} {
		if got, ok := Substitute(c[0], c[1], c[2]); got != c[3] || ok != (c[3] != "") {
			t.Errorf("%v: got %q", c, got)
		}
	}
}
