// Package sim runs both engines on a network in memory, under a clock that costs nothing to wait on.
package sim

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

type config = delegresolve.Config

func simulate(t *testing.T, test func(l *lab.Lab)) {
	synctest.Test(t, func(t *testing.T) { test(lab.New(t)) })
}

func expectCount(l *lab.Lab, text string, want int) {
	l.Helper()
	if queries := l.Queries(); lab.Count(queries, text) != want {
		l.Errorf("want %d queries with %q, got %v", want, text, queries)
	}
}

func slow(delay time.Duration) lab.Hook {
	return func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
		time.Sleep(delay)
		return next(q)
	}
}

// when applies hook to the queries whose "NAME TYPE" holds text.
func when(text string, hook lab.Hook) lab.Hook {
	return func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
		if strings.Contains(q.Question[0].Name+" "+dns.Type(q.Question[0].Qtype).String(), text) {
			return hook(q, next)
		}
		return next(q)
	}
}

func rcode(code int) lab.Hook {
	return func(q *dns.Msg, _ func(*dns.Msg) *dns.Msg) *dns.Msg { return new(dns.Msg).SetRcode(q, code) }
}

const wild = "* A 192.0.2.80\n"

func wildChild(at ...int) lab.Zone { return lab.Zone{Origin: "c.p.", At: at, Text: wild} }

func TestDelegationExpiresWhenTheParentSays(t *testing.T) {
	for _, cut := range []string{"c 100 DELEG server-ipv4=#%d", "c._deleg 100 IDELEG 1 x ipv4hint=#%d", "c 100 NS ns.c\nns.c A #%d"} {
		simulate(t, func(l *lab.Lab) {
			n := l.Simulate(lab.Root(false), lab.Parent(false, fmt.Sprintf(cut, 3)), wildChild(3, 5))
			c := n.Resolver(config{})
			c.Expect("c.p. NS", "an:c.p./NS") // the child's own NS lasts longer, and lists both servers
			n.Load(lab.Parent(false, fmt.Sprintf(cut, 5)))
			time.Sleep(99 * time.Second)
			c.Expect("a.c.p.", lab.Found)
			expectCount(l, "#5", 0)
			time.Sleep(2 * time.Second)
			c.Expect("b.c.p.", lab.Found)
			expectCount(l, "#5", 1)
		})
	}
}

func TestAnswersAreCachedForTheirTTL(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, "a 100 A 192.0.2.80\nzero 0 A 192.0.2.80\nlong 9999999 TXT x")).Resolver(config{})
		for question, ttl := range map[string]uint32{"a.p.": 100, "a.p. MX": 300, "none.p.": 300, "long.p. TXT": 86400} {
			c.Expect(question)
			l.Queries()
			time.Sleep(time.Duration(ttl-1) * time.Second)
			if m := c.Expect(question); slices.Concat(m.Answer, m.Ns)[0].Header().Ttl != 1 {
				t.Errorf("got %v", m)
			}
			expectCount(l, "#", 0)
			time.Sleep(time.Second)
			c.Expect(question)
			expectCount(l, "#2", 1)
		}
		c.Expect("zero.p.", lab.Found)
		c.Expect("zero.p.", lab.Found)
		expectCount(l, "zero", 2)
		c.Expect("gone.p.", "NXDOMAIN")
		c.Expect("gone.p. MX", "NXDOMAIN")
		expectCount(l, "gone", 1)
	})
}

func TestSignaturesCapTheTTL(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		n := l.Simulate(lab.Root(true), lab.Parent(true, lab.WWW))
		time.Sleep(30*24*time.Hour - 50*time.Second)
		if m := n.Resolver(config{}).Expect("www.p.", "+ad"); m.Answer[0].Header().Ttl != 50 {
			t.Errorf("got %v", m)
		}
	})
}

func TestIdenticalQueriesAreMerged(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, wild)).Resolver(config{})
		l.SetHook(1, slow(50*time.Millisecond))
		l.SetHook(2, slow(50*time.Millisecond))
		var clients sync.WaitGroup
		for i := range 100 {
			clients.Go(func() { c.Expect(fmt.Sprintf("n%d.p.", i%2), lab.Found) })
		}
		clients.Wait()
		expectCount(l, "#", 5) // priming twice, p., and the two names
	})
}

func TestServerChoice(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, "c DELEG server-ipv4=#3,#5,#6,#7"), wildChild(3, 5, 6, 7)).Resolver(config{})
		l.SetHook(3, slow(10*time.Millisecond))
		l.SetHook(5, slow(150*time.Millisecond))
		l.SetHook(6, lab.Drop)
		l.SetHook(7, lab.Refuse)
		for i := range 200 {
			c.Expect(fmt.Sprintf("n%d.c.p.", i), lab.Found)
		}
		if queries := l.Queries(); lab.Count(queries, "#3") < 180 || lab.Count(queries, "#6")+lab.Count(queries, "#7") > 6 {
			t.Errorf("the fastest server got %d of %d queries", lab.Count(queries, "#3"), len(queries))
		}
	})
}

func TestLateRepliesCount(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		n := l.Simulate(lab.Root(false), lab.Parent(false, wild+"c DELEG server-ipv4=#5,#6,#7,#8,#9"), wildChild(5, 6, 7, 8, 9))
		for server := 5; server <= 9; server++ {
			l.SetHook(server, slow(550*time.Millisecond))
		}
		n.Resolver(config{}).Expect("a.c.p.", lab.Found)
		expectCount(l, "a.c.p.", 2)

		c := n.Resolver(config{Routes: []delegresolve.Route{n.Forward(".", 2)}})
		c.Expect("quick.p.", lab.Found)
		l.SetHook(2, slow(6*time.Second))
		c.Expect("slow.p.", lab.Found)
	})
}

func TestMinimisation(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		long := strings.Repeat("x.", 30) + "p."
		n := l.Simulate(lab.Root(false), lab.Parent(false, "a.b.c A 192.0.2.80\n"+long+" A 192.0.2.80"))
		c := n.Resolver(config{IDELEG: delegresolve.IDELEGOff})
		c.Expect("a.b.c.p. MX", "NOERROR")
		if got := fmt.Sprint(l.Queries()); got != "[#1 . NS #1 p. A #2 c.p. A #2 b.c.p. A #2 a.b.c.p. MX]" {
			t.Errorf("got %s", got)
		}
		c.Expect(long, lab.Found)
		expectCount(l, "#2", 10)
		for _, hook := range []lab.Hook{lab.Refuse, lab.Drop, rcode(dns.RcodeNameError), rcode(dns.RcodeServerFailure)} {
			l.SetHook(2, func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
				if q.Question[0].Name == "a.b.c.p." {
					return next(q)
				}
				return hook(q, next)
			})
			n.Resolver(config{}).Expect("a.b.c.p.", lab.Found)
		}
	})
}

func TestOddServersStillResolve(t *testing.T) {
	for name, hook := range map[string]lab.Hook{
		"no EDNS": func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
			if q.IsEdns0() != nil {
				return &dns.Msg{MsgHdr: dns.MsgHdr{Id: q.Id, Response: true, Rcode: dns.RcodeFormatError}}
			}
			return next(q)
		},
		"no AA":                   lab.Edit(func(m *dns.Msg) { m.Authoritative = false }),
		"a resolver":              lab.Edit(func(m *dns.Msg) { m.Authoritative, m.RecursionAvailable = false, true }),
		"drops _deleg":            when("_deleg", lab.Drop),
		"refuses unknown types":   when("IDELEG", rcode(dns.RcodeNotImplemented)),
		"NXDOMAIN for all but A":  when("HTTPS", rcode(dns.RcodeNameError)),
		"upper case in its names": lab.Edit(func(m *dns.Msg) { m.Question[0].Name = strings.ToUpper(m.Question[0].Name) }),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(l *lab.Lab) {
				c := l.Simulate(lab.Root(false), lab.Parent(false, wild+"c NS ns.c\nns.c A #3"), wildChild(3)).Resolver(config{})
				l.SetHook(2, hook)
				c.Expect("a.c.p.", lab.Found)
				c.Expect("a.p. HTTPS", "!SERVFAIL")
				c.Expect("a.p.", lab.Found)
			})
		})
	}
}

func TestProbeGoesToTheServerThatReferred(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		root, parent := lab.Root(false), lab.Parent(false, "c._deleg IDELEG 1 x ipv4hint=#3\nc NS ns.c\nns.c A #9")
		root.Text, parent.Unaware = root.Text+"$GENERATE 1-8 ns.p A 198.51.100.$", true
		n := l.Simulate(root, parent, wildChild(3))
		l.SetHook(2, slow(60*time.Millisecond))
		for range 10 {
			n.Resolver(config{}).Expect("a.c.p.", lab.Found)
		}
	})
}

func TestFailuresAreCachedWithBackoff(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, lab.WWW)).Resolver(config{})
		l.SetHook(2, lab.Refuse)
		c.Expect("www.p.", "SERVFAIL")
		for _, pause := range []time.Duration{5, 10, 20, 40, 80, 160, 300, 300} {
			l.Queries()
			time.Sleep(pause*time.Second - time.Millisecond)
			c.Expect("www.p.", "SERVFAIL", "REFUSED")
			expectCount(l, "#", 0)
			time.Sleep(time.Millisecond)
			c.Expect("www.p.", "SERVFAIL")
			expectCount(l, "#2", 1)
		}
	})
}

func TestServeStale(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, lab.WWW)).Resolver(config{ServeStale: time.Hour})
		c.Expect("www.p.", lab.Found)
		c.Expect("none.p.", "NXDOMAIN")
		l.SetHook(1, lab.Drop)
		l.SetHook(2, lab.Drop)
		time.Sleep(3601 * time.Second)
		start := time.Now()
		if m := c.Expect("www.p.", lab.Found, "ede3("); m.Answer[0].Header().Ttl != 30 || time.Since(start) != 1800*time.Millisecond {
			t.Errorf("after %v: %v", time.Since(start), m)
		}
		c.Expect("none.p.", "NXDOMAIN", "ede19(")
		start = time.Now()
		if c.Expect("other.p.", "SERVFAIL", "ede22"); time.Since(start) > 10*time.Second {
			t.Errorf("a failure took %v", time.Since(start))
		}
		time.Sleep(time.Hour)
		c.Expect("www.p.", "SERVFAIL")
		l.SetHook(1, nil)
		l.SetHook(2, nil)
		time.Sleep(20 * time.Second)
		c.Expect("www.p.", lab.Found, "!ede")
	})
}

func TestPopularAnswersArePrefetched(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, "* 100 A 192.0.2.80")).Resolver(config{})
		c.Expect("popular.p.")
		c.Expect("rare.p.")
		l.Queries()
		time.Sleep(95 * time.Second)
		for _, name := range []string{"rare.p.", "popular.p.", "popular.p.", "popular.p."} {
			c.Expect(name, lab.Found)
		}
		time.Sleep(50 * time.Second)
		expectCount(l, "#", 1)
		c.Expect("popular.p.", lab.Found)
		expectCount(l, "#", 0)
	})
}

func TestDNAMEOverflow(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(true), lab.Parent(true, "d DNAME "+strings.Repeat("a.", 100))).Resolver(config{})
		c.Expect(strings.Repeat("b.", 50)+"d.p.", "YXDOMAIN", "/DNAME/")
	})
}

func TestCacheHitAllocations(t *testing.T) {
	c := lab.New(t).Simulate(lab.Root(true), lab.Parent(true, lab.WWW)).Resolver(config{})
	c.Expect("www.p.", lab.Found, "+ad")
	query := lab.Question("www.p.")
	if got := testing.AllocsPerRun(1000, func() { c.Exchange(query) }); got > 5 {
		t.Errorf("a hit takes %v allocations", got)
	}
}
