package idelegauth_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth"
)

const apex = "@ 600 SOA ns h 1 1 1 1 60\n@ NS ns\nns A 192.0.2.53\n"

func write(t testing.TB, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func newKey(t testing.TB, owner string, flags uint16) string {
	t.Helper()
	key, err := idelegauth.GenerateKey(t.TempDir(), owner, dns.ECDSAP256SHA256, flags)
	if err != nil {
		t.Fatal(err)
	}
	return key.Base
}

func hold(t testing.TB, text string, config idelegauth.Config) *idelegauth.Zone {
	t.Helper()
	config.Origin = "p."
	z, err := idelegauth.Hold(write(t, filepath.Join(t.TempDir(), "zone"), text), config)
	if err == nil {
		_, err = z.Refresh(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	return z
}

// query reads "NAME TYPE" and any of de, do and noedns.
func query(text string) *dns.Msg {
	words := strings.Fields(text)
	qtype, _ := deleg.IANA.ParseType(words[1])
	m := new(dns.Msg).SetQuestion(words[0], qtype)
	if !slices.Contains(words, "noedns") {
		if m.SetEdns0(1232, slices.Contains(words, "do")); slices.Contains(words, "de") {
			m.IsEdns0().Hdr.Ttl |= deleg.FlagDE
		}
	}
	return m
}

// summary gives the status, and then each section's owners and types without signatures.
func summary(m *dns.Msg) string {
	parts := []string{dns.RcodeToString[m.Rcode]}
	for flag, isSet := range map[string]bool{"aa": m.Authoritative && !m.Truncated, "tc": m.Truncated} {
		if isSet {
			parts = append(parts, flag)
		}
	}
	if opt := m.IsEdns0(); opt != nil && opt.Option != nil {
		parts = append(parts, fmt.Sprint("ede", opt.Option[0].(*dns.EDNS0_EDE).InfoCode))
	}
	for _, section := range [][]dns.RR{m.Answer, m.Ns, m.Extra} {
		parts = append(parts, "|")
		for _, rr := range section {
			if h := rr.Header(); h.Rrtype != dns.TypeOPT && h.Rrtype != dns.TypeRRSIG {
				parts = append(parts, strings.TrimSuffix(h.Name, ".p.")+"/"+dns.Type(h.Rrtype).String())
			}
		}
	}
	return strings.Join(parts, " ")
}

func expect(t *testing.T, z *idelegauth.Zone, cases map[string]string) {
	t.Helper()
	for question, want := range cases {
		if got := summary(z.Answer(idelegauth.Request{Msg: query(question), Limit: 1232})); got != want {
			t.Errorf("%s\n got %s\nwant %s", question, got, want)
		}
	}
}

const cuts = apex + `
old NS ns.old
ns.old A 192.0.2.1
both NS ns.old
both DELEG server-ipv4=192.0.2.2
both DS 1 13 2 00
new DELEG server-ipv4=192.0.2.3
new TXT hidden
x.new A 192.0.2.4
future TYPE61441 \# 1 00
to-new CNAME a.new
moved DNAME both
*.w CNAME a.both
loop CNAME loop
mx MX 1 ns
`

func TestReferralsFollowDE(t *testing.T) {
	expect(t, hold(t, cuts, idelegauth.Config{}), map[string]string{
		"a.old.p. A de":     "NOERROR | | old/NS | ns.old/A",
		"a.both.p. A":       "NOERROR | | both/NS | ns.old/A",
		"A.BOTH.p. A de":    "NOERROR | | both/DELEG |",
		"both.p. NS de":     "NOERROR | | both/DELEG |",
		"both.p. ANY de":    "NOERROR | | both/DELEG |",
		"both.p. DELEG de":  "NOERROR aa | both/DELEG | |",
		"both.p. DELEG":     "NOERROR | | both/NS | ns.old/A",
		"old.p. DELEG de":   "NOERROR aa | | p./SOA |",
		"both.p. DS":        "NOERROR aa | both/DS | |",
		"new.p. DELEG":      "NOERROR aa | new/DELEG | |",
		"new.p. ANY":        "NOERROR aa | new/DELEG | |",
		"new.p. TXT":        "NOERROR aa ede34 | | p./SOA |",
		"x.new.p. A":        "NXDOMAIN aa ede34 | | p./SOA |",
		"x.new.p. A noedns": "NXDOMAIN aa | | p./SOA |",
		"a.future.p. A de":  "NOERROR | | future/TYPE61441 |",
		"to-new.p. A":       "NXDOMAIN aa ede34 | to-new/CNAME | p./SOA |",
		"to-new.p. A de":    "NOERROR aa | to-new/CNAME | new/DELEG |",
		"a.moved.p. A de":   "NOERROR aa | moved/DNAME a.moved/CNAME | both/DELEG |",
		"a.w.p. A de":       "NOERROR aa | a.w/CNAME | both/DELEG |",
		"w.p. A":            "NOERROR aa | | p./SOA |",
		"loop.p. A":         "NOERROR aa | loop/CNAME | |",
		"mx.p. MX":          "NOERROR aa | mx/MX | | ns/A",
	})
}

func signedWith(t testing.TB, nsec3 bool) idelegauth.Config {
	return idelegauth.Config{Signing: idelegauth.Signing{Keys: []string{newKey(t, "p.", 259)}, NSEC3: nsec3}}
}

func TestSignedReferralsCarryProofs(t *testing.T) {
	expect(t, hold(t, cuts, signedWith(t, false)), map[string]string{
		"a.both.p. A de do": "NOERROR | | both/DELEG both/DS both/NSEC |",
		"a.both.p. A do":    "NOERROR | | both/NS both/DS | ns.old/A",
		"a.old.p. A do":     "NOERROR | | old/NS old/NSEC | ns.old/A",
		"x.new.p. A do":     "NXDOMAIN aa ede34 | | p./SOA new/NSEC |",
		"a.w.p. CNAME do":   "NOERROR aa | a.w/CNAME | *.w/NSEC |",
		"zz.p. A do":        "NXDOMAIN aa | | p./SOA *.w/NSEC p./NSEC |",
	})
}

const points = apex + `
a._deleg IDELEG 1 ns.a ipv4hint=192.0.2.1 ipv6hint=2001:db8::1
b._deleg CNAME a._deleg
c._deleg CNAME _dns.ns.operator.
d.e._deleg IDELEG 0 ns.operator.
f._deleg SVCB 1 ns
g._deleg IDELEG 0 .
old NS ns
`

func TestIDELEGInReferrals(t *testing.T) {
	expect(t, hold(t, points, idelegauth.Config{}), map[string]string{
		"x.a.p. A":        "NOERROR | | a/NS a._deleg/IDELEG | ns.a/A ns.a/AAAA",
		"x.a.p. A noedns": "NOERROR | | a/NS | ns.a/A ns.a/AAAA",
		"x.b.p. A":        "NOERROR | | b/NS b._deleg/CNAME a._deleg/IDELEG | ns.a/A ns.a/AAAA",
		"x.c.p. A":        "NOERROR | | c/NS c._deleg/CNAME |",
		"x.d.e.p. A":      "NOERROR | | d.e/NS d.e._deleg/IDELEG |",
		"x.f.p. A":        "NOERROR | | f/NS f._deleg/SVCB | ns/A",
		"x.g.p. A":        "NXDOMAIN aa | | p./SOA |",
		"x.old.p. A":      "NOERROR | | old/NS | ns/A",
	})
	expect(t, hold(t, points+"*._deleg IDELEG 0 .", idelegauth.Config{}), map[string]string{"old.p. A": "NOERROR | | old/NS old._deleg/IDELEG | ns/A"})
	expect(t, hold(t, apex+"old NS ns\n_deleg DNAME all.operator.", idelegauth.Config{}), map[string]string{
		"old.p. A": "NOERROR | | old/NS _deleg/DNAME old._deleg/CNAME | ns/A",
	})
	expect(t, hold(t, points, idelegauth.Config{IDELEG: idelegauth.IDELEGOff}), map[string]string{"c.p. A": "NOERROR | | c/NS |"})
	expect(t, hold(t, points, idelegauth.Config{NoDeriveNS: true}), map[string]string{"c.p. A": "NXDOMAIN aa | | p./SOA |"})
	expect(t, hold(t, points, signedWith(t, false)), map[string]string{
		"old.p. A do": "NOERROR | | old/NS old/NSEC g._deleg/NSEC p./NSEC | ns/A",
	})
	always := signedWith(t, false)
	always.IDELEG = idelegauth.IDELEGAlways
	expect(t, hold(t, apex+"old NS ns", always), map[string]string{"old.p. A do": "NOERROR | | old/NS old/NSEC p./NSEC | ns/A"})
	expect(t, hold(t, apex+"old NS ns\n* CNAME ns", always), map[string]string{"old.p. A do": "NOERROR | | old/NS old/NSEC */NSEC | ns/A"})
}

func TestNSEC3IsSignedBelowADNAMEAtTheApex(t *testing.T) {
	m := hold(t, "@ SOA ns.test. h 1 1 1 1 1\n@ DNAME test.", signedWith(t, true)).Answer(idelegauth.Request{Msg: query("p. A do")})
	if !strings.Contains(m.String(), "RRSIG\tNSEC3") {
		t.Error(m)
	}
}

func TestTruncation(t *testing.T) {
	z := hold(t, apex+`
in NS ns.in
$GENERATE 1-100 ns.in A 192.0.2.$
sibling NS ns.in
big NS ns
$GENERATE 1-100 big._deleg IDELEG 1 ns$
`, idelegauth.Config{})
	expect(t, z, map[string]string{
		"in.p. A":         "NOERROR tc | | |",
		"sibling.p. A":    "NOERROR | | sibling/NS |",
		"big.p. A":        "NOERROR tc | | |",
		"big.p. A noedns": "NOERROR | | big/NS | ns/A",
	})
	if m := z.Answer(idelegauth.Request{Msg: query("big.p. A")}); len(m.Ns) != 101 {
		t.Errorf("over TCP: %s", summary(m))
	}
}

func TestRepeatsAreDroppedAndTTLsAgree(t *testing.T) {
	z := hold(t, apex+"a 9 MX 2 Z\nA 5 MX 1 b\na 7 MX 2 z\nd DELEG server-ip4=192.0.2.1\nd DELEG server-ipv4=192.0.2.1\n", idelegauth.Config{})
	if got := fmt.Sprint(z.Answer(idelegauth.Request{Msg: query("a.p. MX")}).Answer); got != "[a.p.\t5\tIN\tMX\t2 Z.p. a.p.\t5\tIN\tMX\t1 b.p.]" {
		t.Errorf("got %s", got)
	}
	expect(t, z, map[string]string{"d.p. A de": "NOERROR | | d/DELEG |"})
}

func TestRepliesShareNothing(t *testing.T) {
	z := hold(t, cuts, idelegauth.Config{})
	request := idelegauth.Request{Msg: query("a.old.p. A")}
	first := z.Answer(request)
	want := first.String()
	first.Ns[0].Header().Ttl, first.Extra[1].(*dns.A).A[0], first.Question[0].Name = 1, 9, "x."
	if got := z.Answer(request).String(); got != want {
		t.Errorf("editing one reply changed the next:\n%s", got)
	}
}

// Answers are built by a fast path, and transfers by miekg/dns's unpacking.
func TestAnswersEqualTransferredRecords(t *testing.T) {
	z := hold(t, cuts+points+"odd NS a\\.b.test.\nodd NS UPPER\nodd NS .\n", signedWith(t, true))
	known := map[string]bool{}
	for rr := range z.Records() {
		known[rr.String()] = true
	}
	for _, question := range []string{"both.p. A de do", "both.p. A do", "a.p. A do", "odd.p. A do", "old.p. A do", "future.p. A de do"} {
		m := z.Answer(idelegauth.Request{Msg: query(question)})
		for _, rr := range slices.Concat(m.Ns, m.Extra[1:]) {
			if !known[rr.String()] {
				t.Errorf("%s: %v is not in the zone", question, rr)
			}
		}
	}
}

func TestAllocations(t *testing.T) {
	plain, signed := hold(t, cuts+points, idelegauth.Config{}), hold(t, cuts+points, signedWith(t, true))
	for _, c := range []struct {
		zone     *idelegauth.Zone
		question string
		most     float64
	}{{plain, "a.new.p. A de", 6}, {plain, "x.a.p. A", 13}, {signed, "a.both.p. A de do", 17}} {
		request := idelegauth.Request{Msg: query(c.question), Limit: 1232}
		if got := testing.AllocsPerRun(100, func() { c.zone.Answer(request) }); got > c.most {
			t.Errorf("%s: %v allocations, want at most %v", c.question, got, c.most)
		}
	}
}

// FuzzZone wants every zone that loads to give replies that can be sent, signed or not.
func FuzzZone(f *testing.F) {
	f.Add(cuts, "a.w.p.", uint16(1))
	f.Add(points, "x.b.p.", uint16(255))
	f.Add(apex+"@ RRSIG SOA 13 1 1 1 1 1 p. AA==\n@ NSEC3PARAM 1 0 0 -\n00000000000000000000000000000000 NSEC3 1 1 0 - 00000000000000000000000000000000\na NS b", "x.a.p.", uint16(43))
	path, key := filepath.Join(f.TempDir(), "zone"), newKey(f, "p.", 259)
	f.Fuzz(func(t *testing.T, text, name string, qtype uint16) {
		wire, err := new(dns.Msg).SetQuestion(name, qtype).SetEdns0(512, true).Pack()
		q := new(dns.Msg)
		if err != nil || q.Unpack(wire) != nil || !dns.IsSubDomain("p.", q.Question[0].Name) || strings.ContainsAny(text, "$\x00") {
			return
		}
		for _, signing := range []idelegauth.Signing{{}, {Keys: []string{key}, NSEC3: qtype%2 == 0, OptOut: true}} {
			z, _ := idelegauth.Hold(write(t, path, text), idelegauth.Config{Origin: "p.", Signing: signing})
			if _, err := z.Refresh(t.Context()); err != nil {
				return
			}
			for range 2 {
				if wire, err := z.Answer(idelegauth.Request{Msg: q, Limit: 512}).Pack(); err != nil {
					t.Fatal(err)
				} else if len(wire) > 512 {
					t.Fatalf("the reply has %d octets", len(wire))
				}
				q.IsEdns0().Hdr.Ttl ^= deleg.FlagDE
			}
		}
		for _, to := range []string{"deleg", "ideleg", "ns"} {
			var out strings.Builder
			if file(text).Convert(&out, to) == nil {
				for _, finding := range file(out.String()).Check() {
					if finding.Code == "syntax" {
						t.Fatalf("convert -to %s wrote %v", to, finding)
					}
				}
			}
		}
	})
}
