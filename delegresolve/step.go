package delegresolve

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/validate"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// validateStep turns one step of a reply from d's servers into an entry.
func (t task) validateStep(d *delegation, r received, step scrub.Step, qtype uint16) (*entry, error) {
	e := &entry{name: step.Name, kind: step.Kind, target: step.Target, ttl: maxPositiveTTL, security: observe.Secure}
	var err error
	if step.Kind.IsNegative() {
		err = t.validateDenial(d, r, step, qtype, e)
	} else {
		err = t.validateData(d, r, step, qtype, e)
	}
	if err != nil {
		return nil, err
	}
	if !t.validates() {
		e.security = observe.Unchecked
	}
	if step.Name == "." && qtype == dns.TypeNS {
		e.glue = r.Additional
	}
	e.expires = t.config.Now().Add(seconds(e.ttl))
	return e, nil
}

func (t task) validateData(d *delegation, r received, step scrub.Step, qtype uint16, e *entry) error {
	for _, set := range step.Sets {
		holder := t.holder(set.Name, set.Type)
		if set.Type == dns.TypeCNAME {
			holder = t.holder(set.Name, qtype) // finding its zone must not need the DS that it stands in for
		}
		if anchor := t.anchorFor(step.Name); t.validates() && anchor.isSecure() && dnsname.Below(anchor.zone, set.Name) {
			return fault.Bogus("the DNAME at %s would hide the trust anchor at %s", set.Name, anchor.zone)
		}
		e.answer, e.ttl = set.AppendTo(e.answer), min(e.ttl, set.TTL)
		if set.Type == dns.TypeRRSIG { // signatures are not signed
			e.security = observe.Insecure
		} else if err := t.validateRRset(d, r, set, holder, e); err != nil {
			return err
		}
	}
	if step.Synthesised != nil {
		e.answer = append(e.answer, step.Synthesised)
	}
	if set := step.Sets[0]; set.Type == dns.TypeDNSKEY && e.security == observe.Secure {
		e.keys = validate.Keys(set.Records)
	}
	return nil
}

// keyringFor is keyringAt for data of a type, at name. A zone's own keys cannot vouch for its DNSKEY
// RRset, so for that it reports true, and returns only what the parent gives.
func (t task) keyringFor(d *delegation, name string, qtype uint16, holder string, signatures []*dns.RRSIG) (ring keyring, isApexKeys bool, err error) {
	if qtype == dns.TypeDNSKEY && name == holder {
		tr, err := t.trustAt(d, holder, signatures)
		if err != nil {
			return ring, false, err
		}
		if tr.zone == name {
			ring, err = t.entryKeys(tr)
			return ring, true, err
		}
	}
	ring, err = t.keyringAt(d, holder, signatures)
	return ring, false, err
}

func (t task) validateRRset(d *delegation, r received, set *scrub.RRset, holder string, e *entry) error {
	ring, isApexKeys, err := t.keyringFor(d, set.Name, set.Type, holder, set.Signatures)
	if err != nil || !ring.isSecure() {
		e.security = observe.Insecure
		if len(set.Signatures) > 0 && set.Signatures[0].Labels < dnssec.SignedLabels(set.Name) {
			e.keepUnverified(r)
		}
		return err
	}
	var sig validate.Signature
	switch {
	case isApexKeys && ring.ds != nil:
		if sig, err = ring.Apex(set, ring.ds); err != nil && ring.Keys != nil && !fault.EndsQuery(err) {
			sig, err = ring.Literal(set)
		}
	case set.Type == dns.TypeDNAME || t.config.Dialect.IsParentSide(set.Type):
		sig, err = ring.Literal(set)
	default:
		sig, err = ring.RRset(set)
	}
	if err != nil {
		return err
	}
	e.ttl, e.signedIn = min(e.ttl, sig.TTL), ring.zone
	e.viaKeyRef = e.viaKeyRef || ring.isForeign() || sig.Key.Owner != ring.zone
	if sig.Encloser == "" {
		return nil
	}
	proof := ring.Proof(r.Authority)
	denial, err := proof.Expansion(set.Name, sig.Encloser)
	e.addProof(proof, denial)
	return err
}

func (e *entry) addProof(proof *validate.Proof, denial validate.Denial) {
	for _, set := range proof.Used {
		if !slices.Contains(e.authority, set.Records[0]) {
			e.authority = set.AppendTo(e.authority)
		}
	}
	e.ttl, e.viaKeyRef = min(e.ttl, proof.TTL), e.viaKeyRef || proof.Foreign
	if denial.Insecure {
		e.security = observe.Insecure
	}
}

func isDenialType(t uint16) bool { return t == dns.TypeNSEC || t == dns.TypeNSEC3 }

func (t task) validateDenial(d *delegation, r received, step scrub.Step, qtype uint16, e *entry) error {
	holder, signatures := t.holder(step.Name, qtype), r.Authority.Signatures(isDenialType)
	var soa *scrub.RRset
	if e.ttl = 0; step.Sets != nil { // without a SOA it is not cached (RFC 2308 §5)
		soa = step.Sets[0]
		e.authority = soa.AppendTo(nil)
		if record, ok := soa.Records[0].(*dns.SOA); ok {
			e.ttl = min(soa.TTL, record.Minttl, maxNegativeTTL)
		}
		// A server that does not know DELEG denies it from the child's side, which proves nothing.
		if soa.Name == step.Name && holder != step.Name && qtype != dns.TypeDS {
			holder, e.security = step.Name, observe.Insecure
		}
		// The SOA names the zone, and spares the search for cuts below it. An anchor below it still counts.
		if dnsname.Within(holder, soa.Name) && dnsname.Within(soa.Name, t.anchorFor(holder).zone) {
			holder, signatures = soa.Name, soa.Signatures
		}
	}
	ring, isApexKeys, err := t.keyringFor(d, step.Name, qtype, holder, signatures)
	switch {
	case err != nil:
		return err
	case !ring.isSecure():
		e.security = observe.Insecure
		e.keepUnverified(r)
		return nil
	case isApexKeys && ring.Keys == nil:
		return fault.New(dns.ExtendedErrorCodeDNSKEYMissing, "%s has no DNSKEY records, although its parent or a trust anchor says that it is signed", step.Name)
	case soa != nil && soa.Name == ring.zone:
		sig, err := ring.Literal(soa)
		if e.ttl = min(e.ttl, sig.TTL); err != nil {
			return err
		}
	case soa != nil:
		return fault.Bogus("the denial of %s has the SOA of %s, but the signed zone is %s", step.Name, soa.Name, ring.zone)
	}
	proof := ring.Proof(r.Authority)
	if step.Kind == scrub.NoName {
		e.denial, err = proof.NoName(step.Name)
	} else {
		e.denial, err = proof.NoData(step.Name, qtype)
	}
	e.signedIn, e.viaKeyRef = ring.zone, ring.isForeign()
	if e.addProof(proof, e.denial); e.denial.Encloser == "" && e.denial.Insecure {
		e.keepUnverified(r)
	}
	return err
}

// keepUnverified passes a proof on to clients that validate for themselves.
func (e *entry) keepUnverified(r received) {
	for _, set := range r.Authority {
		if isDenialType(set.Type) && len(set.Records) > 0 && !slices.Contains(e.authority, set.Records[0]) {
			e.authority = set.AppendTo(e.authority)
		}
	}
}
