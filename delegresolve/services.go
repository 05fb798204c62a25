package delegresolve

import (
	"cmp"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// services skips records that are malformed, or that need a key that is not supported.
func (r *reader) services(records []dns.RR) []deleg.Service {
	var services []deleg.Service
	for _, rr := range records {
		var service deleg.Service
		rdata, err := deleg.RDATA(rr)
		if err == nil {
			service, err = deleg.UnpackService(rdata)
		}
		if err == nil && service.Priority > 0 {
			err = service.CheckMandatory()
		}
		if err != nil {
			r.skip("a record at " + rr.Header().Name + " is unusable: " + err.Error())
		} else {
			services = append(services, service)
		}
	}
	return services
}

// fromServices reads an IDELEG or SVCB RRset that took step aliases to reach. Each alias is a
// group, and all ServiceMode records together are one more (ideleg, "The IDELEG resource record type").
func (r *reader) fromServices(services []deleg.Service, header *dns.RR_Header, step int) [][]tier {
	var groups [][]tier
	isForeignSVCB := header.Rrtype == dns.TypeSVCB && (step > 0 || r.pointType != dns.TypeSVCB)
	for _, s := range services {
		if s.Priority == 0 && !s.IsLegacy() {
			alias := lead{kind: aliasLead, name: s.AliasName(), step: step + 1}
			if target := dnsname.Lower(s.Target); isForeignSVCB && target != alias.name {
				alias.bare = target
			}
			var aliases tier
			if r.addLead(&aliases, alias); aliases.leads != nil {
				groups = append(groups, []tier{aliases})
			}
		}
	}
	if isForeignSVCB && groups != nil { // RFC 9460 §2.4.1
		return groups
	}
	if tiers := r.byPriority(services, dnsname.Lower(header.Name)); tiers != nil {
		groups = append(groups, tiers)
	}
	return groups
}

// holdsOnlyKeys reports whether s names no server (ideleg-dnssec §2).
func holdsOnlyKeys(s deleg.Service) bool {
	return s.Priority > 0 && s.Target == "." && s.Hints() == nil && s.HasKeys()
}

func (r *reader) byPriority(services []deleg.Service, owner string) []tier {
	services = slices.DeleteFunc(slices.Clone(services), func(s deleg.Service) bool { return s.Priority == 0 || holdsOnlyKeys(s) })
	slices.SortStableFunc(services, func(a, b deleg.Service) int { return cmp.Compare(a.Priority, b.Priority) })
	var tiers []tier
	add := func(s deleg.Service, startsTier bool, offers func(host string) []transport.Endpoint) {
		if n := len(tiers); n == 0 || startsTier && (tiers[n-1].endpoints != nil || tiers[n-1].leads != nil) {
			tiers = append(tiers, tier{})
		}
		host := dnsname.Lower(s.Target)
		if host == "." { // RFC 9460 §2.5.2
			host = owner
		}
		if offers, hints := offers(host), s.Hints(); hints != nil {
			r.addAddresses(&tiers[len(tiers)-1], hints, offers)
		} else if offers != nil {
			r.addHost(&tiers[len(tiers)-1], host, offers)
		}
	}
	for i, s := range services {
		add(s, i > 0 && s.Priority != services[i-1].Priority, func(host string) []transport.Endpoint { return r.offers(s, host) })
	}
	for i, s := range services {
		if r.config.Opportunistic {
			add(s, i == 0, func(string) []transport.Endpoint {
				if s.ALPN() == nil {
					return nil
				}
				return r.plain()
			})
		}
	}
	return tiers
}

// defaultPorts lists the protocols that alpn can name (RFC 9461 §4.2).
var defaultPorts = map[transport.Protocol]uint16{transport.DoT: 853, transport.DoQ: 853, transport.DoH2: 443, transport.DoH3: 443}

// templateVariables match the expressions of RFC 6570, which a POST leaves empty (RFC 8484 §4.1).
var templateVariables = regexp.MustCompile(`\{[^}]*\}`)

const maxDoHPath = 512

func (r *reader) offers(s deleg.Service, host string) []transport.Endpoint {
	port, hasPort := s.Port()
	endpoint := func(protocol transport.Protocol, standard uint16) transport.Endpoint {
		if hasPort {
			standard = port
		}
		return transport.Endpoint{Addr: netip.AddrPortFrom(netip.Addr{}, standard), Protocol: protocol}
	}
	alpn := s.ALPN()
	if alpn == nil {
		return []transport.Endpoint{endpoint(transport.UDP, r.config.Port)}
	}
	var offers []transport.Endpoint
	for _, protocol := range slices.Sorted(maps.Keys(defaultPorts)) {
		e := endpoint(protocol, defaultPorts[protocol])
		e.Name = strings.TrimSuffix(deleg.Host(host), ".")
		if protocol == transport.DoH2 || protocol == transport.DoH3 {
			if e.Path = templateVariables.ReplaceAllString(s.DoHPath(), ""); !strings.HasPrefix(e.Path, "/") || len(e.Path) > maxDoHPath {
				continue // RFC 9461 §5
			}
		}
		if slices.Contains(alpn, string(protocol)) {
			offers = append(offers, e)
		}
	}
	if offers == nil {
		r.skip(host + " offers no supported alpn, or HTTPS without a valid dohpath")
	}
	return offers
}
