package validate

import (
	"errors"
	"math"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// A Denial is what a proof showed about a name.
type Denial struct {
	// Encloser is the name itself if it exists, or else its closest provable encloser. It is "" if
	// the proof does not tell.
	Encloser string
	// Insecure means opt-out (RFC 5155 §9.2), or too many iterations (RFC 9276 §3.2).
	Insecure bool
	// IsCut means that the name is a delegation, seen from the parent (delext §6.4).
	IsCut bool
	// HasDELEG means that the cut has a delegation type.
	HasDELEG bool
	// NoName is a compact denial's word that the name does not exist (RFC 9824 §2).
	NoName bool
}

// A Proof is the NSEC and NSEC3 records of one reply. Each is verified when it is first relied on.
type Proof struct {
	*Validator
	// Used holds the RRsets that were relied on, and TTL the lowest of their TTLs.
	Used scrub.Section
	TTL  uint32
	// Foreign is set if one of them was signed from outside the zone.
	Foreign bool

	nsec, nsec3 []*link
	hashes      map[string]dnssec.Hash
	rejected    error // why the first unusable record was
}

type link struct {
	set             *scrub.RRset
	types           []uint16
	next            string
	nsec3           *dns.NSEC3
	owner, nextHash dnssec.Hash
	checked, valid  bool
}

// Proof collects the records in an authority section.
func (v *Validator) Proof(authority scrub.Section) *Proof {
	p := &Proof{Validator: v, TTL: math.MaxInt32}
	for _, set := range authority {
		if !dnsname.Within(set.Name, v.Zone) {
			continue
		}
		for _, rr := range set.Records[:min(len(set.Records), 2)] {
			// Parent and child each have an NSEC at a cut, and those are signed apart (RFC 4035 §5.3.2).
			alone := func() *scrub.RRset {
				return &scrub.RRset{Name: set.Name, Type: set.Type, TTL: set.TTL, Records: []dns.RR{rr}, Signatures: set.Signatures}
			}
			switch rr := rr.(type) {
			case *dns.NSEC:
				p.nsec = append(p.nsec, &link{set: alone(), types: rr.TypeBitMap, next: dnsname.Lower(rr.NextDomain)})
			case *dns.NSEC3:
				p.addNSEC3(alone(), rr)
			}
		}
	}
	return p
}

// IsBeyondLegacy reports whether the proof has more records than any server puts in a referral
// (RFC 4035 §3.1.4, RFC 5155 §7.2.7).
func (p *Proof) IsBeyondLegacy() bool { return len(p.nsec) > 1 || len(p.nsec3) > 2 }

// find returns the first record that fits and verifies.
func (p *Proof) find(links []*link, fits func(*link) bool) *link {
	for _, l := range links {
		if !fits(l) {
			continue
		}
		if !l.checked {
			sig, err := p.Literal(l.set)
			if l.checked, l.valid = true, err == nil; l.valid {
				p.Used, p.TTL = append(p.Used, l.set), min(p.TTL, sig.TTL)
				p.Foreign = p.Foreign || sig.Key.Owner != p.Zone
			}
			p.reject(err)
		}
		if l.valid {
			return l
		}
	}
	return nil
}

func (p *Proof) reject(err error) {
	if p.rejected == nil || fault.EndsQuery(err) {
		p.rejected = err
	}
}

func (p *Proof) missing(format string, args ...any) error {
	if p.rejected != nil {
		return p.rejected
	}
	return fault.New(dns.ExtendedErrorCodeNSECMissing, "no NSEC or NSEC3 proves that "+format, args...)
}

func (l *link) has(t uint16) bool { return slices.Contains(l.types, t) }

func (p *Proof) hasDELEG(l *link) bool {
	return slices.ContainsFunc(l.types, p.Dialect.IsDelegationType)
}

func (p *Proof) isCut(l *link) bool {
	return !l.has(dns.TypeSOA) && (l.has(dns.TypeNS) || p.hasDELEG(l))
}

// beyondCut is the fault of a denial from the parent's side of the cut at owner (delext §6.3).
func (p *Proof) beyondCut(l *link, owner, name string) error {
	if p.hasDELEG(l) {
		return fault.Hiding(observe.DELEG, fault.Bogus("the denial of %s comes from above the DELEG cut at %s: was DE stripped, or does the server not know DELEG?", name, owner))
	}
	return fault.Bogus("the denial of %s comes from above the cut at %s", name, owner)
}

// checkAncestor refuses a record that can say nothing of the names below its owner (RFC 6840 §4.1).
func (p *Proof) checkAncestor(l *link, owner, name string) error {
	switch {
	case p.isCut(l):
		return p.beyondCut(l, owner, name)
	case l.has(dns.TypeDNAME):
		return fault.Bogus("the denial of %s comes from above the DNAME at %s", name, owner)
	}
	return nil
}

// checkTypes wants a bitmap without qtype or CNAME, from the right side of a cut (RFC 6840 §4.3, §4.4).
func (p *Proof) checkTypes(l *link, name string, qtype uint16) error {
	contradicts := func(t uint16) bool {
		return t != dns.TypeNSEC && t != dns.TypeRRSIG && t != dns.TypeNXNAME && (t == qtype || t == dns.TypeCNAME || qtype == dns.TypeANY)
	}
	switch {
	case p.isCut(l) && !p.Dialect.IsParentSide(qtype):
		return p.beyondCut(l, name, name)
	case slices.ContainsFunc(l.types, contradicts):
		return fault.Bogus("the denial of %s %s lists that type, or CNAME", name, p.Dialect.TypeName(qtype))
	case qtype == dns.TypeDS && l.has(dns.TypeSOA) && name != ".":
		return fault.Bogus("the denial of %s DS comes from the child zone", name)
	}
	return nil
}

// errCostly stands for a proof that is not worth checking, and so is insecure.
var errCostly = errors.New("too many NSEC3 iterations")

func settle(d Denial, err error) (Denial, error) {
	if errors.Is(err, errCostly) {
		return Denial{Insecure: true}, nil
	}
	return d, err
}

// match returns the record at name, or nil.
func (p *Proof) match(name string) (*link, error) {
	if len(p.nsec3) > 0 {
		return p.findHashed(name, func(l *link, hash dnssec.Hash) bool { return l.owner == hash })
	}
	return p.find(p.nsec, func(l *link) bool { return l.set.Name == name }), nil
}

// absent proves that name does not exist, and finds its closest encloser. Under NSEC it may instead
// find that name is an empty non-terminal.
func (p *Proof) absent(name string) (Denial, error) {
	if len(p.nsec3) > 0 {
		return p.closestEncloser(name)
	}
	l := p.find(p.nsec, func(l *link) bool {
		return dnsname.Compare(l.set.Name, name) < 0 && (dnsname.Compare(name, l.next) < 0 || l.next == p.Zone)
	})
	if l == nil {
		return Denial{}, p.missing("%s does not exist", name)
	}
	if dnsname.Below(name, l.set.Name) {
		if err := p.checkAncestor(l, l.set.Name, name); err != nil {
			return Denial{}, err
		}
	}
	before, after := dnsname.CommonAncestor(name, l.set.Name), dnsname.CommonAncestor(name, l.next)
	if len(after) > len(before) {
		return Denial{Encloser: after}, nil
	}
	return Denial{Encloser: before}, nil
}

// NoName checks an NXDOMAIN (RFC 4035 §5.4, RFC 5155 §8.4).
func (p *Proof) NoName(name string) (Denial, error) { return settle(p.noName(name)) }

func (p *Proof) noName(name string) (Denial, error) {
	l, err := p.match(name)
	switch {
	case err != nil:
		return Denial{}, err
	case l != nil && l.has(dns.TypeNXNAME):
		return Denial{NoName: true}, nil
	case l != nil:
		return Denial{}, fault.Bogus("the denial of %s shows that it exists", name)
	}
	d, err := p.absent(name)
	if err != nil {
		return d, err
	}
	if d.Encloser == name {
		return d, fault.Bogus("the denial of %s shows that names exist below it", name)
	}
	wildcard := dnsname.Join("*", d.Encloser)
	if len(p.nsec3) > 0 {
		_, err = p.coverHashed(wildcard)
		return d, err
	}
	other, err := p.absent(wildcard)
	if err == nil && other.Encloser == wildcard {
		err = fault.Bogus("the denial of %s shows that %s exists", name, wildcard)
	}
	return d, err
}

// NoData checks a NODATA (RFC 4035 §5.4, RFC 5155 §8.5 to §8.7).
func (p *Proof) NoData(name string, qtype uint16) (Denial, error) {
	return settle(p.noData(name, qtype))
}

func (p *Proof) noData(name string, qtype uint16) (Denial, error) {
	l, err := p.match(name)
	switch {
	case err != nil:
		return Denial{}, err
	case l != nil && l.has(dns.TypeNXNAME):
		return Denial{NoName: true}, nil
	case l != nil:
		return Denial{Encloser: name, IsCut: p.isCut(l), HasDELEG: p.hasDELEG(l)}, p.checkTypes(l, name, qtype)
	}
	d, err := p.absent(name)
	if err != nil || d.Encloser == name {
		return d, err
	}
	wildcard := dnsname.Join("*", d.Encloser)
	switch l, err = p.match(wildcard); {
	case err != nil:
		return d, err
	case l != nil:
		return d, p.checkTypes(l, wildcard, qtype)
	case d.Insecure: // an unsigned cut, or an empty non-terminal above one (RFC 5155 §7.1)
		return d, nil
	}
	if other, err := p.absent(wildcard); err == nil && other.Encloser == wildcard {
		return d, nil
	}
	return d, p.missing("%s has no %s records", name, p.Dialect.TypeName(qtype))
}

// Expansion checks that the wildcard below encloser was the one for name (RFC 4035 §5.3.4, RFC 5155 §8.8).
func (p *Proof) Expansion(name, encloser string) (Denial, error) {
	if len(p.nsec3) > 0 {
		optOut, err := p.coverHashed(dnsname.Toward(name, encloser))
		return settle(Denial{Encloser: encloser, Insecure: optOut}, err)
	}
	d, err := p.absent(name)
	if err == nil && d.Encloser != encloser {
		err = fault.Bogus("%s was made from the wildcard below %s, although %s exists", name, encloser, d.Encloser)
	}
	return d, err
}

// Referral checks that the delegation types in a referral are those in the cut's bitmap (delext §6.2).
func (p *Proof) Referral(cut string, delegationTypes []uint16) error {
	l, err := p.match(cut)
	if err == nil && l == nil {
		var d Denial
		// Only a cut with nothing but NS can be opted out (delext §6.4).
		if d, err = p.absent(cut); err != nil || !d.Insecure || len(delegationTypes) > 0 {
			err = p.missing("the referral to %s is complete, as the ADT flag of %s promises", cut, p.Zone)
		}
	}
	if _, err = settle(Denial{}, err); err != nil || l == nil {
		return err
	}
	listed := slices.DeleteFunc(slices.Clone(l.types), func(t uint16) bool { return !p.Dialect.IsDelegationType(t) })
	if !p.isCut(l) || !slices.Equal(listed, slices.Sorted(slices.Values(delegationTypes))) {
		return fault.Bogus("the referral to %s does not match its type bitmap: was DELEG or DE stripped?", cut)
	}
	return nil
}

// Mentions reports whether an NSEC record shows that some name exists at or below name.
func (p *Proof) Mentions(name string) bool {
	return p.find(p.nsec, func(l *link) bool { return dnsname.Within(l.set.Name, name) || dnsname.Within(l.next, name) }) != nil
}
