package test

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

func eachChain(t *testing.T, test func(l *lab.Lab, withChain func(lab.Zone) lab.Zone)) {
	for _, chain := range []string{"nsec", "nsec3", "optout"} {
		t.Run(chain, func(t *testing.T) {
			test(newLab(t), func(z lab.Zone) lab.Zone {
				z.NSEC3, z.OptOut = chain == "nsec3", chain == "optout"
				return z
			})
		})
	}
}

func TestDowngradesAreRefused(t *testing.T) {
	eachChain(t, func(l *lab.Lab, withChain func(lab.Zone) lab.Zone) {
		l.Serve(lab.Root(true), withChain(lab.Parent(true, `trap A #9
both DELEG server-ipv4=#3
both NS trap
only DELEG server-ipv4=#3
inc._deleg IDELEG 1 x ipv4hint=#3
inc NS trap
plain NS trap
`)), lab.Child(false, "both.p."), lab.Child(false, "only.p."), lab.Child(false, "inc.p."))
		l.Proxy(9, 3)
		swap := func(text string) lab.Hook {
			forged := l.RR(text)
			return lab.Edit(func(m *dns.Msg) {
				for i, rr := range m.Ns {
					if rr.Header().Rrtype == forged.Header().Rrtype {
						m.Ns[i] = forged
					}
				}
			})
		}
		toNS := func(strip ...uint16) lab.Hook {
			return lab.Edit(func(m *dns.Msg) {
				if name := m.Question[0].Name; strings.HasSuffix(name, "both.p.") {
					lab.Strip(m, strip...)
					m.Ns, m.Extra = append(m.Ns, l.RR("both.p. NS trap.p.")), append(m.Extra, l.RR("trap.p. A #9"))
				}
			})
		}
		stripFor := func(label string, types ...uint16) lab.Hook {
			return lab.Edit(func(m *dns.Msg) {
				if strings.Contains(m.Question[0].Name, label) {
					lab.Strip(m, types...)
				}
			})
		}
		unaware := lab.Question("www.only.p. +do")
		replay := l.Client(2).Exchange(unaware)
		for name, attack := range map[string]struct {
			child string
			hook  lab.Hook
		}{
			"strip DE":                  {"both", lab.StripDE},
			"strip DE at a lone DELEG":  {"only", lab.StripDE},
			"strip DELEG":               {"both", toNS(deleg.TypeDELEG)},
			"strip DELEG and its proof": {"both", toNS(deleg.TypeDELEG, dns.TypeNSEC, dns.TypeNSEC3)},
			"strip signatures":          {"both", stripFor("both", dns.TypeRRSIG)},
			"swap a DELEG address":      {"both", swap("both.p. DELEG server-ipv4=#9")},
			"strip IDELEG":              {"inc", lab.Edit(func(m *dns.Msg) { lab.Strip(m, deleg.TypeIDELEG) })},
			"strip IDELEG's denial":     {"plain", stripFor("plain", dns.TypeNSEC, dns.TypeNSEC3)},
			"swap an IDELEG address":    {"inc", swap("inc._deleg.p. IDELEG 1 x.p. ipv4hint=#9")},
			"hide the cut, and refer further down": {"only", func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
				m := new(dns.Msg).SetReply(q)
				switch asked := q.Question[0]; {
				case asked.Name == "only.p." && asked.Qtype == dns.TypeA:
					m.Authoritative = true
				case asked.Name == "www.only.p.":
					m.Ns, m.Extra = []dns.RR{l.RR("www.only.p. NS trap.p.")}, []dns.RR{l.RR("trap.p. A #9")}
				case asked.Qtype == deleg.TypeDELEG:
					return lab.Refuse(q, next)
				default:
					return next(q)
				}
				return m
			}},
			"replay the unaware NXDOMAIN": {"only", func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
				if !strings.HasSuffix(q.Question[0].Name, "only.p.") {
					return next(q)
				}
				return replay.Copy().SetRcode(q, dns.RcodeNameError)
			}},
		} {
			l.SetHook(2, attack.hook)
			if m := l.Resolver().Exchange(lab.Question("www." + attack.child + ".p.")); !l.Matches(m, "SERVFAIL", "ede", "!no reply") {
				l.Errorf("%s: %s", name, lab.Describe(m))
			}
			if queries := l.Queries(); lab.Count(queries, "#9")+lab.Count(queries, "#3") > 0 {
				l.Errorf("%s: a child's server was contacted: %v", name, queries)
			}
		}
		l.SetHook(2, nil)
		c := l.Resolver()
		for _, child := range []string{"both", "only", "inc"} {
			c.Expect("www."+child+".p.", lab.Found)
		}
	})
}

func TestSignedAnswersAndDenials(t *testing.T) {
	eachChain(t, func(l *lab.Lab, withChain func(lab.Zone) lab.Zone) {
		parent := withChain(lab.Parent(true, lab.WWW+"*.w TXT t\n*.c CNAME www\na.ent A 192.0.2.1\nd DNAME op.\nto CNAME www.un\nun NS host.op.\n"))
		l.Serve(lab.Root(true), parent, lab.Operator(true, lab.WWW), lab.Child(false, "un.p."))
		c, unlessOptOut := l.Resolver(), map[bool]string{false: "+ad", true: "!+ad"}[parent.OptOut]
		c.Expect("www.p.", lab.Found, "+ad", "!RRSIG")
		c.Expect("www.p. +noad", lab.Found, "!+ad")
		c.Expect("www.p. +noad +do", "+ad", "/RRSIG/A")
		c.Expect("www.p. ANY", "+ad", lab.Found)
		c.Expect("www.p. MX +do", "NOERROR +ad ns:p./SOA", "/NSEC")
		c.Expect("ent.p.", "NOERROR +ad", "!/NSEC")
		c.Expect("un.p. DS", "NOERROR", unlessOptOut)
		c.Expect("x.y.p.", "NXDOMAIN", unlessOptOut)
		c.Expect("x.y.w.p. TXT +do", `"t"`, "/NSEC", unlessOptOut)
		c.Expect("x.w.p.", "NOERROR", "!an:", unlessOptOut)
		c.Expect("x.c.p.", "x.c.p./CNAME", lab.Found, unlessOptOut)
		c.Expect("www.d.p.", "+ad", "d.p./DNAME/op. an:www.d.p./CNAME/www.op.", lab.Found)
		c.Expect("none.d.p.", "NXDOMAIN +ad", "/DNAME/")
		c.Expect("to.p.", lab.Found, "!+ad")

		l.SetHook(2, lab.Edit(func(m *dns.Msg) { lab.Strip(m, dns.TypeNSEC, dns.TypeNSEC3) }))
		c.Expect("z.w.p. TXT", "SERVFAIL", "ede12")
		c.Expect("z.p.", "SERVFAIL", "ede12")
		c.Expect("z.p. +cd", "NXDOMAIN", "!+ad")
		c.Expect("z.p.", "SERVFAIL")
	})
}

func TestValidationFailuresHaveTheirCodes(t *testing.T) {
	l, parent := newLab(t), lab.Parent(true, lab.WWW)
	parent.At = []int{2, 5}
	root := lab.Root(true)
	root.Text += "ns.p A #5\n"
	l.Serve(root, parent)
	forge := lab.Edit(func(m *dns.Msg) {
		if m.Question[0].Name == "www.p." {
			m.Answer[0] = l.RR("www.p. A 192.0.2.66")
		}
	})
	for want, hook := range map[string]lab.Hook{
		"ede6(":  forge,
		"ede9(":  lab.Edit(func(m *dns.Msg) { lab.Strip(m, dns.TypeDNSKEY) }),
		"ede10(": lab.Edit(func(m *dns.Msg) { lab.Strip(m, dns.TypeRRSIG) }),
	} {
		l.SetHook(2, hook)
		l.SetHook(5, hook)
		l.Resolver().Expect("www.p.", "SERVFAIL", want)
		l.SetHook(5, nil)
		l.Resolver().Expect("www.p.", lab.Found, "+ad")
	}
	l.Resolver("validate_at 20600101000000").Expect("www.p.", "ede7(")
	l.Resolver("validate_at 20200101000000").Expect("www.p.", "ede8(")
	l.SetHook(2, forge)
	l.SetHook(5, forge)
	l.Resolver("insecure p.").Expect("www.p.", "192.0.2.66", "!+ad")
}

func TestKeysInIDELEG(t *testing.T) {
	l := newLab(t)
	for _, owner := range []string{"k1.op.", "k2.op.", "k.ref.p.", "k.un.p."} {
		l.MakeKey(owner, dns.ED25519, 0)
	}
	const wrong = "ds=1:13:2:0000000000000000000000000000000000000000000000000000000000000000"
	parent := lab.Parent(true, `
ds._deleg IDELEG 1 host.op. %PARAM(ds.p.)
ds DS 1 13 2 00
apart._deleg IDELEG 0 svcb.op.
apart._deleg IDELEG 1 . %PARAM(apart.p.)
keysonly._deleg IDELEG 1 . %PARAM(keysonly.p.)
keysonly NS host.op.
wrong._deleg IDELEG 1 host.op. `+wrong+`
wrong._deleg IDELEG 2 . %PARAM(wrong.p.)
next._deleg IDELEG 1 host.op. ds=1:200:2:00
next._deleg IDELEG 2 . %PARAM(next.p.)
unknown._deleg IDELEG 1 host.op. ds=1:200:2:00
%DS(unknown.p.)
behind._deleg IDELEG 0 keyed.op.
ref._deleg IDELEG 1 host.op. dnskeyref="nothing.op. k1.op."
second._deleg IDELEG 1 host.op. dnskeyref="k1.op. to-k2.op."
stranger._deleg IDELEG 1 host.op. dnskeyref=k1.op.
twice._deleg IDELEG 1 host.op. dnskeyref=k.ref.p.
un NS host.op.
insecure._deleg IDELEG 1 host.op. dnskeyref=k.un.p.
`)
	child := func(name, signer, text string) lab.Zone {
		return lab.Zone{Origin: name + ".p.", At: []int{3}, Signers: []string{signer}, Text: lab.WWW + text}
	}
	zones := []lab.Zone{
		lab.Root(true), parent,
		lab.Operator(true, operatorText+"_dns.keyed SVCB 1 host "+wrong+"\nto-k2 CNAME k2\n"+l.Key("k1.op.").DNSKEY+"\n"+l.Key("k2.op.").DNSKEY),
		child("ref", "k1.op.", l.Key("k.ref.p.").DNSKEY), child("second", "k2.op.", ""), child("stranger", "k2.op.", ""),
		child("twice", "k.ref.p.", ""), child("insecure", "k.un.p.", ""), {Origin: "un.p.", At: []int{3}, Text: l.Key("k.un.p.").DNSKEY},
	}
	for _, name := range strings.Fields("ds apart keysonly wrong next unknown behind") {
		zones = append(zones, lab.Child(true, name+".p."))
	}
	l.Serve(zones...)
	c := l.Resolver()
	for _, name := range strings.Fields("ds apart keysonly next ref second") {
		c.Expect("www."+name+".p.", lab.Found, "+ad")
		c.Expect("nothing."+name+".p.", "NXDOMAIN +ad")
	}
	for _, name := range strings.Fields("unknown behind twice insecure") {
		c.Expect("www."+name+".p.", lab.Found, "!+ad")
	}
	c.Expect("www.wrong.p.", "SERVFAIL", "ede9")
	c.Expect("www.stranger.p.", "SERVFAIL", "not signed by any trusted key")
}

func TestParentAndChildOnOneServer(t *testing.T) {
	eachChain(t, func(l *lab.Lab, withChain func(lab.Zone) lab.Zone) {
		zones := []lab.Zone{
			lab.Child(true, "signed.p."), lab.Child(false, "unsigned.p."), lab.Child(false, "new.p."), lab.Child(true, "keyed.p."), lab.Child(false, "liar.p."),
			withChain(lab.Parent(true, "signed NS ns\n%DS(signed.p.)\nunsigned NS ns\nnew DELEG server-name=ns\nkeyed._deleg IDELEG 1 ns %PARAM(keyed.p.)\nliar NS ns\n%DS(liar.p.)")),
		}
		zones[0].Text += "deep DELEG server-ipv4=#3\n%DS(deep.signed.p.)"
		for i := range zones {
			zones[i].At = []int{2}
		}
		l.Serve(slices.Concat(zones, []lab.Zone{lab.Root(true), lab.Child(true, "deep.signed.p.")})...)
		c := l.Resolver()
		c.Expect("www.deep.signed.p.", lab.Found, "+ad")
		c.Expect("www.signed.p.", lab.Found, "+ad")
		c.Expect("no.signed.p.", "NXDOMAIN +ad")
		c.Expect("www.keyed.p.", lab.Found, "+ad")
		c.Expect("www.unsigned.p.", lab.Found, "!+ad")
		c.Expect("no.new.p.", "NXDOMAIN", "!+ad")
		c.Expect("www.liar.p.", "SERVFAIL")
	})
}
