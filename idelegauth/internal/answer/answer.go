package answer

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
)

// An Outcome is what Answer has to say beside the reply.
type Outcome struct {
	Optional   int    // records at the end of the additional section that truncation may drop
	Negative   bool   // the reply is NXDOMAIN or NODATA
	TurnedAway string // the DELEG-only cut that an unaware client ran into
}

type response struct {
	*Snapshot
	Outcome
	msg          *dns.Msg
	edns, do, de bool
}

// Answer fills m, a reply from reply.New, for a canonical name within the zone.
func (s *Snapshot) Answer(m *dns.Msg, name string, qtype uint16) Outcome {
	r := response{Snapshot: s, msg: m}
	if opt := m.IsEdns0(); opt != nil {
		r.edns, r.do, r.de = true, opt.Do() && s.Signed(), opt.Hdr.Ttl&deleg.FlagDE != 0
	}
	m.Authoritative = true
	r.chase(name, func(name string) string {
		if next := r.step(name, qtype); next == "" || !s.isPartial || dnsname.Within(next, s.Origin) && s.Holds(next, qtype) {
			return next
		}
		return "" // the client asks for the target, and the backend answers
	})
	return r.Outcome
}

// chase calls step for name and for each in-zone name that it leads to, once.
func (r *response) chase(name string, step func(name string) (next string)) {
	seen := make([]string, 0, zone.MaxChain)
	for name != "" && len(seen) < zone.MaxChain && dnsname.Within(name, r.Origin) && !slices.Contains(seen, name) {
		seen = append(seen, name)
		name = step(name)
	}
}

// step is RFC 1034 §4.3.2, step 3, for one name. It returns the name to go on with, if any.
func (r *response) step(name string, qtype uint16) string {
	n, kind := r.Locate(name)
	switch {
	case kind == zone.BelowCut, kind == zone.Exact && n.Has(zone.Cut):
		r.atCut(n, name, qtype)
	case kind == zone.Missing:
		r.negative(dns.RcodeNameError)
		r.proveMissing(name, n)
	case kind == zone.BelowDNAME:
		target := r.addDNAME(&r.msg.Answer, name, n)
		if target == "" {
			r.msg.Rcode = dns.RcodeYXDomain // RFC 6672 §2.2
		}
		if qtype != dns.TypeCNAME {
			return target
		}
	case n.Has(zone.CNAME) && !livesBesideCNAME(qtype):
		r.addMatch(&r.msg.Answer, name, n, dns.TypeCNAME)
		return n.Target(dns.TypeCNAME)
	default:
		r.atNode(n, name, qtype)
	}
	return ""
}

func livesBesideCNAME(qtype uint16) bool {
	return qtype == dns.TypeCNAME || qtype == dns.TypeANY || qtype == dns.TypeRRSIG || qtype == dns.TypeNSEC
}

// atNode answers from n, which is name's own node or its wildcard.
func (r *response) atNode(n zone.Node, name string, qtype uint16) {
	before := len(r.msg.Answer)
	for t := range n.Types() {
		switch {
		case !n.IsAuthoritative(t) || t == dns.TypeNSEC3:
		case t == qtype, qtype == dns.TypeANY && (r.do || t != dns.TypeNSEC):
			r.addMatch(&r.msg.Answer, name, n, t)
		case qtype == dns.TypeRRSIG:
			r.msg.Answer = r.appendSet(r.msg.Answer, name, n.Signatures(t))
		}
	}
	if len(r.msg.Answer) == before {
		r.negative(dns.RcodeSuccess)
		r.proveNoData(name, n)
	}
	r.addTargetAddresses(r.msg.Answer[before:])
}

// atCut decides between the parent's own data, a referral, and the view of an unaware client.
func (r *response) atCut(cut zone.Node, name string, qtype uint16) {
	isAtCut := name == cut.Name()
	switch {
	case isAtCut && (qtype == dns.TypeDS || r.de && r.Dialect.IsDelegationType(qtype)): // delext §4.2
		r.atNode(cut, name, qtype)
	case r.de && cut.Has(zone.DELEGCut):
		r.referByDELEG(cut)
	case cut.Has(zone.NSCut):
		r.referByNS(cut)
	default: // deleg §5.2.2.1
		if isAtCut {
			r.atNode(cut, name, qtype)
		} else {
			r.negative(dns.RcodeNameError)
			r.proveMissing(name, cut)
		}
		if r.Negative {
			r.TurnedAway = cut.Name()
			reply.AddError(r.msg, deleg.ExtendedErrorNewDelegationOnly, "")
		}
	}
}

// negative adds the SOA, with the TTL of RFC 2308 §3.
func (r *response) negative(rcode int) {
	r.msg.Rcode, r.Negative = rcode, true
	before := len(r.msg.Ns)
	r.add(&r.msg.Ns, r.Origin, r.Apex(), dns.TypeSOA)
	for _, rr := range r.msg.Ns[before:] {
		rr.Header().Ttl = r.negativeTTL
	}
}

// addDNAME also adds the synthesised CNAME (RFC 6672 §3.1), and returns its target.
func (r *response) addDNAME(section *[]dns.RR, name string, n zone.Node) string {
	isRepeat := slices.ContainsFunc(*section, func(rr dns.RR) bool {
		return rr.Header().Rrtype == dns.TypeDNAME && rr.Header().Name == n.Name()
	})
	if !isRepeat {
		r.add(section, n.Name(), n, dns.TypeDNAME)
	}
	target := zone.Redirect(name, n, zone.BelowDNAME)
	if target != "" {
		header := dns.RR_Header{Name: name, Rrtype: dns.TypeCNAME, Class: dns.ClassINET, Ttl: n.RRset(dns.TypeDNAME).First().TTL}
		*section = append(*section, &dns.CNAME{Hdr: header, Target: target})
	}
	return target
}

// addMatch is add for a node that may be name's wildcard.
func (r *response) addMatch(section *[]dns.RR, name string, n zone.Node, t uint16) {
	r.add(section, name, n, t)
	if name != n.Name() {
		r.proveExpansion(name, n)
	}
}

// add appends an RRset, and its signatures if they were asked for.
func (r *response) add(section *[]dns.RR, owner string, n zone.Node, t uint16) {
	*section = r.appendSet(*section, owner, n.RRset(t))
	if r.do && n.IsAuthoritative(t) {
		*section = r.appendSet(*section, owner, n.Signatures(t))
	}
}

// addTargetAddresses does the additional section processing of RFC 1035 §3.3 and RFC 2782.
func (r *response) addTargetAddresses(answer []dns.RR) {
	var done []zone.Node
	for _, rr := range answer {
		var target string
		switch rr := rr.(type) {
		case *dns.NS:
			target = rr.Ns
		case *dns.MX:
			target = rr.Mx
		case *dns.SRV:
			target = rr.Target
		default:
			continue
		}
		n, ok := r.Find(dnsname.Lower(target))
		if ok && !slices.Contains(done, n) && (n.IsAuthoritative(dns.TypeA) || rr.Header().Rrtype == dns.TypeNS && isGlue(n)) {
			r.Optional += r.addAddresses(n)
			done = append(done, n)
		}
	}
}

func isGlue(n zone.Node) bool { return n.Occluder().Has(zone.NSCut) }

// addAddresses returns the number of records added.
func (r *response) addAddresses(n zone.Node) int {
	before := len(r.msg.Extra)
	r.add(&r.msg.Extra, n.Name(), n, dns.TypeA)
	r.add(&r.msg.Extra, n.Name(), n, dns.TypeAAAA)
	return len(r.msg.Extra) - before
}
