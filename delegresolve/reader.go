package delegresolve

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// maxKept bounds the includes kept from one RRset; the budget for queries would not reach more.
const maxKept = 32

// A reader turns NS, DELEG and IDELEG records into tiers, within the limits for one cut.
type reader struct {
	task
	zone    string
	seen    map[transport.Endpoint]bool
	leads   [3]int // by kind
	skipped string
}

func (t task) newReader(zone string) *reader {
	return &reader{task: t, zone: zone, seen: map[transport.Endpoint]bool{}}
}

func (r *reader) skip(why string) { r.skipped = cmp.Or(r.skipped, why) }

func (r *reader) plain() []transport.Endpoint {
	return []transport.Endpoint{{Addr: netip.AddrPortFrom(netip.Addr{}, r.config.Port), Protocol: transport.UDP}}
}

// mayContact keeps a zone from pointing the resolver at its own host or link.
func (r *Resolver) mayContact(addr netip.Addr) bool {
	isZero := addr.IsUnspecified() || addr.Is4() && addr.As4()[0] == 0
	return addr.IsGlobalUnicast() && !isZero || slices.ContainsFunc(r.config.AllowServers, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// addAddresses keeps each endpoint once (deleg §7.1).
func (r *reader) addAddresses(into *tier, addrs []netip.Addr, offers []transport.Endpoint) {
	for _, addr := range addrs {
		for _, e := range offers {
			addr = addr.Unmap()
			e.Addr = netip.AddrPortFrom(addr, e.Addr.Port())
			switch {
			case r.seen[e]:
			case !r.mayContact(addr) && !(r.zone == "." && slices.Contains(r.hintAddrs, addr)):
				r.skip(addr.String() + " is not contacted unless allow_servers lists it")
			case len(r.seen) < r.limits[limitServers]:
				r.seen[e] = true
				into.endpoints = append(into.endpoints, e)
			}
		}
	}
}

// addLead keeps a few more than may be followed, so that the limit is noticed where it bites.
func (r *reader) addLead(into *tier, l lead) {
	isRepeat := slices.ContainsFunc(into.leads, func(other lead) bool {
		return other.kind == l.kind && other.name == l.name && slices.Equal(other.offers, l.offers)
	})
	if !isRepeat && r.leads[l.kind] < max(maxKept, 2*r.limits[limitNames], 2*r.limits[limitAliases]) {
		r.leads[l.kind]++
		into.leads = append(into.leads, l)
	}
}

func (r *reader) addHost(into *tier, name string, offers []transport.Endpoint) {
	r.addLead(into, lead{kind: hostLead, name: dnsname.Lower(name), offers: offers, qtype: dns.TypeA})
}

func addresses(records []dns.RR) []netip.Addr {
	var addrs []netip.Addr
	for _, rr := range records {
		var ip []byte
		switch rr := rr.(type) {
		case *dns.A:
			ip = rr.A
		case *dns.AAAA:
			ip = rr.AAAA
		}
		if addr, ok := netip.AddrFromSlice(ip); ok {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// fromNS also returns the lowest TTL of the glue. Servers outside the zone are looked up if their glue fails.
func (r *reader) fromNS(records []dns.RR, glue scrub.Section) (servers tier, ttl uint32) {
	ttl = maxPositiveTTL
	for _, rr := range records {
		ns, ok := rr.(*dns.NS)
		if !ok {
			continue
		}
		name, hasGlue := dnsname.Lower(ns.Ns), false
		for _, t := range [...]uint16{dns.TypeA, dns.TypeAAAA} {
			if set := glue.Find(name, t); set != nil {
				r.addAddresses(&servers, addresses(set.Records), r.plain())
				hasGlue, ttl = true, min(ttl, set.TTL)
			}
		}
		if !hasGlue || !dnsname.Within(name, r.zone) {
			r.addHost(&servers, name, r.plain())
		}
	}
	return servers, ttl
}

// fromInfos reads DELEG or DELEGPARAM records that took step includes to reach (deleg §5.1.2).
func (r *reader) fromInfos(into *tier, records []dns.RR, step int) {
	for _, rr := range records {
		servers, err := r.servers(rr)
		if err != nil {
			r.skip("a record at " + rr.Header().Name + " is unusable: " + err.Error())
		}
		r.addAddresses(into, servers.Addresses, r.plain())
		for _, name := range servers.Names {
			r.addHost(into, name, r.plain())
		}
		for _, name := range servers.Includes {
			r.addLead(into, lead{kind: includeLead, name: dnsname.Lower(name), step: step + 1})
		}
	}
}

func (r *reader) servers(rr dns.RR) (deleg.Servers, error) {
	rdata, err := deleg.RDATA(rr)
	if err != nil {
		return deleg.Servers{}, err
	}
	info, err := deleg.UnpackInfo(rdata)
	if err != nil {
		return deleg.Servers{}, err
	}
	return info.Servers(r.config.Dialect, r.zone)
}
