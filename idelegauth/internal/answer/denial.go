package answer

import (
	"encoding/hex"
	"slices"
	"sort"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
)

// denial is a zone's NSEC or NSEC3 chain.
type denial struct {
	nsec  *zone.Order // nil under NSEC3
	nsec3 []hashedNode
	// matching gives the NSEC3 of each cut that has one, so that a referral needs no hash and no search.
	matching   zone.Links
	salt       []byte
	iterations uint16
}

type hashedNode struct {
	hash dnssec.Hash
	node zone.Node
}

func newDenial(data *zone.Data) denial {
	if !data.Signed() {
		return denial{}
	}
	for r := range data.Apex().RRset(dns.TypeNSEC3PARAM).All() {
		if param, ok := r.RR().(*dns.NSEC3PARAM); ok && param.Hash == dns.SHA1 && param.Flags == 0 { // RFC 5155 §4.1.2
			return newNSEC3Denial(data, param)
		}
	}
	return denial{nsec: data.Order(func(n zone.Node) bool { return !n.Has(zone.Occluded) && n.RRset(dns.TypeNSEC).Len() > 0 })}
}

func newNSEC3Denial(data *zone.Data, param *dns.NSEC3PARAM) denial {
	d := denial{iterations: param.Iterations}
	d.salt, _ = hex.DecodeString(param.Salt)
	for n := range data.Nodes() {
		for r := range n.RRset(dns.TypeNSEC3).All() {
			nsec3, ok := r.RR().(*dns.NSEC3)
			if hash, isHash := dnssec.ParseHash(n.Name()); ok && isHash && nsec3.Iterations == param.Iterations && nsec3.Salt == param.Salt {
				d.nsec3 = append(d.nsec3, hashedNode{hash, n})
				break
			}
		}
	}
	slices.SortFunc(d.nsec3, func(a, b hashedNode) int { return a.hash.Compare(b.hash) })
	d.matching = data.NewLinks()
	for n := range data.Nodes() {
		if n.IsCut() && len(d.nsec3) > 0 {
			if match, matches := d.findNSEC3(n.Name()); matches {
				d.matching.Set(n, match)
			}
		}
	}
	return d
}

// findNSEC3 returns the record that matches name or, failing that, covers it.
func (d *denial) findNSEC3(name string) (n zone.Node, matches bool) {
	hash := dnssec.HashName(name, d.salt, d.iterations)
	after := sort.Search(len(d.nsec3), func(i int) bool { return d.nsec3[i].hash.Compare(hash) > 0 })
	found := &d.nsec3[(after+len(d.nsec3)-1)%len(d.nsec3)]
	return found.node, found.hash == hash
}

func (r *response) usesNSEC3() bool { return len(r.denial.nsec3) > 0 }

// proveMissing shows that neither name nor a wildcard for it exists (RFC 4035 §3.1.3.2, RFC 5155 §7.2.2).
func (r *response) proveMissing(name string, encloser zone.Node) {
	if r.do {
		r.addCover(dnsname.Join("*", r.proveEncloser(name, encloser).Name()))
	}
}

// proveNoData shows the types at n, which is name's own node or its wildcard (RFC 4035 §3.1.3.1
// and §3.1.3.4, RFC 5155 §7.2.3 to §7.2.5 and §7.2.7).
func (r *response) proveNoData(name string, n zone.Node) {
	switch {
	case !r.do:
	case name != n.Name():
		r.proveEncloser(name, n.Parent())
		r.addCover(n.Name())
	case r.usesNSEC3():
		r.proveEncloser(name, n)
	case n.RRset(dns.TypeNSEC).Len() > 0:
		r.addProof(n, dns.TypeNSEC)
	default:
		r.addCover(name)
	}
}

// proveExpansion shows that nothing is closer to name than its wildcard (RFC 4035 §3.1.3.3, RFC 5155 §7.2.6).
func (r *response) proveExpansion(name string, wildcard zone.Node) {
	if r.do {
		r.addCover(dnsname.Toward(name, wildcard.Parent().Name()))
	}
}

// proveEncloser returns the closest provable encloser, which opt-out may put above the real one
// (RFC 5155 §7.2.1).
func (r *response) proveEncloser(name string, encloser zone.Node) zone.Node {
	for r.usesNSEC3() {
		match, matches := r.denial.matching.Get(encloser)
		if !matches {
			match, matches = r.denial.findNSEC3(encloser.Name())
		}
		if matches || encloser.IsApex() {
			r.addProof(match, dns.TypeNSEC3)
			break
		}
		encloser = encloser.Parent()
	}
	if name != encloser.Name() {
		r.addCover(dnsname.Toward(name, encloser.Name()))
	}
	return encloser
}

// addCover adds the record that matches or covers name.
func (r *response) addCover(name string) {
	if r.usesNSEC3() {
		n, _ := r.denial.findNSEC3(name)
		r.addProof(n, dns.TypeNSEC3)
	} else if r.denial.nsec != nil {
		if n, ok := r.denial.nsec.Floor(name); ok {
			r.addProof(n, dns.TypeNSEC)
		}
	}
}

func (r *response) addProof(n zone.Node, t uint16) {
	owner := n.Name()
	if !slices.ContainsFunc(r.msg.Ns, func(rr dns.RR) bool { return rr.Header().Rrtype == t && rr.Header().Name == owner }) {
		r.add(&r.msg.Ns, owner, n, t)
	}
}
