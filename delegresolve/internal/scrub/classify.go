package scrub

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// Kind is what a reply says about one name.
type Kind uint8

const (
	// Data is the records that were asked for.
	Data Kind = iota
	// Alias is a CNAME, or a DNAME and the CNAME made from it.
	Alias
	// NoData means that the name exists without that type.
	NoData
	// NoName means that the name does not exist.
	NoName
	// Overflow is a DNAME that makes the name too long (RFC 6672 §2.2).
	Overflow
)

// IsNegative reports whether k is NoData or NoName.
func (k Kind) IsNegative() bool { return k == NoData || k == NoName }

// A Step is one name of a chain of aliases.
type Step struct {
	Name        string
	Kind        Kind
	Sets        Section    // to be validated; for a denial, its SOA if there is one
	Synthesised *dns.CNAME // from a DNAME; the server's own is ignored
	Target      string
}

// maxSteps bounds the chain taken from one reply.
const maxSteps = 16

// Chain follows name through the section for as long as that has something to say.
func (s Section) Chain(name string, qtype uint16) []Step {
	var chain []Step
	for len(chain) < maxSteps && !slices.ContainsFunc(chain, func(step Step) bool { return step.Name == name }) {
		step, ok := s.step(name, qtype)
		if !ok {
			break
		}
		if chain = append(chain, step); step.Kind != Alias {
			break
		}
		name = step.Target
	}
	return chain
}

func (s Section) step(name string, qtype uint16) (Step, bool) {
	step := Step{Name: name}
	for _, set := range s {
		if set.Type == dns.TypeDNAME && len(set.Records) == 1 && dnsname.Below(name, set.Name) {
			return substitute(name, qtype, set)
		}
		switch {
		case set.Name != name:
		case qtype == dns.TypeRRSIG && len(set.Signatures) > 0:
			step.Sets = append(step.Sets, &RRset{Name: name, Type: qtype, TTL: TTL(set.Signatures[0]), Signatures: set.Signatures})
		case len(set.Records) > 0 && (set.Type == qtype || qtype == dns.TypeANY):
			step.Sets = append(step.Sets, set)
		}
	}
	if set := s.Find(name, dns.TypeCNAME); set != nil && step.Sets == nil {
		if cname, ok := set.Records[0].(*dns.CNAME); ok {
			first := *set
			first.Records = set.Records[:1] // RFC 2181 §10.1
			step.Kind, step.Sets, step.Target = Alias, Section{&first}, dnsname.Lower(cname.Target)
		}
	}
	return step, step.Sets != nil
}

func substitute(name string, qtype uint16, set *RRset) (Step, bool) {
	dname, ok := set.Records[0].(*dns.DNAME)
	if !ok {
		return Step{}, false
	}
	step := Step{Name: name, Kind: Overflow, Sets: Section{set}}
	if target, fits := dnsname.Substitute(name, set.Name, dnsname.Lower(dname.Target)); fits {
		step.Kind, step.Target = Alias, target
		step.Synthesised = &dns.CNAME{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeCNAME, Class: dns.ClassINET}, Target: target}
		if qtype == dns.TypeCNAME {
			step.Kind = Data
		}
	}
	return step, true
}

// SOA returns the record of the closest zone that holds name, or nil.
func (r *Reply) SOA(name string) *RRset {
	var closest *RRset
	for _, set := range r.Authority {
		if set.Type == dns.TypeSOA && len(set.Records) > 0 && dnsname.Within(name, set.Name) && (closest == nil || len(set.Name) > len(closest.Name)) {
			closest = set
		}
	}
	return closest
}

// Referral returns the cut below zone that the reply sends name to, or "". Delegation types make a
// referral whatever else is there (delext §5.2).
func (r *Reply) Referral(zone, name string, dialect deleg.Dialect) string {
	if _, answered := r.Answer.step(name, dns.TypeANY); answered || r.Rcode != dns.RcodeSuccess {
		return ""
	}
	cut := ""
	for _, set := range r.Authority {
		isCut := dialect.IsDelegationType(set.Type) || set.Type == dns.TypeNS && r.SOA(name) == nil // RFC 2308 §2.2
		if isCut && len(set.Records) > 0 && dnsname.Below(set.Name, zone) && dnsname.Within(name, set.Name) && (cut == "" || len(set.Name) < len(cut)) {
			cut = set.Name
		}
	}
	return cut
}

// Steps reads a reply that is no referral. It returns nothing if the reply is lame. A denial at the
// end of a chain counts only with its zone's SOA; otherwise the target is to be looked up afresh.
func (r *Reply) Steps(name string, qtype uint16, trustEmpty bool) []Step {
	chain := r.Answer.Chain(name, qtype)
	if n := len(chain); n > 0 {
		name = chain[n-1].Target
		if _, loops := r.Answer.step(name, qtype); chain[n-1].Kind != Alias || loops || r.SOA(name) == nil {
			return chain
		}
	}
	denial := Step{Name: name, Kind: NoData}
	if soa := r.SOA(name); soa != nil {
		denial.Sets = Section{soa}
	}
	switch {
	case r.Rcode == dns.RcodeNameError:
		denial.Kind = NoName
	case r.Rcode != dns.RcodeSuccess, denial.Sets == nil && !r.Authoritative && !trustEmpty:
		return chain
	}
	return append(chain, denial)
}
