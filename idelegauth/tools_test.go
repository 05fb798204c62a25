package idelegauth_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/idelegauth"
)

func file(text string) idelegauth.File {
	return idelegauth.File{Name: "z", Text: strings.NewReader(text), Origin: "p.", Warn: func(string) {}}
}

// findings lists "LINE:CODE", counting lines from the end of apex.
func findings(text string, except ...string) string {
	var found []string
	for _, f := range file(text).Check() {
		if !slices.Contains(except, f.Code) {
			found = append(found, fmt.Sprint(f.Line-strings.Count(apex, "\n"), ":", f.Code))
		}
	}
	return strings.Join(slices.Compact(found), " ")
}

func TestCheck(t *testing.T) {
	long := strings.Repeat(strings.Repeat("a", 61)+".", 3) + strings.Repeat("b", 61)
	for text, want := range map[string]string{
		"a NS ns\na DELEG server-name=ns\na._deleg IDELEG 1 ns":                                      "",
		"@ DELEG server-ipv4=192.0.2.1":                                                              "1:deleg-at-apex",
		"*.a DELEG server-ipv4=192.0.2.1":                                                            "1:deleg-at-wildcard",
		"a DELEG server-name=ns.a":                                                                   "1:unusable-record",
		"a DELEG include-delegparam=a":                                                               "1:unusable-record",
		"a DELEG server-name=ns server-ipv4=192.0.2.1":                                               "1:unusable-record",
		"a DELEG mandatory=key9":                                                                     "1:unusable-record",
		"a DELEG mandatory=key9 key9 server-name=ns":                                                 "1:unsupported-key",
		"a DELEG \\# 0\nb DELEG key9=x":                                                              "1:unusable-record 2:unusable-record",
		"a DELEG \\# 4 00000000":                                                                     "1:malformed",
		"a DELEG mandatory\nb DELEG nope\n@ DS 1 2 3 00":                                             "1:syntax 2:syntax 3:ds-at-apex",
		"i DELEGPARAM include-delegparam=j\nj CNAME i":                                               "1:loop",
		"*._deleg CNAME i\ni CNAME i":                                                                "1:loop",
		"a DELEG server-name=nobody":                                                                 "1:dangling",
		"a DELEG include-delegparam=i\ni DELEGPARAM server-name=ns.a":                                "2:unusable-record",
		"a DELEG include-delegparam=i\ni CNAME j\nj DELEGPARAM include-delegparam=i":                 "1:loop",
		"a DELEG include-delegparam=i\ni CNAME j\nj CNAME k\nk DELEGPARAM server-name=ns":            "",
		"a DELEG include-delegparam=i\ni CNAME j\nj CNAME k\nk CNAME l\nl DELEGPARAM server-name=ns": "1:long-chain",
		"a DELEG server-name=ns.b\nb DELEG include-delegparam=x.a,c\nc CNAME b":                      "1:cycle 2:cycle 3:cycle",
		"a DELEG server-name=ns.b\nb DELEG server-name=ns.a\nb DELEG server-ipv4=192.0.2.1":          "",
		"a NS ns\na DELEG server-ipv4=192.0.2.1":                                                     "2:disagree",
		"a NS x.test.\na._deleg IDELEG 1 y.test.":                                                    "2:disagree",
		"a NS ns\na TXT x\nb.a MX 1 ns\nc.a A 192.0.2.1":                                             "2:occluded 3:occluded",
		"a DELEG server-name=ns\nglue.a A 192.0.2.1\na DELEGPARAM server-name=ns":                    "2:occluded 3:occluded",
		"a NS ns.a": "1:missing-glue",
		"a._deleg IDELEG 1 ns\nb._deleg TXT x\nc IDELEG 1 ns":                         "1:no-cut 2:stray-under-deleg 3:stray-ideleg",
		"a NS ns\na._deleg IDELEG 1 ns.a\nb NS ns\nb._deleg IDELEG 1 ns alpn=h2":      "2:disagree 2:unusable-record 4:unusable-record",
		"a NS ns\na._deleg IDELEG 0 x\n_dns.x SVCB 0 x":                               "2:loop",
		"a NS ns\na._deleg CNAME nowhere":                                             "2:dangling",
		"a NS ns\na._deleg IDELEG 0 x\n_dns.x SVCB 1 ns ds=1:13:2:00":                 "3:keys-behind-alias",
		"a NS ns\na._deleg CNAME b._deleg\nb NS ns\nb._deleg IDELEG 1 ns dnskeyref=k": "2:keys-behind-alias",
		"a NS ns\na._deleg IDELEG 1 ns alpn=dto":                                      "2:unsupported-key",
		"_deleg NS ns":                                                                "1:deleg-label-delegated",
		long + " NS ns\n_deleg IDELEG 1 ns":                                           "1:name-too-long",
		"a CNAME ns\na TXT x\nb.test. A 192.0.2.1\nc SOA ns h 1 1 1 1 1":              "2:cname-conflict 3:out-of-zone 4:stray-soa",
	} {
		got := strings.Fields(findings(apex+text, "deleg-only"))
		if slices.Sort(got); strings.Join(got, " ") != want {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
	if got := findings(apex + "a DELEG server-name=ns"); got != "1:deleg-only" {
		t.Errorf("got %s", got)
	}
}

func sign(t *testing.T, text string, signing idelegauth.Signing) string {
	t.Helper()
	var out strings.Builder
	if _, err := file(text).Sign(t.Context(), &out, signing, false); err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(out.String(), "\t", " ")
}

func TestAnotherZonesKeyIsRefused(t *testing.T) {
	_, err := file(apex).Sign(t.Context(), io.Discard, idelegauth.Signing{Keys: []string{newKey(t, "q.", 257)}}, false)
	if err == nil || !strings.Contains(err.Error(), "key of the zone q., not of p.") {
		t.Errorf("got %v", err)
	}
}

func TestNSEC3PARAMHasTheTTLOfTheChain(t *testing.T) {
	if signed := sign(t, "@ 900 SOA ns h 1 1 1 1 60\n", signedWith(t, true).Signing); !strings.Contains(signed, "p. 60 IN NSEC3PARAM") {
		t.Error(signed)
	}
}

func TestCheckSignedZone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const text = apex + "a NS ns\na DELEG server-name=ns\n"
		signed := sign(t, text, signedWith(t, false).Signing)
		has := func(text, code string) {
			t.Helper()
			if got := findings(text); (code == "") != (got == "") || !strings.Contains(got, code) {
				t.Errorf("got %q, want %q", got, code)
			}
		}
		has(signed, "")
		has(sign(t, text, idelegauth.Signing{Keys: []string{newKey(t, "p.", 257)}}), "no-adt")
		has(strings.Replace(signed, "192.0.2.53", "192.0.2.54", 1), "bad-signature")
		has(signed+"b DELEG server-name=ns\n", "unsigned")
		has(signed+"b DELEG server-name=ns\n", "bad-bitmap")
		has(strings.Replace(signed, "IN NSEC ns.p.", "IN NSEC p.", 1), "broken-chain")
		time.Sleep(28 * 24 * time.Hour)
		has(signed, "expiring")
		time.Sleep(3 * 24 * time.Hour)
		has(signed, "bad-signature")
	})
}

// signedSets lists "OWNER TYPE KEYTAG" for each signature, and the data of each NSEC record.
func signedSets(zone string) (sets, nsecs []string) {
	for line := range strings.Lines(zone) {
		switch f := strings.Fields(line); f[3] {
		case "RRSIG":
			sets = append(sets, f[0]+" "+f[4]+" "+f[10])
		case "NSEC", "NSEC3":
			nsecs = append(nsecs, strings.Join(f[4:], " "))
		}
	}
	return sets, nsecs
}

func TestSignerTreatsDELEGLikeDS(t *testing.T) {
	const text = apex + "a.e DELEG server-name=ns\na.e TXT hidden\nx.a.e A 192.0.2.1\nb.f NS ns\n"
	signing := signedWith(t, false).Signing
	sets, nsecs := signedSets(sign(t, text, signing))
	if want := []string{"a.e.p. NS SOA RRSIG NSEC DNSKEY", "b.f.p. RRSIG NSEC DELEG", "ns.p. NS RRSIG NSEC", "p. A RRSIG NSEC"}; !slices.Equal(nsecs, want) {
		t.Errorf("the chain is %q", nsecs)
	}
	if all := strings.Join(sets, ","); len(sets) != 9 || !strings.Contains(all, "a.e.p. DELEG") {
		t.Errorf("signed: %s", all)
	}
	for optOut, want := range map[bool]int{false: 6, true: 4} { // opt-out drops b.f and f, never a.e or e
		signing.NSEC3, signing.OptOut = true, optOut
		if _, nsecs := signedSets(sign(t, text, signing)); len(nsecs) != want || !strings.Contains(strings.Join(nsecs, ","), "RRSIG DELEG") {
			t.Errorf("opt-out %v: %q", optOut, nsecs)
		}
	}
}

func TestKeyRoles(t *testing.T) {
	ksk, zsk, published := newKey(t, "p.", 257), newKey(t, "p.", 256), newKey(t, "p.", 259)
	if info, err := os.Stat(ksk + ".private"); err != nil || info.Mode().Perm() != 0o600 || os.Remove(published+".private") != nil {
		t.Fatalf("%v, %v", info, err)
	}
	signed := sign(t, apex+"a DELEG server-name=ns\n", idelegauth.Signing{Keys: []string{ksk, zsk + ".key", published}})
	sets, _ := signedSets(signed)
	for _, set := range sets {
		f, base := strings.Fields(set), zsk
		if f[1] == "DNSKEY" {
			base = ksk
		}
		if !strings.HasSuffix(base, fmt.Sprintf("%05s", f[2])) {
			t.Errorf("%s is not signed by %s", set, base)
		}
	}
	if got := findings(signed, "deleg-only"); strings.Count(signed, "IN DNSKEY") != 3 || got != "" {
		t.Errorf("%s\n%s", got, signed)
	}
	other, _ := os.ReadFile(zsk + ".private")
	for text, want := range map[string]string{string(other): "not the private half", "Private-key-format: v1.3\nAlgorithm: 13\n": "damaged"} {
		write(t, ksk+".private", text)
		if _, err := file(apex).Sign(t.Context(), nil, idelegauth.Signing{Keys: []string{ksk}}, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := file(apex).Sign(t.Context(), nil, idelegauth.Signing{Keys: []string{published}}, false); err == nil {
		t.Error("a zone was signed with no private key")
	}
}

func TestSignaturesAreRenewed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := hold(t, apex, signedWith(t, false))
		state := func() (serial, expiry uint32) {
			answer := z.Answer(idelegauth.Request{Msg: query("p. SOA do")}).Answer
			return answer[0].(*dns.SOA).Serial, answer[1].(*dns.RRSIG).Expiration
		}
		serial, expiry := state()
		for day := 1; day <= 8; day++ {
			time.Sleep(24 * time.Hour)
			if renewed, err := z.Renew(t.Context()); err != nil || renewed != (day == 8) {
				t.Fatalf("day %d: %v, %v", day, renewed, err)
			}
		}
		if newSerial, newExpiry := state(); int32(newSerial-serial) <= 0 || newExpiry != expiry+8*86400 {
			t.Errorf("serial %d to %d, expiry %d to %d", serial, newSerial, expiry, newExpiry)
		}
	})
}

func TestConvert(t *testing.T) {
	const legacy = "a NS ns.a\na NS x.test.\nns.a A 192.0.2.1\nns.a AAAA 2001:db8::1\n"
	for _, c := range []struct{ to, text, want string }{
		{"deleg", legacy, "a.p. DELEG server-ipv4=192.0.2.1 server-ipv6=2001:db8::1|a.p. DELEG server-name=x.test."},
		{"ideleg", legacy, "a._deleg.p. IDELEG 1 ns.a.p. ipv4hint=192.0.2.1 ipv6hint=2001:db8::1|a._deleg.p. IDELEG 1 x.test."},
		{"ns", "a DELEG server-ipv4=192.0.2.1\na DELEG include-delegparam=i\ni DELEGPARAM server-name=x.test.\n", "a.p. NS ns1.a.p.|a.p. NS x.test.|ns1.a.p. A 192.0.2.1"},
		{"ns", "a._deleg IDELEG 1 ns.a ipv4hint=192.0.2.1\nb._deleg CNAME _dns.x.test.\n", "a.p. NS ns.a.p.|ns.a.p. A 192.0.2.1|b.p. NS x.test."},
		{"ns", "a._deleg IDELEG 0 cfg\n_dns.cfg SVCB 1 x.test.\n", "a.p. NS x.test."},
		{"generic", "a._deleg IDELEG 0 .\n", `a._deleg.p. TYPE65280 \# 3 000000`},
		{"deleg", legacy + "a DELEG server-name=ns\n", ""},
	} {
		var before, after strings.Builder
		if err := errors.Join(file(apex+c.text).Convert(&after, c.to), file(apex+c.text).Convert(&before, "generic")); err != nil {
			t.Fatal(err)
		}
		got := strings.NewReplacer("\t600\tIN\t", " ", "\t", " ").Replace(after.String())
		var want []string
		if c.want != "" && c.to != "generic" {
			want = strings.Split(c.want, "|")
		}
		added := strings.Count(after.String(), "\n") - strings.Count(before.String(), "\n")
		if added != len(want) || slices.ContainsFunc(strings.Split(c.want, "|"), func(line string) bool { return !strings.Contains(got, line+"\n") }) {
			t.Errorf("-to %s of\n%sgives\n%s", c.to, c.text, got)
		}
	}
}
