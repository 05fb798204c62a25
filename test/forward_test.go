package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

func serveHiddenCuts(l *lab.Lab, signed bool, withChain func(lab.Zone) lab.Zone) {
	parent := lab.Parent(signed, lab.WWW+`
only DELEG server-ipv4=#3
%DS(only.p.)
deep.ent DELEG include-delegparam=first.op.
%DS(deep.ent.p.)
inc._deleg IDELEG 1 host.op. %PARAM(inc.p.)
bare._deleg IDELEG 0 svcb.op.
old NS host.op.
%DS(old.p.)
to CNAME www.only
`)
	if parent.NoDeriveNS = true; signed {
		parent = withChain(parent)
	}
	l.Serve(lab.Root(signed), parent, lab.Operator(signed, operatorText), lab.Child(signed, "only.p."), lab.Child(signed, "deep.ent.p."),
		lab.Child(signed, "inc.p."), lab.Child(false, "bare.p."), lab.Child(signed, "old.p."))
}

func expectHiddenCuts(c lab.Client, signed bool) {
	c.Helper()
	for _, name := range []string{"to.p.", "www.only.p.", "www.deep.ent.p.", "www.inc.p.", "www.old.p.", "www.p."} {
		c.Expect(name, lab.Found, map[bool]string{true: "+ad", false: "!+ad"}[signed])
	}
	c.Expect("www.bare.p.", lab.Found, "!+ad")
	c.Expect("nothing.only.p.", "NXDOMAIN", "ns:only.p./SOA")
	c.Expect("nothing.p.", "NXDOMAIN", "ns:p./SOA")
}

func TestForwardingThroughUnbound(t *testing.T) {
	run := func(l *lab.Lab, signed bool, withChain func(lab.Zone) lab.Zone) {
		l.Port = 53
		serveHiddenCuts(l, signed, withChain)
		l.Unbound(10)
		l.Client(10).Expect("www.only.p.", "NXDOMAIN")
		l.Client(10).Expect("www.inc.p.", "NXDOMAIN")
		l.Proxy(11, 10)
		l.Write("resolv.conf", "search p\nnameserver #11\n")
		expectHiddenCuts(l.Resolver("forward . resolv.conf"), signed)
		if queries := l.Queries(); lab.Count(queries, "#11 www.old.p. A") != 1 || slices.ContainsFunc(queries, func(q lab.Query) bool { return q.Server == 11 && !q.DE }) {
			l.Errorf("got %v", queries)
		}
		for _, apex := range []string{"only.p.", "inc.p."} {
			l.Resolver("forward . #11").Expect(apex+" SOA", "an:"+apex+"/SOA")
		}
	}
	t.Run("unsigned", func(t *testing.T) { run(newLab(t), false, nil) })
	eachChain(t, func(l *lab.Lab, withChain func(lab.Zone) lab.Zone) { run(l, true, withChain) })
}

func TestSearchPathMissesDoNotMultiply(t *testing.T) {
	l := newLabOnPort53(t)
	l.Serve(lab.Root(false), lab.Parent(false, lab.WWW))
	l.Unbound(10)
	l.Proxy(11, 10)
	c := l.Resolver("forward . #11")
	c.Expect("www.p.", lab.Found)
	if queries := l.Queries(); lab.Count(queries, "#11") != 1 {
		t.Errorf("a positive answer took %v", queries)
	}
	const misses = 50
	for i := range misses {
		c.Expect(fmt.Sprintf("host%d.example.com.p.", i), "NXDOMAIN")
		c.Expect(fmt.Sprintf("host%d.p. AAAA", i), "NXDOMAIN")
	}
	// RESINFO, com.p. DELEG, com._deleg.p. and _deleg.p.
	if queries := l.Queries(); lab.Count(queries, "#11") != 2*misses+4 {
		t.Errorf("%d misses took %d queries", 2*misses, lab.Count(queries, "#11"))
	}
}

func TestAwareUpstreamIsBelieved(t *testing.T) {
	l := newLab(t)
	serveHiddenCuts(l, true, func(z lab.Zone) lab.Zone { return z })
	l.CoreDNS(lab.Block(".", 10, l.ResolverPlugin("ideleg parallel")))
	l.Proxy(11, 10)
	expectHiddenCuts(l.Resolver("forward . #11:%PORT", "limit queries 12"), true)
	if queries := l.Queries(); lab.Count(queries, "#11 resolver.arpa. RESINFO") != 1 || lab.Count(queries, "#11 nothing._deleg") > 0 {
		t.Errorf("got %v", queries)
	}
}

func TestReferralFromAnUpstreamIsFollowed(t *testing.T) {
	l := newLab(t)
	l.Serve(lab.Parent(false, "only DELEG server-ipv4=#3\nold NS ns.old\nns.old A #3"), lab.Child(false, "only.p."), lab.Child(false, "old.p."))
	l.CoreDNS(lab.Block(".", 10, "forward . #2:%PORT")) // it passes DE on, and the referral back
	c := l.Resolver("forward . #10:%PORT")
	c.Expect("www.only.p.", lab.Found)
	c.Expect("www.old.p.", lab.Found)
}

func TestUpstreamFailures(t *testing.T) {
	l := newLab(t)
	l.Serve(lab.Root(true), lab.Parent(true, "* A 192.0.2.80"))
	l.CoreDNS(lab.Block(".", 10, l.ResolverPlugin()))
	l.Proxy(11, 10)
	l.Proxy(12, 10)

	l.SetHook(11, lab.Edit(func(m *dns.Msg) { lab.Strip(m, dns.TypeRRSIG) }))
	l.Resolver("forward . #11:%PORT").Expect("a.p.", "SERVFAIL", "#11:%PORT", "dnssec off")

	l.SetHook(11, lab.Drop)
	l.SetHook(12, lab.Drop)
	c := l.Resolver("forward . #11:%PORT #12:%PORT #13:%PORT", "limit time 4")
	c.Expect("b.p.", "SERVFAIL", "ede22")
	l.SetHook(12, nil)
	l.Queries()
	l.Eventually("a health check", func() bool { return lab.Count(l.Queries(), "#12 . NS") > 0 })
	c.Await("c.p.", lab.Found, "+ad")
}

func TestStaleAnswersOutliveTheServers(t *testing.T) {
	l := newLab(t)
	zones := []lab.Zone{lab.Root(true), lab.Parent(true, "c 1 DELEG server-ipv4=#3\n%DS(c.p.)"), {Origin: "c.p.", At: []int{3}, Signed: true, Text: "* 1 A 192.0.2.80"}}
	var corefile string
	for _, z := range zones {
		corefile += lab.Block(z.Origin, z.At[0], l.Authority(z))
	}
	servers, c := l.CoreDNS(corefile), l.Resolver("serve_stale 1h")
	c.Expect("cached.c.p.", lab.Found, "+ad")
	servers.Stop()
	c.Await("cached.c.p.", lab.Found, "ede3(")
	c.Expect("other.c.p.", "SERVFAIL", "ede22")
	l.CoreDNS(corefile)
	c.Await("cached.c.p.", lab.Found, "+ad", "!ede")
	c.Await("other.c.p.", lab.Found, "+ad")
}

func TestReloadLeaksNothing(t *testing.T) {
	l := newLab(t)
	l.Certificate("host.op")
	l.Serve(lab.Root(false), lab.Parent(false, "t._deleg IDELEG 1 host.op. alpn=dot port=8853 ipv4hint=#3\nq._deleg IDELEG 1 host.op. alpn=doq port=8853 ipv4hint=#3"))
	children := "bind #3\ntls host.op.crt host.op.key\n" + l.Authority(lab.Child(false, "t.p.")) + "\n" + l.Authority(lab.Child(false, "q.p.")) + "\n"
	l.CoreDNS("tls://.:8853 {\n" + children + "}\nquic://.:8853 {\n" + children + "}")
	good := lab.Block(".", 10, "prometheus #10:9153", lab.Plugin("delegmetrics", "report #10:8053"),
		lab.Plugin("idelegauth op.", "file "+l.WriteZone(lab.Operator(false, "")), "rdap #10:8054"), l.ResolverPlugin("tls_ca host.op.crt", "forward dead. #13:%PORT"))
	server, c := l.CoreDNS(good), l.Client(10)
	if _, err := os.Stat("/proc/self/fd"); err != nil {
		l.Missing("/proc")
	}
	usage := func() (goroutines, files float64) {
		_, scrape := l.Get("#10:9153/metrics")
		return lab.Metric(scrape, "go_goroutines"), lab.Metric(scrape, "process_open_fds")
	}
	server.Reload()
	goroutines, files := usage()
	for round := range 8 {
		c.Expect("www.t.p.", lab.Found)
		c.Expect("www.q.p.", lab.Found)
		c.Expect("dead.", "SERVFAIL")
		if round == 3 { // this fails only once the first block has started
			l.Write(filepath.Base(server.Args[2]), good+lab.Block("x.", 11, "idelegauth"))
			if server.Reload() {
				t.Error("a broken Corefile was accepted")
			}
			l.Write(filepath.Base(server.Args[2]), good)
		}
		if !server.Reload() {
			t.Fatal("the reload failed")
		}
	}
	l.Eventually("goroutines and files to settle", func() bool {
		g, f := usage()
		return goroutines > 0 && g <= goroutines+2 && f <= files+1
	})
	for _, url := range []string{"#10:8053/", "#10:8054/help"} {
		if status, body := l.Get(url); status != 200 {
			t.Errorf("%s: %d %s", url, status, body)
		}
	}
}
