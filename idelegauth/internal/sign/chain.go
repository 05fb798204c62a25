package sign

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// visibleTypes leaves out what a cut occludes (deleg §5.3).
func visibleTypes(n zone.Node) []uint16 {
	types := make([]uint16, 0, 8)
	for t := range n.Types() {
		if t == dns.TypeNS || n.IsAuthoritative(t) {
			types = append(types, t)
		}
	}
	return types
}

// appendBitmap writes the type bit maps field of RFC 4034 §4.1.2.
func appendBitmap(rdata []byte, types []uint16) []byte {
	slices.Sort(types)
	start := 0 // of the current window's bits
	for i, t := range types {
		if i == 0 || t>>8 != types[i-1]>>8 {
			rdata = append(rdata, byte(t>>8), 0)
			start = len(rdata)
		}
		octet := start + int(t&0xff)/8
		for len(rdata) <= octet {
			rdata = append(rdata, 0)
			rdata[start-1]++
		}
		rdata[octet] |= 0x80 >> (t % 8)
	}
	return rdata
}

// nsecChain follows RFC 4035 §2.3.
func nsecChain(data *zone.Data) []zonefile.Record {
	nodes := slices.Collect(data.Order(func(n zone.Node) bool { return !n.Has(zone.Occluded) && !n.IsEmpty() }).All())
	ttl, position := data.NegativeTTL(), data.Apex().RRset(dns.TypeSOA).First().Position
	chain := make([]zonefile.Record, len(nodes))
	for i, n := range nodes {
		next, _ := dnsname.AppendWire(nil, nodes[(i+1)%len(nodes)].Name()) // it came from the wire
		rdata := appendBitmap(next, append(visibleTypes(n), dns.TypeRRSIG, dns.TypeNSEC))
		chain[i] = zonefile.Record{Owner: n.Name(), TTL: ttl, Type: dns.TypeNSEC, RDATA: rdata, Position: position}
	}
	return chain
}

// nsec3Parameters has no salt and no extra iterations (RFC 9276 §3.1).
func nsec3Parameters(flags byte) []byte { return []byte{dns.SHA1, flags, 0, 0, 0} }

// nsec3Chain follows RFC 5155 §7.1. Opt-out skips only cuts with nothing to sign, so never one with
// DELEG (delext §6.4), and not one with keys in IDELEG, since a proof of opt-out says "insecure".
func nsec3Chain(data *zone.Data, optOut bool) []zonefile.Record {
	type link struct {
		hash dnssec.Hash
		node zone.Node
	}
	var links []link
	linked := map[zone.Node]bool{}
	for n := range data.Nodes() {
		if n.Has(zone.Occluded) || n.IsEmpty() || optOut && !isSigned(n) && !hasIDELEGKeys(data, n) {
			continue
		}
		for ; !linked[n]; n = n.Parent() {
			linked[n] = true
			links = append(links, link{dnssec.HashName(n.Name(), nil, 0), n})
		}
	}
	slices.SortFunc(links, func(a, b link) int { return a.hash.Compare(b.hash) })

	var flags byte
	if optOut {
		flags = dnssec.FlagOptOut
	}
	ttl, position := data.NegativeTTL(), data.Apex().RRset(dns.TypeSOA).First().Position
	chain := make([]zonefile.Record, len(links))
	for i, l := range links {
		types := visibleTypes(l.node)
		if isSigned(l.node) {
			types = append(types, dns.TypeRRSIG)
		}
		next := links[(i+1)%len(links)].hash
		rdata := appendBitmap(slices.Concat(nsec3Parameters(flags), []byte{byte(len(next))}, next[:]), types)
		chain[i] = zonefile.Record{Owner: dnsname.Join(l.hash.String(), data.Origin), TTL: ttl, Type: dns.TypeNSEC3, RDATA: rdata, Position: position}
	}
	return chain
}

func hasIDELEGKeys(data *zone.Data, cut zone.Node) bool {
	point, ok := data.Point(cut.Name())
	return ok && slices.ContainsFunc(point.Services().RDATAs(), func(rdata []byte) bool {
		service, err := deleg.UnpackService(rdata)
		return err == nil && service.HasKeys()
	})
}

func isSigned(n zone.Node) bool { return slices.ContainsFunc(visibleTypes(n), n.IsAuthoritative) }
