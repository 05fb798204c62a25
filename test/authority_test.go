package test

import (
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

const parentText = lab.WWW + `
old NS ns
both NS ns
both DELEG server-ipv4=192.0.2.1
new DELEG server-name=ns
x.new A 192.0.2.2
inc._deleg IDELEG 1 ns.inc ipv4hint=192.0.2.3
a.ent._deleg IDELEG 1 ns
params DELEGPARAM server-name=www
to-new CNAME x.new
`

const fastMiddleware = "idelegauth {\nreload 50ms\n}"

func expectParent(c lab.Client) {
	c.Helper()
	c.Await("www.p.", lab.Found, "+aa")
	c.Expect("x.both.p. +de", "NOERROR +de ns:both.p./DELEG/server-ipv4=192.0.2.1", "!/NS/")
	c.Expect("x.both.p.", "ns:both.p./NS", "!DELEG", "!+de")
	c.Expect("x.new.p.", "NXDOMAIN +aa", "ede34")
	c.Expect("x.new.p. +de", "ns:new.p./DELEG/server-name=ns.p.")
	c.Expect("to-new.p. +de", "an:to-new.p./CNAME", "ns:new.p./DELEG", "!192.0.2.2")
	c.Expect("x.inc.p.", "ns:inc.p./NS/ns.inc.p.", "ns:inc._deleg.p./IDELEG/1 ns.inc.p.", "ar:ns.inc.p./A/192.0.2.3")
	c.Expect("ent.p.", "NOERROR +aa")
	c.Expect("params.p. DELEGPARAM", "server-name=www.p.")
	c.Expect("params.p. ANY", "server-name=www.p.")
}

func TestEachSourceIsServedAndFollowed(t *testing.T) {
	for name, lines := range map[string][]string{
		"own file":      {lab.Plugin("idelegauth", "file db.p.2", "reload 50ms")},
		"file":          {fastMiddleware, "cache", lab.Plugin("file db.p.2", "reload 50ms")},
		"file by mtime": {fastMiddleware, lab.Plugin("file db.p.2", "reload 50ms", "reload_by_mtime")},
		"auto":          {fastMiddleware, lab.Plugin("auto", `directory . ^db\.(p)\.2$ {1}`, "reload 50ms")},
		"signed file":   {lab.Plugin("idelegauth", "reload 50ms", "sign %KEY(p.)"), lab.Plugin("file db.p.2", "reload 50ms")},
	} {
		t.Run(name, func(t *testing.T) {
			l, zone := newLab(t), lab.Parent(false, parentText)
			l.WriteZone(zone)
			server, c := l.CoreDNS(lab.Block("p.", 2, lines...)), l.Client(2)
			expectParent(c)

			if zone.Text += "late DELEG server-ipv4=192.0.2.9\n"; name != "file by mtime" {
				zone.Serial = 2
			}
			l.WriteZone(zone)
			c.Await("late.p. +de", "ns:late.p./DELEG")

			zone.Serial, zone.Text = 3, "@ DELEG server-ipv4=192.0.2.1\n"+lab.WWW
			l.WriteZone(zone)
			server.Await("keeps its last good version: db.p.2:6: DELEG stands at the apex")
			c.Expect("late.p. +de", "ns:late.p./DELEG")
			c.Expect("params.p. TXT", "NOERROR")
			if want := map[bool]int{true: 0, false: 1}[name == "own file"]; strings.Count(server.Log(), "relative names") != want {
				t.Errorf("want %d remarks on relative names", want)
			}
		})
	}
}

func TestAutoAddsAndRemovesZones(t *testing.T) {
	l := newLab(t)
	l.CoreDNS(lab.Block(".", 2, fastMiddleware, lab.Plugin("auto", `directory . ^db\.(p)\.2$ {1}`, "reload 50ms")))
	path := l.WriteZone(lab.Parent(false, parentText))
	expectParent(l.Client(2))
	l.Must(os.Remove(path))
	l.Client(2).Await("x.new.p. +de", "!DELEG")
}

func TestSecondaryIsNotifiedAndReadyWaitsForIt(t *testing.T) {
	l, zone := newLab(t), lab.Parent(true, parentText)
	zone.At = []int{1}
	l.CoreDNS(lab.Block("p.", 2, "ready #2:8181", "idelegauth", lab.Plugin("secondary", "transfer from 127.0.0.1:1 #1:%PORT")))
	if status, body := l.Get("#2:8181/ready"); status != http.StatusServiceUnavailable || body != "idelegauth" {
		t.Errorf("before the first transfer: %d %s", status, body)
	}
	l.CoreDNS(lab.Block("p.", 1, l.Authority(zone), lab.Plugin("transfer", "to * #2:%PORT")))
	l.Eventually("readiness", func() bool { status, _ := l.Get("#2:8181/ready"); return status == http.StatusOK })
	expectParent(l.Client(2))
	l.Client(2).Expect("x.both.p. +de +do", "/RRSIG/DELEG", "ns:both.p./NSEC")

	zone.Text += "late DELEG server-ipv4=192.0.2.9\n" // the serial of a zone that we sign moves by itself
	l.WriteZone(zone)
	l.Client(2).Await("late.p. +de", "ns:late.p./DELEG")
}

func transferIn(l *lab.Lab, n int, request *dns.Msg) string {
	envelopes, err := new(dns.Transfer).In(request, l.At(n))
	l.Must(err)
	var all dns.Msg
	for envelope := range envelopes {
		l.Must(envelope.Error)
		all.Answer = append(all.Answer, envelope.RR...)
	}
	return lab.Describe(&all)
}

func TestTransfersHandOutTheCompletedZone(t *testing.T) {
	l := newLab(t)
	l.WriteZone(lab.Parent(false, parentText))
	l.Write("absolute", "@ 60 SOA ns h 1 1 1 1 1\na 60 DELEG server-name=ns.test. key9=\"a b\"\n")
	l.CoreDNS(lab.Block("p.", 2, "idelegauth", "file db.p.2", lab.Plugin("transfer", "to *")) +
		lab.Block("p.", 3, "file absolute", lab.Plugin("transfer", "to *")) +
		lab.Block("p.", 4, lab.Plugin("idelegauth", "file db.p.2")))
	contains(t, transferIn(l, 2, new(dns.Msg).SetAxfr("p.")), "new.p./DELEG/server-name=ns.p.", "inc.p./NS/ns.inc.p.", "x.new.p./A")
	contains(t, transferIn(l, 2, new(dns.Msg).SetIxfr("p.", 1, "ns.p.", "h.p.")), "/SOA/", "!DELEG")
	contains(t, transferIn(l, 3, new(dns.Msg).SetAxfr("p.")), `a.p./DELEG/server-name=ns.test. key9="a b"`)
	l.Client(4).Expect("p. AXFR", "REFUSED")
}

func TestDynamicUpdates(t *testing.T) {
	const secret = "c2VjcmV0"
	l := newLab(t)
	l.WriteZone(lab.Parent(false, parentText))
	l.CoreDNS(lab.Block("p.", 2, "idelegauth", lab.Plugin("tsig", "secret key. "+secret), lab.Plugin("dynupdate", "file db.p.2", "allow key. * *")))
	c := l.Client(2)
	expectParent(c)
	update := func(want int, edit func(*dns.Msg, []dns.RR), texts ...string) {
		t.Helper()
		m := new(dns.Msg).SetUpdate("p.")
		var records []dns.RR
		for _, text := range texts {
			records = append(records, l.RR(text))
		}
		edit(m, records)
		client := dns.Client{TsigSecret: map[string]string{"key.": secret}, Timeout: time.Minute}
		if reply, _, err := client.Exchange(m.SetTsig("key.", dns.HmacSHA256, 300, time.Now().Unix()), l.At(2)); err != nil || reply.Rcode != want {
			t.Fatalf("%q: %v, %v", texts, reply, err)
		}
	}
	const one, two = "d.p. DELEG server-ipv4=192.0.2.1", "d.p. DELEG server-ipv4=192.0.2.2"
	update(dns.RcodeSuccess, (*dns.Msg).Insert, one, two)
	update(dns.RcodeSuccess, (*dns.Msg).Insert, one)
	c.Expect("x.d.p. +de", "=192.0.2.1", "=192.0.2.2")
	update(dns.RcodeSuccess, (*dns.Msg).Used, one, two)
	update(dns.RcodeNXRrset, (*dns.Msg).Used, one)
	update(dns.RcodeSuccess, (*dns.Msg).Remove, one)
	c.Expect("x.d.p. +de", "!=192.0.2.1", "=192.0.2.2")
	update(dns.RcodeSuccess, (*dns.Msg).RemoveRRset, two)
	c.Expect("x.d.p. +de", "NXDOMAIN")
	update(dns.RcodeRefused, (*dns.Msg).Insert, "p. DELEG server-ipv4=192.0.2.1")
}

func TestDelegationsOverABackend(t *testing.T) {
	l := newLab(t)
	l.WriteZone(lab.Parent(false, lab.WWW+"x.team.ent A 192.0.2.2\nalias CNAME x.team.ent\n"))
	l.Write("cuts", "team.ent DELEG server-name=ns\ninc.other._deleg IDELEG 1 ns\nout CNAME www\n")
	l.CoreDNS(lab.Block("p.", 2, lab.Plugin("idelegauth", "delegations cuts", "reload 50ms"), "cache", "file db.p.2", lab.Plugin("transfer", "to *")))
	c := l.Client(2)
	c.Expect("www.p.", lab.Found)
	c.Expect("x.team.ent.p. +de", "ns:team.ent.p./DELEG/server-name=ns.p.", "!+aa")
	c.Expect("x.team.ent.p.", "NXDOMAIN +aa", "ns:p./SOA", "ede34")
	c.Expect("alias.p. +de", "an:alias.p./CNAME", "ns:team.ent.p./DELEG", "!192.0.2.2")
	c.Expect("x.inc.other.p.", "ns:inc.other.p./NS", "/IDELEG/")
	c.Expect("out.p.", "NOERROR +aa an:out.p./CNAME/www.p.", "!SOA")
	c.Expect("other.p.", "NOERROR +aa ns:p./SOA")
	c.Expect("nothing.p.", "NXDOMAIN", "!ede")
	contains(t, transferIn(l, 2, new(dns.Msg).SetAxfr("p.")), lab.Found, "team.ent.p./DELEG")
	l.Write("cuts", "www DELEG server-name=ns\n")
	c.Await("www.p. +de", "ns:www.p./DELEG")
}

func TestParentAnswersForItsSideOfACut(t *testing.T) {
	l := newLab(t)
	root := l.Authority(lab.Zone{Origin: ".", At: []int{2}, Text: "p NS ns.p\np DELEG server-name=ns\n%DS(p.)"})
	parent := l.Authority(lab.Parent(false, "a NS ns\na DELEG server-name=ns\n%DS(a.p.)\nb DELEG server-name=ns\n"))
	a, b := l.Authority(lab.Child(false, "a.p.")), "file "+l.WriteZone(lab.Child(false, "b.p."))+" b.p."
	l.CoreDNS(lab.Block(".", 2, root) + lab.Block("p.", 2, parent) + lab.Block("a.p.", 2, a) + lab.Block("b.p.", 2, b, "bind #4") + lab.Block(".", 3, root, parent, a, b))
	for _, c := range []lab.Client{l.Client(2), l.Client(3)} {
		c.Expect("a.p. DELEG +de", "+aa", "an:a.p./DELEG")
		c.Expect("b.p. DELEG +de", "+aa", "an:b.p./DELEG")
		c.Expect("p. DELEG +de", "an:p./DELEG")
		c.Expect("a.p. DELEG", "NOERROR +aa ns:a.p./SOA")
		c.Expect("b.p. DELEG", "an:b.p./DELEG")
		c.Expect("a.p. DS", "an:a.p./DS")
		c.Expect("p. DS", "an:p./DS")
		c.Expect("www.a.p. DS", "ns:a.p./SOA")
		c.Expect("www.b.p. +de", lab.Found)
	}
}

func TestDialects(t *testing.T) {
	for _, dialect := range []deleg.Dialect{deleg.Testbed, deleg.Draft02} {
		t.Run(dialect.String(), func(t *testing.T) {
			l := newLab(t)
			zones := []lab.Zone{lab.Root(true), lab.Parent(true, "c DELEG include-name=i.op.\n%DS(c.p.)"), lab.Operator(true, "i DELEGI server-ip4=#3"), lab.Child(true, "c.p.")}
			for i := range zones {
				zones[i].Dialect = dialect
			}
			l.Serve(zones...)
			l.Resolver("dialect "+dialect.String()).Expect("www.c.p.", lab.Found, "+ad")
			l.CoreDNS(lab.Block("p.", 9, lab.Plugin("idelegauth", "dialect "+dialect.String()), "file db.p.2"))
			l.Client(9).Expect("c.p. +de", "ns:c.p./"+dns.Type(dialect.DELEG()).String())
			if queries := l.Queries(); lab.Count(queries, "i.op. TYPE65433") != 1 {
				t.Errorf("got %v", queries)
			}
		})
	}
}

func TestAnIgnoredBackendIsPointedOut(t *testing.T) {
	l := newLab(t)
	path := l.WriteZone(lab.Parent(false, ""))
	server := l.CoreDNS(lab.Block("p.", 2, lab.Plugin("idelegauth", "file "+path), "file "+path))
	contains(t, server.Log(), "p. is served from "+path, "copy is ignored")
}

func TestStartUpIsRefusedWithACause(t *testing.T) {
	l := newLab(t)
	l.Write("syntax", "@ 60 SOA ns h 1 1 1 1 1\n\na 60 DELEG server-ipv4=::1\n")
	l.Write("half", "@ 60 SOA ns h 1 1 1 1 1\nx._deleg 60 CNAME ")
	l.Write("wild", "@ 60 SOA ns h 1 1 1 1 1\n* 60 DELEG server-ipv4=192.0.2.1\n")
	l.Write("cuts", "a DELEG server-ipv4=192.0.2.1\n")
	signed := l.Generic(lab.Parent(true, "")).Path
	for lines, wants := range map[string][]string{
		lab.Plugin("idelegauth", "file syntax"):                           {`syntax:3: DELEG: server-ipv4: "::1" is not an IPv4 address`},
		"idelegauth\nfile syntax":                                         {"syntax", "line: 3", "not an IPv4 address"},
		"idelegauth\nfile wild":                                           {"wild:2: DELEG stands at the wildcard"},
		"idelegauth\nfile half":                                           {"half:2: CNAME: the record has no data"},
		lab.Plugin("idelegauth", "file cuts"):                             {"cuts:1: p. has no SOA"},
		lab.Plugin("idelegauth", "file absent"):                           {"Corefile", "absent: no such file"},
		"idelegauth\nwhoami":                                              {"no file, auto, secondary or dynupdate"},
		"idelegauth\nfile " + signed + "\ndnssec":                         {"the dnssec plugin knows no DELEG cuts"},
		"idelegauth\nsign db.p.2 {\nkey file %KEY(p.)\n}":                 {"the sign plugin", "sign option"},
		lab.Plugin("idelegauth", "delegations cuts") + "\nfile " + signed: {"p. is signed"},
		lab.Plugin("idelegauth", "nsec3"):                                 {"nsec3 needs sign"},
		"delegmetrics 127.0.0.1:8053":                                     {"is an address, where a zone"},
		lab.Plugin("delegresolve", "hints cuts"):                          {"cuts:1: hints hold NS"},
		lab.Plugin("delegresolve", "trust_anchor hints"):                  {"hints:1: a trust anchor is a DS or DNSKEY"},
	} {
		server := l.CoreDNS(lab.Block("p.", 2, lines))
		if contains(t, server.Log(), wants...); !server.HasExited() {
			t.Errorf("it started with %s", lines)
			server.Stop()
		}
	}
}

func TestLargeReferralIsTruncatedWhole(t *testing.T) {
	l := newLab(t)
	l.Serve(lab.Root(false), lab.Parent(false, "$GENERATE 1-200 c DELEG key9=$ server-ipv4=#3"), lab.Child(false, "c.p."))
	if reply, err := dns.Exchange(lab.Question("c.p. +de"), l.At(2)); err != nil || lab.Describe(reply) != "NOERROR +tc +de" {
		t.Errorf("got %s, %v", lab.Describe(reply), err)
	}
	l.Resolver().Expect("www.c.p.", lab.Found)
	if queries := l.Queries(); !slices.Contains(queries, lab.Query{Server: 2, Name: "c.p.", Type: dns.TypeA, DE: true, TCP: true}) {
		t.Errorf("no fall-back to TCP in %v", queries)
	}
}
