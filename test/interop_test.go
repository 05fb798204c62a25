package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

const mixedParent = `
both NS ns.both
ns.both A #3
both DELEG server-ipv4=#3
%DS(both.p.)
only DELEG server-ipv4=#3
%DS(only.p.)
inc._deleg IDELEG 1 ns.inc ipv4hint=#3
%DS(inc.p.)
alias._deleg CNAME inc._deleg
plain NS ns.both
*._deleg IDELEG 0 .
`

func TestUnboundAndBINDResolveThroughOurReferrals(t *testing.T) {
	eachChain(t, func(l *lab.Lab, withChain func(lab.Zone) lab.Zone) {
		l.Port = 53
		parent := withChain(lab.Parent(true, mixedParent))
		l.Serve(lab.Root(true), parent, lab.Child(true, "both.p."), lab.Child(true, "inc.p."), lab.Child(false, "alias.p."), lab.Child(false, "plain.p."))
		l.Client(2).Expect("www.inc.p. +do", "/IDELEG/")
		l.Unbound(10)
		l.BIND(11)
		for _, c := range []lab.Client{l.Client(10), l.Client(11)} {
			c.Expect("www.both.p.", lab.Found, "+ad")
			c.Expect("www.inc.p.", lab.Found, "+ad")
			c.Expect("www.alias.p.", lab.Found, "!+ad")
			c.Expect("www.plain.p.", lab.Found, "!+ad")
		}
		l.Client(10).Expect("www.only.p.", "NXDOMAIN", map[bool]string{false: "+ad", true: "!+ad"}[parent.OptOut])
		if !parent.NSEC3 && !parent.OptOut { // BIND 9.18 takes no NSEC3 with the DS bit for a closest encloser
			l.Client(11).Expect("www.only.p.", "NXDOMAIN +ad")
		}
	})
}

func TestWeFollowIDELEGFromNSDAndKnot(t *testing.T) {
	for _, server := range []string{"nsd", "knot"} {
		for _, signed := range []bool{false, true} {
			t.Run(fmt.Sprint(server, ",signed=", signed), func(t *testing.T) {
				l := newLab(t)
				l.MakeKey("p.", dns.ECDSAP256SHA256, 257) // no ADT: these servers cannot keep its promise
				parent := l.Generic(lab.Parent(signed, "trap A #9\nc._deleg IDELEG 1 x ipv4hint=#3 %PARAM(c.p.)\nc NS trap\nplain NS host.op.\n"))
				contains(t, read(l, parent.Path), `TYPE65280	\# `, "!IDELEG")
				if server == "nsd" {
					l.NSD(2, "", parent)
				} else {
					l.Knot(2, "p.", "file: "+parent.Path, "")
				}
				l.Client(2).Await("p. SOA", "an:")
				l.Serve(lab.Root(signed), lab.Operator(signed, ""), lab.Child(signed, "c.p."), lab.Child(false, "plain.p."))
				c := l.Resolver()
				c.Expect("www.c.p.", lab.Found, map[bool]string{true: "+ad", false: "!+ad"}[signed])
				c.Expect("www.plain.p.", lab.Found)
			})
		}
	}
}

func TestLdnsAcceptsOurSignedZones(t *testing.T) {
	l := newLab(t)
	path := l.WriteZone(lab.Parent(false, "inc._deleg IDELEG 1 ns.inc ipv4hint=#3\nalias._deleg CNAME inc._deleg\n*._deleg IDELEG 0 .\n%DS(inc.p.)\nMixed.Case MX 1 NS\n"))
	for _, algorithm := range []string{"ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519", "RSASHA256"} {
		ksk := strings.TrimSpace(l.Run("delegctl keygen -algorithm " + algorithm + " p."))
		zsk := strings.TrimSpace(l.Run("delegctl keygen -zsk -algorithm " + algorithm + " p."))
		for _, flags := range []string{"", "-nsec3", "-nsec3 -optout -key " + zsk} {
			l.Write("signed", l.Run("delegctl sign -generic -origin p. -key "+ksk+" "+flags+" "+path))
			contains(t, l.Run("ldns-verify-zone -k "+ksk+".ds signed"), "Zone is verified and complete")
		}
	}
}

func TestKeysAreSharedWithBINDAndLdns(t *testing.T) {
	l := newLab(t)
	path := l.WriteZone(lab.Parent(false, ""))
	for _, algorithm := range []string{"ECDSAP256SHA256", "ED25519", "RSASHA256"} {
		theirs := strings.TrimSpace(l.Run("dnssec-keygen -q -f KSK -a " + algorithm + " p."))
		l.Write("signed", l.Run("delegctl sign -origin p. -key "+theirs+" "+path))
		l.Run("dnssec-verify -z -o p. signed")
		ours := strings.TrimSpace(l.Run("delegctl keygen -algorithm " + algorithm + " p."))
		l.Run("ldns-signzone -f signed " + path + " " + ours)
		contains(t, l.Run("delegctl check -origin p. signed"), "!error")
	}
}

func TestWeValidateWhatLdnsSigns(t *testing.T) {
	l, parent := newLab(t), lab.Parent(true, "")
	var zones []lab.ZoneFile
	wants := map[string]string{}
	for i, c := range [][3]string{
		{"RSASHA1 -b 1024", "", "+ad"}, {"RSASHA1-NSEC3-SHA1 -b 1024", "-n -s abcd -t 5", "+ad"}, {"RSASHA256 -b 1024", "", "+ad"}, {"RSASHA512 -b 1024", "", "+ad"},
		{"ECDSAP256SHA256", "-n -t 50", "+ad"}, {"ECDSAP384SHA384", "", "+ad"}, {"ED25519", "", "+ad"}, {"ED448", "", "!+ad"}, {"ED25519", "-n -t 51", "!+ad"},
	} {
		origin := fmt.Sprintf("c%d.p.", i)
		path, key := l.WriteZone(lab.Child(false, origin)), strings.TrimSpace(l.Run("ldns-keygen -k -a "+c[0]+" "+origin))
		l.Run("ldns-signzone " + c[1] + " " + path + " " + key)
		parent.Text += origin + " DELEG server-ipv4=#3\n" + read(l, "%DIR/"+key+".ds")
		zones, wants[origin] = append(zones, lab.ZoneFile{Origin: origin, Path: path + ".signed"}), c[2]
	}
	l.NSD(3, "", zones...)
	l.Serve(lab.Root(true), parent)
	c := l.Resolver()
	for origin, want := range wants {
		c.Expect("www."+origin, lab.Found)
		c.Expect("nothing."+origin, "NXDOMAIN", want)
	}
}

func TestCompactDenial(t *testing.T) {
	l := newLab(t)
	l.MakeKey("c.p.", dns.ECDSAP256SHA256, 257)
	l.Serve(lab.Root(true), lab.Parent(true, "c DELEG server-ipv4=#3\n%DS(c.p.)"))
	l.CoreDNS(lab.Block("c.p.", 3, "file "+l.WriteZone(lab.Child(false, "c.p.")), lab.Plugin("dnssec", "key file %KEY(c.p.)")))
	c := l.Resolver()
	c.Expect("www.c.p.", lab.Found, "+ad")
	c.Expect("nothing.c.p. +do", "NOERROR +ad", `\000.nothing.c.p.`)
}

func TestKnotIsOurSecondary(t *testing.T) {
	l, zone := newLab(t), lab.Parent(true, "inc._deleg IDELEG 1 ns.inc ipv4hint=#3\n")
	l.CoreDNS(lab.Block("p.", 2, l.Authority(zone), lab.Plugin("transfer", "to * #5:%PORT")))
	l.Knot(5, "p.", "master: us\n    acl: all", "remote:\n  - id: us\n    address: #2@%PORT\nacl:\n  - id: all\n    action: notify")
	l.Client(5).Await("inc._deleg.p. IDELEG +do", "ipv4hint=#3", "/RRSIG/IDELEG")
	zone.Text += lab.WWW
	l.WriteZone(zone)
	l.Client(5).Await("www.p.", lab.Found)
}
