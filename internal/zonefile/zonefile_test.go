package zonefile

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/coredns-deleg/coredns-deleg/deleg"
)

func lines(r *Reader, format Format) *strings.Builder {
	var out strings.Builder
	r.Add = func(record Record) error {
		out.WriteString(strings.ReplaceAll(format.Line(record), "\t", " ") + "\n")
		return nil
	}
	return &out
}

func read(text string, format Format) (string, error) {
	r := &Reader{Origin: "example.", Dialect: format.Dialect, NoInclude: true}
	out := lines(r, format)
	err := r.Read(strings.NewReader(text), "z")
	return out.String(), err
}

const sample = `$TTL 1h
@ IN SOA ns hostmaster ( 1 2h 15m ; a comment
                         2w 300 )
a 60 IN DELEG server-name="ns,ns.test." key9="x ; y" key10="" key11="port=53"
  IN 60 DELEG ( server-ipv4=192.0.2.1 )
$ORIGIN sub
b._deleg IDELEG 1 ( ns ds="1:13:2:AB
                           2:13:2:CD" dohpath=/q{?dns} )
c._deleg DELEG 0 @
$ORIGIN example.
e DELEGPARAM
t TXT "Grüße" plain
n NSEC a DELEG NS IDELEG
u TYPE999 \# 2 ab cd
v CAA 0 i "\\"
`

const sampleRecords = `example. 3600 IN SOA ns.example. hostmaster.example. 1 7200 900 1209600 300
a.example. 60 IN DELEG server-name=ns.example.,ns.test. key9="x \059 y" key10 key11=port=53
a.example. 60 IN DELEG server-ipv4=192.0.2.1
b._deleg.sub.example. 3600 IN IDELEG 1 ns.sub.example. dohpath=/q{?dns} ds="1:13:2:AB 2:13:2:CD"
c._deleg.sub.example. 3600 IN IDELEG 0 sub.example.
e.example. 3600 IN DELEGPARAM \# 0
t.example. 3600 IN TXT "Gr\195\188\195\159e" "plain"
n.example. 3600 IN NSEC a.example. NS DELEG IDELEG
u.example. 3600 IN TYPE999 \# 2 abcd
v.example. 3600 IN CAA \# 4 0001695c
`

func asUTF16(text string, order binary.ByteOrder) string {
	wire, _ := binary.Append(nil, order, utf16.Encode([]rune(text)))
	return string(wire)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, text := range map[string]string{
		"plain":            sample,
		"its own output":   sampleRecords,
		"byte-order mark":  "\ufeff" + sample,
		"UTF-16LE":         asUTF16("\ufeff"+sample, binary.LittleEndian),
		"UTF-16BE":         asUTF16("\ufeff"+sample, binary.BigEndian),
		"UTF-16, no mark":  asUTF16(sample, binary.LittleEndian),
		"CRLF":             strings.ReplaceAll(sample, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(sample, "\n", "\r"),
		"Latin-1 comment":  "; Gr\xfc\xdfe\n" + sample,
		"no final newline": strings.TrimSpace(sample),
		"letter case":      strings.NewReplacer("DELEG ", "deleg ", "IN ", "in ", "server-", "Server-", "$TTL", "$ttl", "SOA", "Soa").Replace(sample),
	} {
		if got, err := read(text, Format{}); err != nil || got != sampleRecords {
			t.Errorf("%s: %v\n%s", name, err, got)
		}
	}
}

func TestDialectsAndGenericForm(t *testing.T) {
	const text = "a DELEGI server-ip4=192.0.2.1\na NSEC b DELEG DELEGPARAM\na RRSIG DELEG 13 2 60 20300101000000 20200101000000 1 @ AAAA\n"
	got, err := read(text, Format{Dialect: deleg.Draft02, Generic: true})
	for _, want := range []string{`TYPE65433 \# 8 00010004c0000201`, "b.example. TYPE65432 TYPE65433", "RRSIG TYPE65432 13"} {
		if err != nil || !strings.Contains(got, want) {
			t.Errorf("no %q in %s, %v", want, got, err)
		}
	}
}

func TestGenerate(t *testing.T) {
	got, err := read("$GENERATE 9-11/2 h${1,3,x} DELEG server-ipv4=192.0.2.$\n$GENERATE 26-26 ${0,3,n} 5 MX \"$ a\\$\"\n", Format{})
	want := "h00a.example. 3600 IN DELEG server-ipv4=192.0.2.9\nh00c.example. 3600 IN DELEG server-ipv4=192.0.2.11\na.1.example. 5 IN MX 26 a$.example.\n"
	if err != nil || got != want {
		t.Errorf("%v\n%s", err, got)
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"\n\na A 1.2.3":                      "z:3: A: bad field A",
		"a (\nDELEG\nnope=1 )":               `z:1: DELEG: unknown key "nope"`,
		"a TXT \"open\nb A 192.0.2.1":        "z:1: a quote is never closed",
		"\na TXT ( x\n\n":                    "z:2: a ( is never closed",
		"a TXT x )":                          "z:1: a ) has no matching",
		" A 192.0.2.1":                       "no earlier owner",
		"a CH TXT x":                         `"CH" is not a record type`,
		"a 99999999999 A 192.0.2.1":          "above the limit",
		"a A":                                "has no data",
		"@ SOA a b 1 2":                      "needs 7",
		`a A \# 3 010203`:                    "malformed",
		`a A \# 4 01`:                        "1 octets follow",
		"a TYPE999 x":                        `\# LENGTH HEX`,
		"a ANY x":                            "cannot be stored",
		"b\xfccher A 192.0.2.1":              "xn--",
		"a\u00a0A 192.0.2.1":                 `\u00a0`,
		"ab\x01":                             "control character",
		"$FOO":                               "the directives are",
		"$GENERATE 0-999999999 a$ A 1.1.1.1": "limit of 65536",
		"a DELEG key9=" + strings.Repeat("x", 70000):   "the limit is",
		"a TXT " + strings.Repeat("x", 2*maxEntrySize): "the line is longer",
		"a A x\nb A y": "(and 1 more)",
	} {
		if _, err := read(text, Format{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %.200v, want %q", text, err, want)
		}
	}
}

func TestInclude(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"main":  "$TTL 5\n$INCLUDE inner team\nafter DELEG server-name=ns\n",
		"inner": "\ufeffa DELEG server-name=ns\n$ORIGIN other.\n$TTL 9\nb IDELEG 0 ns",
		"loop":  "$INCLUDE loop\n$INCLUDE loop\n",
		"bad":   "$INCLUDE worse\n", "worse": "\na A x\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for name, want := range map[string]string{
		"main": "a.team.example. 5 IN DELEG server-name=ns.team.example.\nb.other. 9 IN IDELEG 0 ns.other.\nafter.example. 5 IN DELEG server-name=ns.example.\n",
		"loop": "loop:1: $INCLUDE is nested past the limit of 7",
		"bad":  "worse:2: A",
	} {
		r := &Reader{Origin: "example."}
		out := lines(r, Format{})
		if err := r.ReadFile(filepath.Join(dir, name)); err != nil {
			out.WriteString(err.Error())
		}
		if !strings.Contains(out.String(), want) {
			t.Errorf("%s: got %s", name, out)
		}
	}
}

// FuzzRead wants whatever is accepted to be written in a form that reads the same.
func FuzzRead(f *testing.F) {
	f.Add(sample)
	f.Add("$GENERATE 1-3 a$ NS b${0,2,d}\n@ NSEC3 1 1 0 - 00000000000000000000000000000000 A\n@ SVCB 1 . alpn=h2\n@ CAA 0 issue \"a\"")
	f.Add("@ RRSIG A 13 2 60 20300101000000 20200101000000 1 @ AAAA\n@ DS 1 2 3 ab\n@ LOC 1 N 2 E 3m\n@ NAPTR 1 2 \"a\" \"b\" \"c\" d")
	f.Add("@ DS \\# 4 00010d02\n@ NSEC3 \\# 7 01000000000100\n@ NSEC \\# 4 00000140\n@ RRSIG \\# 19 00010d010000000100000002000000030004 00")
	f.Fuzz(func(t *testing.T, text string) {
		var records []Record
		collect := func(r Record) error {
			if r.RDATA = slices.Clone(r.RDATA); len(records) == 200 {
				return errLimit
			}
			records = append(records, r)
			return nil
		}
		_ = (&Reader{Origin: "example.", NoInclude: true, Add: collect}).Read(strings.NewReader(text), "z")
		for _, want := range slices.Clone(records) {
			line := Format{}.Line(want)
			records = nil
			err := (&Reader{Origin: ".", Add: collect}).Read(strings.NewReader(line), "z")
			if err != nil || len(records) != 1 || records[0].Owner != want.Owner || records[0].Type != want.Type || !bytes.Equal(records[0].RDATA, want.RDATA) {
				t.Fatalf("%v is written as %q, which reads as %v, %v", want, line, records, err)
			}
		}
	})
}
