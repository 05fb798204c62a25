package idelegauth

import (
	"cmp"
	"iter"
	"net/http"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/answer"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/rdap"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
)

// A Request is a query for a name within the zone.
type Request struct {
	Msg *dns.Msg
	// Limit is the size that the reply may have; 0 means that of any message.
	Limit int
	// SOA gives the backend's SOA record, or nil. Only an overlay needs it.
	SOA func() *dns.SOA
}

// Answer returns the reply, or nil if the query is the backend's to answer. A zone that is not
// ready answers SERVFAIL.
func (z *Zone) Answer(r Request) *dns.Msg {
	name, qtype := dnsname.Lower(r.Msg.Question[0].Name), r.Msg.Question[0].Qtype
	snapshot := z.snapshot.Load()
	switch {
	case snapshot == nil:
		m := reply.New(r.Msg)
		m.Rcode = dns.RcodeServerFailure
		reply.AddError(m, dns.ExtendedErrorCodeNotReady, "zone "+z.Origin()+" is not loaded")
		return m
	case z.role == mirror && !z.isBehind.Load() && !snapshot.Touches(name, qtype), z.role == overlay && !snapshot.Holds(name, qtype):
		return nil
	}
	return z.finish(r, reply.New(r.Msg), snapshot, name)
}

// Amend corrects a backend's reply for what an overlay adds: an alias that leads into a cut, and a
// name that exists only in the overlay. It returns nil if the reply is right as it is.
func (z *Zone) Amend(r Request, backend *dns.Msg) *dns.Msg {
	snapshot := z.snapshot.Load()
	name, qtype := dnsname.Lower(r.Msg.Question[0].Name), r.Msg.Question[0].Qtype
	var chain []dns.RR
	for step := 0; snapshot != nil && step < zone.MaxChain && dnsname.Within(name, z.Origin()); step++ {
		_, kind := snapshot.Locate(name)
		alias := slices.IndexFunc(backend.Answer, func(rr dns.RR) bool {
			return rr.Header().Rrtype == dns.TypeCNAME && dnsname.Lower(rr.Header().Name) == name
		})
		if snapshot.Holds(name, qtype) || alias < 0 && kind == zone.Exact && backend.Rcode == dns.RcodeNameError {
			m := reply.New(r.Msg)
			m.Answer = chain
			return z.finish(r, m, snapshot, name)
		}
		if alias < 0 || qtype == dns.TypeCNAME || qtype == dns.TypeANY {
			break
		}
		cname, ok := backend.Answer[alias].(*dns.CNAME)
		if !ok {
			break
		}
		if alias > 0 && backend.Answer[alias-1].Header().Rrtype == dns.TypeDNAME {
			chain = append(chain, backend.Answer[alias-1])
		}
		chain, name = append(chain, cname), dnsname.Lower(cname.Target)
	}
	return nil
}

func (z *Zone) finish(r Request, m *dns.Msg, snapshot *answer.Snapshot, name string) *dns.Msg {
	outcome := snapshot.Answer(m, name, r.Msg.Question[0].Qtype)
	if outcome.TurnedAway != "" {
		z.config.Observer.TurnedAway(z.Origin(), outcome.TurnedAway)
	}
	if outcome.Negative && z.role == overlay {
		if soa := r.SOA(); soa != nil {
			negative := *soa
			negative.Hdr.Ttl = min(soa.Hdr.Ttl, soa.Minttl)
			m.Ns = append(m.Ns, &negative)
		}
	}
	reply.Fit(m, cmp.Or(r.Limit, dns.MaxMsgSize), outcome.Optional)
	return m
}

// Cut reports whether name, which is within the zone, lies at or below one of its cuts. If so, it
// returns the cut, and whether that has NS records.
func (z *Zone) Cut(name string) (cut string, hasNS, ok bool) {
	snapshot := z.snapshot.Load()
	if snapshot == nil {
		return "", false, false
	}
	n, _ := snapshot.Locate(name)
	return n.Name(), n.Has(zone.NSCut), n.IsCut()
}

// Records returns one version of the zone, with the SOA first unless it is an overlay. It returns
// nil if the zone is not ready.
func (z *Zone) Records() iter.Seq[dns.RR] {
	snapshot := z.snapshot.Load()
	if snapshot == nil {
		return nil
	}
	return func(yield func(dns.RR) bool) {
		for r := range snapshot.Records(false) {
			if !yield(r.RR()) {
				return
			}
		}
	}
}

// RDAP serves /domain/NAME and /help from the current versions of the zones that zones returns.
func RDAP(zones func() []*Zone) http.Handler {
	return rdap.Handler(func() (loaded []*zone.Data, complete bool) {
		all := zones()
		for _, z := range all {
			if snapshot := z.snapshot.Load(); snapshot != nil {
				loaded = append(loaded, snapshot.Data)
			}
		}
		return loaded, len(loaded) == len(all)
	})
}
