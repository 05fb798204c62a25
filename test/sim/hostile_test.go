package sim

import (
	"crypto"
	"encoding/base64"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

func TestLearnedSpecialAddressesAreNotContacted(t *testing.T) {
	for _, cut := range []string{
		"c DELEG server-ipv4=127.0.0.1,0.0.0.0,0.1.2.3,169.254.169.254,224.0.0.1,255.255.255.255 server-ipv6=::,::1,fe80::1,ff02::1,::ffff:127.0.0.1",
		"c DELEG server-name=h\nh A 169.254.169.254\nh AAAA ::1",
		"c._deleg IDELEG 1 x alpn=dot,h2 dohpath=/{?dns} ipv4hint=169.254.169.254",
		"c NS ns.c\nns.c A 127.0.0.1",
	} {
		simulate(t, func(l *lab.Lab) {
			n := l.Simulate(lab.Root(false), lab.Parent(false, cut+"\nprivate DELEG server-ipv4=10.0.0.1"))
			n.Resolver(config{}).Expect("www.c.p.", "SERVFAIL", "allow_servers")
			if len(n.Strays) > 0 {
				t.Errorf("%s: %s was contacted", cut, <-n.Strays)
			}
			n.Resolver(config{}).Expect("www.private.p.", "10.0.0.1:53: connection refused")
			n.Resolver(config{AllowServers: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}).Expect("www.c.p.", "connection refused")
		})
	}
}

func TestOutOfBailiwickDataIsNotCached(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, lab.WWW+"to CNAME www.op.\nc NS host.op."), lab.Operator(false, lab.WWW), lab.Child(false, "c.p.")).Resolver(config{})
		l.SetHook(2, lab.Edit(func(m *dns.Msg) {
			if len(m.Answer) > 0 {
				m.Answer = append(m.Answer, l.RR("www.op. A 192.0.2.66"), l.RR("unasked.p. A 192.0.2.66"))
			}
			m.Ns = append(m.Ns, l.RR("op. NS ns.p."), l.RR("op. DELEG server-ipv4=#9"), l.RR(". NS ns.p."))
			m.Extra = append(m.Extra, l.RR("host.op. A #9"))
		}))
		for _, name := range []string{"www.p.", "to.p.", "www.c.p.", "www.op."} {
			c.Expect(name, lab.Found, "!192.0.2.66")
		}
		c.Expect("unasked.p.", "NXDOMAIN")
		expectCount(l, "#9", 0)
	})
}

func TestForwarderHasNoSayOutsideItsZone(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		n := l.Simulate(lab.Root(false), lab.Parent(false, lab.WWW))
		l.SetHook(8, func(q *dns.Msg, _ func(*dns.Msg) *dns.Msg) *dns.Msg {
			m := new(dns.Msg).SetReply(q)
			if m.RecursionAvailable = true; q.Question[0].Name == "p." {
				m.Answer = []dns.RR{l.RR("p. DELEG server-ipv4=#9")}
			} else {
				m.Rcode, m.Ns = dns.RcodeNameError, []dns.RR{l.RR(". SOA a. b. 1 1 1 1 300")}
			}
			return m
		})
		c := n.Resolver(config{Routes: []delegresolve.Route{n.Forward("corp.p.", 8)}})
		c.Expect("a.b.corp.p.", "NXDOMAIN")
		c.Expect("www.p.", lab.Found)
	})
}

// answerWith has the server deny nothing and claim those records.
func answerWith(l *lab.Lab, texts ...string) lab.Hook {
	return func(q *dns.Msg, _ func(*dns.Msg) *dns.Msg) *dns.Msg {
		m := new(dns.Msg).SetReply(q)
		m.Authoritative = true
		for _, text := range texts {
			m.Answer = append(m.Answer, l.RR(text))
		}
		return m
	}
}

func TestParentCannotAnswerForANewStyleChild(t *testing.T) {
	for _, cut := range []string{"c DELEG server-ipv4=#3", "c._deleg IDELEG 1 x ipv4hint=#3", "c._deleg IDELEG 1 x ipv4hint=#3 %PARAM(c.p.)"} {
		for _, optOut := range []bool{false, true} {
			simulate(t, func(l *lab.Lab) {
				parent := lab.Parent(true, cut)
				parent.OptOut, parent.NoDeriveNS = optOut, true
				n := l.Simulate(lab.Root(true), parent, lab.Child(true, "c.p."))
				forge := answerWith(l, "www.c.p. A 192.0.2.66", "www.c.p. RRSIG A 13 3 60 20300101000000 19990101000000 1 www.c.p. AAAA")
				l.SetHook(2, when("c.p. A", forge))
				n.Resolver(config{}).Expect("www.c.p.", "!192.0.2.66")
			})
		}
	}
}

func TestUnsignedDNAMECannotHideAnAnchor(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		n := l.Simulate(lab.Root(false), lab.Parent(false, "@ DNAME op."), lab.Operator(false, wild))
		n.Resolver(config{AnchorFiles: []string{l.Write("anchor", "%DS(c.p.)")}}).Expect("www.c.p.", "SERVFAIL", "ede6")
	})
}

func TestWildcardDELEGIsUnusable(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		key, err := dns.NewRR(l.MakeKey("p.", dns.ED25519, 257).DNSKEY)
		l.Must(err)
		file, err := os.Open(l.Key("p.").Base + ".private")
		l.Must(err)
		defer file.Close()
		private, err := key.(*dns.DNSKEY).ReadPrivateKey(file, "")
		l.Must(err)
		record, now := l.RR("*.p. DELEG server-ipv4=#3"), uint32(time.Now().Unix())
		sig := &dns.RRSIG{Algorithm: dns.ED25519, KeyTag: key.(*dns.DNSKEY).KeyTag(), SignerName: "p.", Inception: now - 9, Expiration: now + 999}
		l.Must(sig.Sign(private.(crypto.Signer), []dns.RR{record}))
		record.Header().Name, sig.Hdr.Name = "c.p.", "c.p."
		n := l.Simulate(lab.Root(true), lab.Parent(true, "c NS ns"), lab.Child(false, "c.p."))
		l.SetHook(2, when("c.p. A", lab.Edit(func(m *dns.Msg) { m.Ns = append(m.Ns, record, sig) })))
		n.Resolver(config{}).Expect("www.c.p.", "SERVFAIL", "made from a wildcard")
		expectCount(l, "#3", 0)
	})
}

func TestUnsignedChildWithADS(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		n := l.Simulate(lab.Root(true), lab.Parent(true, "c DELEG server-ipv4=#3\n%DS(c.p.)"), lab.Zone{Origin: "c.p.", At: []int{3}, Text: lab.WWW + "to CNAME www"})
		c := n.Resolver(config{})
		c.Expect("to.c.p.", "SERVFAIL", "ede9")
		c.Expect("to.c.p. +cd", lab.Found, "!+ad")
		l.SetHook(3, when("DNSKEY", lab.Refuse))
		n.Resolver(config{}).Expect("www.c.p. +cd", lab.Found)
	})
}

func TestKeyWithoutTheZoneFlag(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		key := l.MakeKey("c.p.", dns.ED25519, 1).DNSKEY
		ds := l.RR(key).(*dns.DNSKEY).ToDS(dns.SHA256)
		n := l.Simulate(lab.Root(true), lab.Parent(true, "c DELEG server-ipv4=#3\n"+ds.String()), lab.Zone{Origin: "c.p.", At: []int{3}, Text: key})
		n.Resolver(config{}).Expect("c.p. DNSKEY", "SERVFAIL", "ede11")
	})
}

func TestFanOutStaysWithinTheLimits(t *testing.T) {
	for name, c := range map[string]struct {
		parent, operator, want string
		most                   int
	}{
		"includes":           {"$GENERATE 1-2000 c DELEG include-delegparam=$.op.", "$GENERATE 1-500 * DELEGPARAM include-delegparam=x$.op.", "limit", 128},
		"aliases":            {"$GENERATE 1-1000 c._deleg IDELEG 0 $.op.", "$GENERATE 1-500 * SVCB 0 _dns.x$.op.", "limit aliases", 30},
		"server names":       {"$GENERATE 1-2000 c DELEG server-name=$.op.", "", "limit names", 16},
		"NS names":           {"$GENERATE 1-2000 c NS $.op.", "", "limit names", 18},
		"repeated addresses": {"$GENERATE 1-2000 c DELEG key9=$ server-ipv4=#9", "", "REFUSED", 6},
		"many addresses":     {"$GENERATE 100-250 c DELEG server-ipv4=%NET$", "", "REFUSED", 4 + 32},
		"nested servers":     {"c NS ns.c1\n$GENERATE 1-50 c$ NS ns.c${1}", "", "limit depth", 20},
		"aliases in answers": {"c DNAME c1\n$GENERATE 1-50 c$ DNAME c${1}", "", "limit cname", 12},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(l *lab.Lab) {
				parent := strings.ReplaceAll(c.parent, "%NET", strings.TrimSuffix(l.Addr(0).String(), "0"))
				client := l.Simulate(lab.Root(false), lab.Parent(false, lab.WWW+parent), lab.Operator(false, c.operator)).Resolver(config{})
				client.Expect("www.p.", lab.Found)
				l.Queries()
				client.Expect("www.c.p.", "SERVFAIL", c.want)
				if queries := l.Queries(); len(queries) > c.most {
					t.Errorf("it took %d queries", len(queries))
				}
				client.Expect("p. SOA", "an:")
			})
		})
	}
}

// collidingKeys returns keys with the key tag of base, made by swapping words of its public key.
func collidingKeys(l *lab.Lab, base string, count int) (keys []string) {
	key := l.RR(base).(*dns.DNSKEY)
	public, _ := base64.StdEncoding.DecodeString(key.PublicKey)
	for i := 2; len(keys) < count; i += 2 {
		other := slices.Clone(public)
		a, b := 4+i%100, 110+i/100*2
		other[a], other[a+1], other[b], other[b+1] = other[b], other[b+1], other[a], other[a+1]
		keys = append(keys, fmt.Sprintf("@ DNSKEY %d 3 8 %s", key.Flags, base64.StdEncoding.EncodeToString(other)))
	}
	return keys
}

func TestCollidingKeysAndSignaturesAreBounded(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		keys := collidingKeys(l, l.MakeKey("p.", dns.RSASHA256, 257).DNSKEY, 50)
		n := l.Simulate(lab.Root(true), lab.Parent(true, l.Key("p.").DNSKEY+"\n"+strings.Join(keys, "\n")+"\n"+wild))
		n.Resolver(config{}).Expect("a.p.", lab.Found, "+ad")
		l.SetHook(2, when("a.p. A", lab.Edit(func(m *dns.Msg) {
			sig := m.Answer[1].(*dns.RRSIG)
			for m.Answer = m.Answer[:1]; len(m.Answer) < 200; {
				other := *sig
				other.OrigTtl = uint32(len(m.Answer))
				m.Answer = append(m.Answer, &other)
			}
		})))
		n.Resolver(config{}).Expect("a.p.", "SERVFAIL", "ede6", "limit rrset_signatures")
		n.Resolver(config{Limits: map[string]int{"signatures": 6}}).Expect("a.p.", "SERVFAIL", "limit signatures")
	})
}

func TestOtherLimits(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		parent := lab.Parent(true, "c DELEG server-ipv4=#5,#6,#7,#8,#9")
		parent.NSEC3 = true
		n := l.Simulate(lab.Root(true), parent)
		n.Resolver(config{Limits: map[string]int{"nsec3_hashes": 5}}).Expect("a.b.c.d.e.f.p.", "SERVFAIL", "limit nsec3_hashes")
		n.Resolver(config{Limits: map[string]int{"queries": 4}}).Expect("p.", "SERVFAIL", "limit queries")
		for server := 5; server <= 9; server++ {
			l.SetHook(server, lab.Drop)
		}
		start := time.Now()
		if n.Resolver(config{}).Expect("www.c.p.", "SERVFAIL", "limit time", "asking c.p."); time.Since(start) != 10*time.Second {
			t.Errorf("it took %v", time.Since(start))
		}
	})
}

func TestResolutionsInFlightAreCapped(t *testing.T) {
	simulate(t, func(l *lab.Lab) {
		c := l.Simulate(lab.Root(false), lab.Parent(false, lab.WWW+"c DELEG server-ipv4=#3")).Resolver(config{Limits: map[string]int{"inflight": 10}})
		c.Expect("www.p.", lab.Found)
		l.SetHook(3, lab.Drop)
		var clients sync.WaitGroup
		var refused atomic.Int32
		for i := range 30 {
			clients.Go(func() {
				if l.Matches(c.Exchange(lab.Question(fmt.Sprintf("n%d.c.p.", i))), "SERVFAIL", "limit inflight") {
					refused.Add(1)
				}
			})
		}
		if synctest.Wait(); refused.Load() != 20 {
			t.Errorf("%d were refused at once", refused.Load())
		}
		c.Expect("www.p.", lab.Found)
		clients.Wait()
		c.Expect("p. SOA", "an:")
	})
}

// mangle applies edits, three octets each, to a reply. Earlier replies supply records to splice in.
func mangle(m *dns.Msg, earlier []dns.RR, edits []byte) *dns.Msg {
	for edit := range slices.Chunk(edits[:min(len(edits), 24)/3*3], 3) {
		section, n := []*[]dns.RR{&m.Answer, &m.Ns, &m.Extra}[edit[1]%3], int(edit[2])
		switch kind := edit[0] % 8; {
		case kind == 0 && len(*section) > 0:
			*section = slices.Delete(*section, n%len(*section), n%len(*section)+1)
		case kind == 1 && len(earlier) > 0:
			*section = append(*section, dns.Copy(earlier[n%len(earlier)]))
		case kind == 2 && len(*section) > 0:
			(*section)[n%len(*section)].Header().Name = m.Question[0].Name
		case kind == 3:
			m.Rcode, m.Authoritative, m.RecursionAvailable = n%8, n&8 > 0, n&16 > 0
		case kind == 4:
			*section = nil
		case kind > 4:
			wire, err := m.Pack()
			changed := new(dns.Msg)
			if err == nil {
				wire[(int(edit[0])>>3<<8|int(edit[1]))%len(wire)] = edit[2]
			}
			if err == nil && changed.Unpack(wire) == nil && len(changed.Question) == 1 {
				m = changed
			}
		}
	}
	return m
}

// FuzzReplies wants a signed tree to give the truth or SERVFAIL, whatever is done to its replies.
func FuzzReplies(f *testing.F) {
	l := lab.New(f)
	child := func(origin string) lab.Zone {
		return lab.Zone{Origin: origin, At: []int{3}, Signed: true, NSEC3: origin == "b.p.", Text: "*.w A 192.0.2.80\nto CNAME x.w\nd DNAME w"}
	}
	n := l.Simulate(lab.Root(true), lab.Operator(true, "i DELEGPARAM server-name=host\n_dns.s SVCB 1 host"), child("a.p."), child("b.p."), lab.Child(false, "u.p."),
		lab.Parent(true, "a DELEG include-delegparam=i.op.\n%DS(a.p.)\nb._deleg IDELEG 0 s.op. %PARAM(b.p.)\nb NS host.op.\nu NS host.op."))
	base := n.Config(config{ValidateAt: time.Now(), CacheSize: 1 << 20})
	cases := [][2]string{{"to.a.p.", lab.Found}, {"x.d.b.p.", lab.Found}, {"none.a.p.", "NXDOMAIN"}, {"x.w.b.p. MX", "NOERROR +ad ns:"}, {"www.u.p.", ""}}
	for i := range uint8(len(cases)) {
		f.Add(i, uint32(0), []byte{})
		f.Add(i, uint32(1<<(5+i)), []byte{0, 1, 1, 1, 1, 9, 3, 0, 11})
	}
	f.Fuzz(func(t *testing.T, which uint8, victims uint32, edits []byte) {
		var mu sync.Mutex
		var earlier []dns.RR
		count := 0
		for server := 1; server <= 4; server++ {
			l.SetHook(server, func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
				mu.Lock()
				defer mu.Unlock()
				m := next(q)
				earlier = append(earlier, slices.Concat(m.Copy().Answer, m.Copy().Ns)...)
				if count++; victims>>(count%32)&1 == 1 {
					return mangle(m, earlier, edits)
				}
				return m
			})
		}
		synctest.Test(t, func(t *testing.T) {
			settings, c := base, cases[int(which)%len(cases)]
			settings.IDELEG = delegresolve.IDELEGStrict
			if which >= 128 && c[1] == "" {
				settings.IDELEG, settings.NoDNSSEC = delegresolve.IDELEGMode(which>>4%4), which&8 > 0
			}
			resolver, err := delegresolve.New(settings)
			if err != nil {
				t.Fatal(err)
			}
			defer resolver.Close()
			m := resolver.Resolve(lab.Question(c[0]))
			isTrue := c[1] == "" || l.Matches(m, c[1], "+ad")
			if _, err := m.Pack(); err != nil || !isTrue && (victims == 0 || !l.Matches(m, "SERVFAIL", "ede")) || len(l.Queries()) > 128 {
				t.Fatalf("%s: %s, %v", c[0], lab.Describe(m), err)
			}
		})
	})
}
