package delegresolve

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
)

const (
	staleTTL = 30 // RFC 8767 §4
	localTTL = 3600
)

// answerLocally reports false if the question is one to resolve.
func (r *Resolver) answerLocally(m *dns.Msg, k key) bool {
	switch t := k.qtype; {
	case m.Opcode != dns.OpcodeQuery:
		m.Rcode = dns.RcodeNotImplemented
	case m.Question[0].Qclass != dns.ClassINET, t == dns.TypeAXFR, t == dns.TypeIXFR:
		m.Rcode = dns.RcodeRefused
	case t == dns.TypeNXNAME: // RFC 9824 §3.5
		m.Rcode = dns.RcodeFormatError
	case t == anyType, t == dns.TypeOPT, t > dns.TypeNXNAME && t < dns.TypeANY:
		m.Rcode = dns.RcodeNotImplemented
	case !dnsname.Within(k.name, resolverName):
		return false
	case k.name == resolverName && t == dns.TypeRESINFO: // RFC 9606, deleg §6.1
		info := &dns.RESINFO{Hdr: dns.RR_Header{Name: m.Question[0].Name, Rrtype: t, Class: dns.ClassINET, Ttl: localTTL}, Txt: []string{"deleg"}}
		if !r.config.NoMinimise {
			info.Txt = append(info.Txt, "qnamemin")
		}
		m.Authoritative, m.Answer = true, []dns.RR{info}
	default: // what an upstream says of itself must not pass for ours (RFC 9462 §6.4)
		m.Authoritative = true
	}
	return true
}

func writeFailure(m *dns.Msg, err error) observe.Security {
	f := fault.Of(err)
	m.Rcode = dns.RcodeServerFailure
	reply.AddError(m, f.Code, f.Text)
	if fault.IsBogus(f) {
		return observe.Bogus
	}
	return ""
}

// remaining rounds up, so that a fresh entry shows its whole TTL.
func remaining(e *entry, now time.Time) uint32 {
	return min(e.ttl, uint32(max(0, math.Ceil(e.expires.Sub(now).Seconds()))))
}

// writeAnswer returns the security of the chain as a whole.
func (r *Resolver) writeAnswer(m, query *dns.Msg, chain []*entry, isStale bool) observe.Security {
	now, do, asked := r.config.Now(), reply.DO(query), query.Question[0]
	security := observe.Secure
	for i, e := range chain {
		ttl := remaining(e, now)
		if isStale && ttl == 0 {
			ttl = staleTTL
		}
		if e.security != observe.Secure {
			security = e.security
		}
		add := func(section, records []dns.RR, wanted uint16) []dns.RR {
			earlier := section
			for _, rr := range records {
				t := rr.Header().Rrtype
				isHidden := !do && t != wanted && (t == dns.TypeRRSIG || isDenialType(t)) // RFC 4035 §3.2.1
				if isHidden || i > 0 && slices.ContainsFunc(earlier, func(other dns.RR) bool { return dns.IsDuplicate(rr, other) }) {
					continue
				}
				rr = dns.Copy(rr)
				if rr.Header().Ttl = ttl; strings.EqualFold(rr.Header().Name, asked.Name) {
					rr.Header().Name = asked.Name
				}
				section = append(section, rr)
			}
			return section
		}
		m.Answer, m.Ns = add(m.Answer, e.answer, asked.Qtype), add(m.Ns, e.authority, dns.TypeNone)
	}
	switch end := last(chain); {
	case end.kind == scrub.NoName, end.denial.NoName && !do: // RFC 9824 §5
		m.Rcode = dns.RcodeNameError
	case end.kind == scrub.Overflow:
		m.Rcode = dns.RcodeYXDomain
	}
	switch {
	case isStale && m.Rcode == dns.RcodeNameError:
		reply.AddError(m, dns.ExtendedErrorCodeStaleNXDOMAINAnswer, "")
	case isStale:
		reply.AddError(m, dns.ExtendedErrorCodeStaleAnswer, "")
	default: // a stale answer's signatures may have run out
		m.AuthenticatedData = security == observe.Secure && (do || query.AuthenticatedData) // RFC 6840 §5.8
	}
	return security
}
