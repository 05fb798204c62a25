package test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

// Each child is at #3. Where it has NS beside something better, that leads to #9, which nobody may ask.
var delegations = map[string]string{
	"addr":     "addr DELEG server-ipv4=#3\naddr NS trap",
	"name":     "name DELEG server-name=host.op.",
	"include":  "include DELEG include-delegparam=first.op.",
	"skip":     "skip DELEG server-ipv4=#9 server-name=trap\nskip DELEG mandatory=key9 key9 server-ipv4=#9\nskip DELEG \\# 3 000100\nskip DELEG key9 server-ipv4=#3",
	"wins":     "wins DELEG server-ipv4=#3\nwins._deleg IDELEG 1 trap\nwins NS trap",
	"hints":    "hints._deleg IDELEG 1 ns.hints ipv4hint=#3\nhints NS trap",
	"target":   "target._deleg IDELEG 1 host.op.\ntarget NS trap",
	"priority": "priority._deleg IDELEG 2 trap\npriority._deleg IDELEG 1 x ipv4hint=#8\npriority._deleg IDELEG 1 host.op.\npriority NS trap",
	"port":     "port._deleg IDELEG 1 x port=%PORT ipv4hint=#3\nport._deleg IDELEG 1 trap mandatory=key9 key9\nport NS trap",
	"inside":   "inside._deleg CNAME target._deleg\ninside NS trap",
	"outside":  "outside._deleg CNAME _dns.svcb.op.\noutside NS trap",
	"alias":    "alias._deleg IDELEG 0 nobody.op.\nalias._deleg IDELEG 0 chain.op.\nalias NS trap",
	"testbed":  "testbed._deleg IDELEG 0 ideleg.op.\ntestbed NS trap",
	"mixed":    "mixed._deleg IDELEG 0 svcb.op.\nmixed._deleg IDELEG 1 x ipv4hint=#8\nmixed NS trap",
	"legacy":   "legacy._deleg IDELEG 0 . ipv4hint=#9\nlegacy NS host.op.",
	"a.multi":  "a.multi._deleg IDELEG 1 host.op.\na.multi NS trap",
	"plain":    "plain NS host.op.",
}

const operatorText = `
first DELEGPARAM include-delegparam=second
second CNAME third
third DELEGPARAM server-name=host
_dns.svcb SVCB 1 host
_dns.chain SVCB 0 _dns.svcb
_dns.ideleg IDELEG 1 host
`

func TestEveryKindOfDelegationIsFollowed(t *testing.T) {
	for _, signed := range []bool{false, true} {
		for _, unaware := range []bool{false, true} {
			t.Run(fmt.Sprintf("signed=%v,unaware=%v", signed, unaware), func(t *testing.T) {
				l, parent := newLab(t), lab.Parent(signed, "trap A #9\n")
				parent.Unaware = unaware
				zones := []lab.Zone{lab.Root(signed), lab.Operator(signed, operatorText)}
				for name, text := range delegations {
					if parent.Text += text + "\n"; signed {
						parent.Text += "%DS(" + name + ".p.)\n"
					}
					zones = append(zones, lab.Child(signed, name+".p."))
				}
				l.Serve(append(zones, parent)...)
				l.Proxy(9, 3)
				for _, options := range [][]string{{"ideleg on"}, {"ideleg parallel"}, {"ideleg strict", "minimise off"}} {
					c := l.Resolver(options...)
					for name := range delegations {
						c.Expect("www."+name+".p.", lab.Found, map[bool]string{true: "+ad", false: "!+ad"}[signed])
					}
				}
				if queries := l.Queries(); slices.ContainsFunc(queries, func(q lab.Query) bool { return q.Server == 9 || !q.DE }) {
					t.Errorf("a query went to the trap, or without DE: %v", queries)
				}
			})
		}
	}
}

// expectQueries compares the queries since the last call, in any order.
func expectQueries(l *lab.Lab, want ...string) {
	l.Helper()
	var got []string
	for _, q := range l.Queries() {
		got = append(got, q.String())
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		l.Errorf("upstream queries\n got %q\nwant %q", got, want)
	}
}

// TestAdditionalQueries walks the table at the end of ideleg, "Resolving without authoritative name server support".
func TestAdditionalQueries(t *testing.T) {
	const legacy = "a NS ns.a\nns.a A #3\nb NS ns.b\nns.b A #3\n"
	start := func(t *testing.T, parent lab.Zone) (*lab.Lab, lab.Client) {
		l := newLab(t)
		l.Serve(lab.Root(parent.Signed), parent, lab.Child(false, "a.p."), lab.Child(false, "b.p."))
		c := l.Resolver()
		c.Expect("p. DNSKEY", "NOERROR")
		l.Queries()
		return l, c
	}
	t.Run("row 1: the apex", func(t *testing.T) {
		l, c := start(t, lab.Parent(false, legacy))
		c.Expect("p. SOA", "an:p./SOA")
		expectQueries(l, "#2 p. SOA")
	})
	t.Run("row 5 unsigned, then row 2: no _deleg", func(t *testing.T) {
		l, c := start(t, lab.Parent(false, legacy))
		c.Expect("www.a.p.", lab.Found)
		expectQueries(l, "#2 a.p. A", "#2 a._deleg.p. IDELEG", "#2 _deleg.p. NS", "#3 www.a.p. A")
		c.Expect("www.b.p.", lab.Found)
		expectQueries(l, "#2 b.p. A", "#3 www.b.p. A")
	})
	t.Run("row 5 signed, then row 2", func(t *testing.T) {
		l, c := start(t, lab.Parent(true, legacy))
		c.Expect("www.a.p.", lab.Found)
		expectQueries(l, "#2 a.p. A", "#2 a._deleg.p. IDELEG", "#3 www.a.p. A")
		c.Expect("www.b.p.", lab.Found)
		expectQueries(l, "#2 b.p. A", "#3 www.b.p. A")
	})
	for _, signed := range []bool{false, true} {
		t.Run(fmt.Sprint("row 3: the server supports it, signed=", signed), func(t *testing.T) {
			l, c := start(t, lab.Parent(signed, legacy+"a._deleg IDELEG 1 x ipv4hint=#3"))
			c.Expect("www.a.p.", lab.Found)
			c.Expect("www.b.p.", lab.Found)
			expectQueries(l, "#2 a.p. A", "#3 www.a.p. A", "#2 b.p. A", "#3 www.b.p. A")
		})
	}
	t.Run("row 4: _deleg exists", func(t *testing.T) {
		parent := lab.Parent(false, legacy+"a._deleg IDELEG 1 x ipv4hint=#3")
		parent.Unaware = true
		l, c := start(t, parent)
		c.Expect("www.a.p.", lab.Found)
		l.Queries()
		c.Expect("www.b.p.", lab.Found)
		expectQueries(l, "#2 b.p. A", "#2 b._deleg.p. IDELEG", "#3 www.b.p. A")
	})
	t.Run("DELEG with addresses costs none", func(t *testing.T) {
		l, c := start(t, lab.Parent(false, "a DELEG server-ipv4=#3"))
		c.Expect("www.a.p.", lab.Found)
		c.Expect("www.a.p.", lab.Found)
		expectQueries(l, "#2 a.p. A", "#3 www.a.p. A")
	})
}

func TestNoFallBackToNS(t *testing.T) {
	l := newLab(t)
	parent, wants := lab.Parent(false, "trap A #9\nloop DELEGPARAM include-delegparam=loop\n"), map[string]string{}
	for i, c := range [][2]string{
		{"%s DELEG server-ipv4=#8", "#8:%PORT: connection refused"},
		{"%s DELEG server-name=nobody.op.", "server nobody.op. has no address"},
		{"%s DELEG server-name=ns.%[1]s", "lies inside the delegated zone"},
		{"%s DELEG \\# 0", "names no server"},
		{"%s DELEG include-delegparam=loop", "loops back to loop.p."},
		{"%s DELEG include-delegparam=zeroth.op.", "(limit include)"},
		{"%s DELEG server-ipv4=#4", "answered REFUSED"},
		{"%s TYPE61441 \\# 0", "name no server"},
		{"%s._deleg IDELEG 1 x ipv4hint=#8", "connection refused"},
		{"%s._deleg IDELEG 0 nobody.op.", "has no SVCB or IDELEG"},
		{"%s._deleg IDELEG 1 ns.%[1]s", "has no glue"},
		{"%s._deleg IDELEG 1 x alpn=smoke ipv4hint=#9", "no supported alpn"},
		{"%s._deleg CNAME %[1]s._deleg", "loop back"},
	} {
		name := fmt.Sprint("c", i)
		parent.Text += fmt.Sprintf(c[0]+"\n%[1]s NS trap\n", name)
		wants["www."+name+".p."] = c[1]
	}
	l.Serve(lab.Root(false), parent, lab.Operator(false, operatorText+"zeroth CNAME first"))
	l.Proxy(9, 3)
	c := l.Resolver()
	for name, want := range wants {
		c.Expect(name, "SERVFAIL", want, strings.TrimPrefix(name, "www.")+" (")
	}
	if queries := l.Queries(); lab.Count(queries, "#9") > 0 {
		t.Errorf("NS was used: %v", queries)
	}
}

func TestIDELEGModes(t *testing.T) {
	l := newLab(t)
	parent := lab.Parent(false, "hidden.deep._deleg IDELEG 1 x ipv4hint=#3\nold._deleg SVCB 1 x ipv4hint=#3\nold NS ns.op.\nplain NS host.op.\n")
	parent.Unaware, parent.NoDeriveNS = true, true
	operator := lab.Operator(false, "* CNAME host\nc NS host\n") // its wildcard also matches below _deleg
	l.Serve(lab.Root(false), parent, operator, lab.Child(false, "hidden.deep.p."), lab.Child(false, "old.p."), lab.Child(false, "plain.p."), lab.Child(false, "c.op."))
	on := l.Resolver()
	on.Expect("www.hidden.deep.p.", "NXDOMAIN")
	on.Expect("www.old.p.", "SERVFAIL")
	on.Expect("www.c.op.", lab.Found)
	l.Resolver("ideleg parallel").Expect("www.hidden.deep.p.", lab.Found)
	l.Resolver("ideleg_type SVCB").Expect("www.old.p.", lab.Found)
	l.Queries()
	l.Resolver("ideleg off").Expect("www.plain.p.", lab.Found)
	if queries := l.Queries(); lab.Count(queries, "_deleg") > 0 {
		t.Errorf("with ideleg off: %v", queries)
	}

	refuse := func(suffix string) lab.Hook {
		return func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
			if strings.HasSuffix(q.Question[0].Name, suffix) {
				return lab.Refuse(q, next)
			}
			return next(q)
		}
	}
	l.SetHook(2, refuse("_deleg.p."))
	l.Resolver().Expect("www.plain.p.", lab.Found)
	l.Resolver("ideleg strict").Expect("www.plain.p.", "SERVFAIL", "plain._deleg.p. failed", "REFUSED")
	l.SetHook(2, refuse("._deleg.p."))
	l.Resolver().Expect("www.plain.p.", "SERVFAIL", "p. has _deleg")
}

func TestPrimingAndDNAMEAtDeleg(t *testing.T) {
	l, root := newLab(t), lab.Root(false)
	root.At, root.Text = []int{1, 5}, root.Text+"_deleg IDELEG 1 other ipv4hint=#5\n"
	l.Serve(root, lab.Parent(false, "_deleg DNAME all.op.\na NS ns.op.\nb NS host.op.\n"), lab.Operator(false, "a.all IDELEG 1 host\n"), lab.Child(false, "a.p."), lab.Child(false, "b.p."))
	c := l.Resolver()
	expectQueries(l)
	c.Expect("www.a.p.", lab.Found)
	c.Expect("www.b.p.", lab.Found)
	if queries := l.Queries(); lab.Count(queries, "#1 ") != 2 || lab.Count(queries, "#1 . NS")+lab.Count(queries, "#1 _deleg. IDELEG") != 2 {
		t.Errorf("the hints were asked for more than priming: %v", queries)
	}
}

func TestStubNeverAsksTheRoot(t *testing.T) {
	l := newLab(t)
	l.Serve(lab.Root(true), lab.Parent(true, lab.WWW))
	c := l.Resolver("stub p. #2:%PORT")
	c.Expect("www.p.", lab.Found, "!+ad")
	c.Expect("p. DS", "NOERROR")
	l.Resolver("stub p. #2:%PORT", "trust_anchor %KEY(p.).key").Expect("www.p.", lab.Found, "+ad")
	if queries := l.Queries(); lab.Count(queries, "#1 ") > 0 {
		t.Errorf("got %v", queries)
	}
	l.Resolver("stub p. #2:%PORT", "stub . #1:%PORT").Expect("www.p.", lab.Found, "+ad")
}

func TestIPv6Server(t *testing.T) {
	l := newLab(t)
	free, err := net.ListenPacket("udp", "[::1]:0")
	if err != nil {
		l.Missing("IPv6 on loopback")
	}
	port := fmt.Sprint(free.LocalAddr().(*net.UDPAddr).Port)
	free.Close()
	l.Serve(lab.Root(false), lab.Parent(false, "c._deleg IDELEG 1 x ipv6hint=::1 port="+port))
	l.CoreDNS("c.p.:" + port + " {\nbind ::1\n" + l.Authority(lab.Child(false, "c.p.")) + "\n}")
	l.Resolver("allow_servers ::1").Expect("www.c.p.", lab.Found)
}

func TestWhatClientsSee(t *testing.T) {
	l := newLab(t)
	l.Serve(lab.Root(false), lab.Parent(false, lab.WWW+"c DELEG server-ipv4=#3\n$GENERATE 1-100 big A 192.0.2.$"))
	l.Resolver("allow_clients 192.0.2.0/24").Expect("www.p.", "REFUSED", "ede18")
	expectQueries(l)
	c := l.Resolver()
	c.Expect("www.p. +nord", "REFUSED")
	c.Expect("WwW.p. +de", "NOERROR +de an:WwW.p./A")
	c.Expect("www.p. +nord", lab.Found, "!+de")
	c.Expect("c.p. DELEG", "an:c.p./DELEG/server-ipv4=#3")
	c.Expect("big.p. +noedns", "/192.0.2.100")
	c.Expect("p. AXFR", "REFUSED")
	c.Expect("resolver.arpa. RESINFO +nord", "+aa", `"deleg"`)
	if m := c.Expect("ns. A", "/A/#1"); !m.RecursionAvailable || deleg.DE(m) {
		t.Errorf("wrong flags in %v", m)
	}
}
