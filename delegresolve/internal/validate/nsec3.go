package validate

import (
	"encoding/hex"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
)

// addNSEC3 ignores what RFC 5155 §8.1 and §8.2 allow it to, so that one set of parameters is left.
func (p *Proof) addNSEC3(set *scrub.RRset, rr *dns.NSEC3) {
	owner, okOwner := dnssec.ParseHash(set.Name)
	next, okNext := dnssec.ParseHash(rr.NextDomain)
	if !okOwner || !okNext || rr.Hash != dns.SHA1 || rr.Flags > dnssec.FlagOptOut || dnsname.Parent(set.Name) != p.Zone {
		return
	}
	if len(p.nsec3) == 0 || rr.Salt == p.nsec3[0].nsec3.Salt && rr.Iterations == p.nsec3[0].nsec3.Iterations {
		p.nsec3 = append(p.nsec3, &link{set: set, types: rr.TypeBitMap, nsec3: rr, owner: owner, nextHash: next})
	}
}

func (p *Proof) findHashed(name string, fits func(*link, dnssec.Hash) bool) (*link, error) {
	params := p.nsec3[0].nsec3
	if int(params.Iterations) > p.Iterations {
		if p.find(p.nsec3, func(*link) bool { return true }) == nil { // RFC 9276 §3.2
			return nil, p.rejected
		}
		return nil, errCostly
	}
	hash, ok := p.hashes[name]
	if !ok {
		if err := p.Budget.SpendHash(); err != nil {
			return nil, err
		}
		salt, _ := hex.DecodeString(params.Salt) // miekg/dns wrote it
		hash = dnssec.HashName(name, salt, params.Iterations)
		if p.hashes == nil {
			p.hashes = map[string]dnssec.Hash{}
		}
		p.hashes[name] = hash
	}
	return p.find(p.nsec3, func(l *link) bool { return fits(l, hash) }), nil
}

// coverHashed proves that name's hash lies strictly inside a span.
func (p *Proof) coverHashed(name string) (optOut bool, err error) {
	l, err := p.findHashed(name, func(l *link, hash dnssec.Hash) bool { return hash.Between(l.owner, l.nextHash) })
	if err == nil && l == nil {
		err = p.missing("%s does not exist", name)
	}
	return l != nil && l.nsec3.Flags&dnssec.FlagOptOut != 0, err
}

// closestEncloser follows RFC 5155 §8.3.
func (p *Proof) closestEncloser(name string) (Denial, error) {
	for nextCloser := name; dnsname.Below(nextCloser, p.Zone); nextCloser = dnsname.Parent(nextCloser) {
		encloser := dnsname.Parent(nextCloser)
		l, err := p.match(encloser)
		if err != nil {
			return Denial{}, err
		}
		if l == nil {
			continue
		}
		if err := p.checkAncestor(l, encloser, name); err != nil {
			return Denial{}, err
		}
		optOut, err := p.coverHashed(nextCloser)
		return Denial{Encloser: encloser, Insecure: optOut}, err
	}
	return Denial{}, p.missing("%s does not exist", name)
}
