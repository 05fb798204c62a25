package answer

import (
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// referByDELEG sends no NS, glue or IDELEG (delext §4.1).
func (r *response) referByDELEG(cut zone.Node) {
	for t := range cut.Types() {
		if r.Dialect.IsDelegationType(t) {
			r.add(&r.msg.Ns, cut.Name(), cut, t)
		}
	}
	r.secureReferral(cut)
}

func (r *response) referByNS(cut zone.Node) {
	before := len(r.msg.Ns)
	r.add(&r.msg.Ns, cut.Name(), cut, dns.TypeNS)
	r.addGlue(cut, r.msg.Ns[before:])
	r.secureReferral(cut)
	if point, ok := deleg.Point(cut.Name(), r.Origin); ok && r.withIDELEG && r.edns {
		r.chase(point, r.addIDELEG)
	}
}

// secureReferral adds the DS RRset or its denial (RFC 4035 §3.1.4). An aware client gets the cut's
// type bitmap even beside a DS, to check that no delegation type was stripped (delext §6.2).
func (r *response) secureReferral(cut zone.Node) {
	r.msg.Authoritative = len(r.msg.Answer) > 0 // AA speaks of the first name in the answer
	if !r.do {
		return
	}
	r.add(&r.msg.Ns, cut.Name(), cut, dns.TypeDS)
	if r.de || cut.RRset(dns.TypeDS).Len() == 0 {
		r.proveNoData(cut.Name(), cut)
	}
}

// addGlue puts in-domain glue first, since only the rest may be dropped (RFC 9471 §3).
func (r *response) addGlue(cut zone.Node, servers []dns.RR) {
	others := make([]zone.Node, 0, 16)
	for _, rr := range servers {
		ns, ok := rr.(*dns.NS)
		if !ok {
			continue
		}
		switch n, ok := r.Find(dnsname.Lower(ns.Ns)); {
		case !ok:
		case n.Occluder() == cut:
			r.addAddresses(n)
		case isGlue(n) || n.IsAuthoritative(dns.TypeA):
			others = append(others, n)
		}
	}
	for _, n := range others {
		r.Optional += r.addAddresses(n)
	}
}

// addIDELEG puts into the authority section what a query for IDELEG at name would be answered with
// (ideleg, "Authoritative name server support"). It returns the name to go on with, if any.
func (r *response) addIDELEG(name string) string {
	n, kind := r.Locate(name)
	switch {
	case n.Has(zone.Cut):
	case kind == zone.Missing:
		r.proveMissing(name, n)
	case kind == zone.BelowDNAME:
		return r.addDNAME(&r.msg.Ns, name, n)
	case kind == zone.Wildcard && !n.Has(zone.UnderDeleg) && dnsname.Within(name, deleg.Root(r.Origin)):
		// A wildcard at the apex is no delegation. The proof shows that there is no _deleg.
		r.proveNoData(name, n)
	case n.Has(zone.CNAME):
		r.addMatch(&r.msg.Ns, name, n, dns.TypeCNAME)
		return n.Target(dns.TypeCNAME)
	case n.Services().Len() == 0:
		r.proveNoData(name, n)
	default:
		r.addMatch(&r.msg.Ns, name, n, deleg.TypeIDELEG)
		r.add(&r.msg.Ns, name, n, dns.TypeSVCB)
	}
	return ""
}
