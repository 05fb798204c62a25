package zone

import (
	"net/netip"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// MatchKind says how a name relates to the node that Locate found.
type MatchKind uint8

const (
	// Exact is the name's own node. It may be a cut.
	Exact MatchKind = iota
	// Wildcard is the source of synthesis (RFC 4592 §3.3.1).
	Wildcard
	// Missing is the closest encloser of a name that does not exist.
	Missing
	// BelowCut is the cut above the name.
	BelowCut
	// BelowDNAME is the DNAME above the name.
	BelowDNAME
)

// Locate does the matching of RFC 1034 §4.3.2, step 3, for a name within the zone.
func (d *Data) Locate(name string) (Node, MatchKind) {
	encloser := name
	n, ok := d.Find(encloser)
	for !ok || !n.Has(Exists) {
		encloser = dnsname.Parent(encloser)
		n, ok = d.Find(encloser)
	}
	if encloser == name && !n.Has(Occluded) {
		return n, Exact
	}
	switch n = n.Occluder(); {
	case n.Has(Cut):
		return n, BelowCut
	case n.Has(DNAME):
		return n, BelowDNAME
	case n.Has(OverWildcard):
		if wildcard, _ := d.Find(dnsname.Join("*", n.Name())); wildcard.Has(Exists) {
			return wildcard, Wildcard
		}
	}
	return n, Missing
}

// Redirect returns where a CNAME or DNAME that Locate found sends name. The result is "" if there
// is no such record, or if a DNAME makes the name too long.
func Redirect(name string, n Node, kind MatchKind) string {
	switch {
	case kind == BelowDNAME:
		target, _ := dnsname.Substitute(name, n.Name(), n.Target(dns.TypeDNAME))
		return target
	case (kind == Exact || kind == Wildcard) && n.Has(CNAME) && !n.Has(Cut):
		return n.Target(dns.TypeCNAME)
	}
	return ""
}

// HasIDELEG reports whether the zone has a _deleg name of its own (ideleg, "_deleg label presence").
func (d *Data) HasIDELEG() bool {
	n, ok := d.Find(deleg.Root(d.Origin))
	return ok && !n.Has(Cut|Occluded)
}

// Addresses returns the A and AAAA records at name, glue included.
func (d *Data) Addresses(name string) []netip.Addr {
	n, ok := d.Find(name)
	if !ok {
		return nil
	}
	var addrs []netip.Addr
	for _, t := range [...]uint16{dns.TypeA, dns.TypeAAAA} {
		for r := range n.RRset(t).All() {
			if addr, ok := netip.AddrFromSlice(r.RDATA); ok {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs
}

// Services returns the IDELEG records at n, or else its SVCB records.
func (n Node) Services() RRset {
	if set := n.RRset(deleg.TypeIDELEG); set.Len() > 0 {
		return set
	}
	return n.RRset(dns.TypeSVCB)
}

// MaxChain bounds the CNAME and DNAME records that are followed inside a zone.
const MaxChain = 16

// Chase follows CNAME and DNAME records from name. It returns the last name, and its node if the
// zone is authoritative for data there.
func (d *Data) Chase(name string) (string, Node, bool) {
	for range MaxChain {
		if !dnsname.Within(name, d.Origin) {
			break
		}
		n, kind := d.Locate(name)
		target := Redirect(name, n, kind)
		if target == "" {
			return name, n, (kind == Exact || kind == Wildcard) && !n.Has(Cut)
		}
		name = target
	}
	return name, Node{}, false
}

// Point returns the node below _deleg that holds the IDELEG delegation of child, wildcards aside.
func (d *Data) Point(child string) (Node, bool) {
	name, ok := deleg.Point(child, d.Origin)
	if !ok {
		return Node{}, false
	}
	n, ok := d.Find(name)
	return n, ok && n.IsPoint()
}

// IsPoint reports whether n lies below _deleg and delegates a child.
func (n Node) IsPoint() bool {
	return n.Has(UnderDeleg) && !n.Parent().IsApex() && !n.Has(Occluded|Cut) && !dnsname.IsWildcard(n.Name()) &&
		(n.Has(CNAME) || n.Services().Len() > 0)
}

// ByFamily sorts addresses, as text, under one key for IPv4 and one for IPv6.
func ByFamily(addrs []netip.Addr, keyIPv4, keyIPv6 string) map[string][]string {
	lists := map[string][]string{}
	for _, addr := range addrs {
		key := keyIPv6
		if addr.Is4() {
			key = keyIPv4
		}
		lists[key] = append(lists[key], addr.String())
	}
	return lists
}
