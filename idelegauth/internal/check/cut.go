package check

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

var (
	delegOnly   = &Rule{"deleg-only", Warning, "keep NS records beside it until its users' resolvers set DE"}
	missingGlue = &Rule{"missing-glue", Error, "add its A or AAAA records"}
	disagree    = &Rule{"disagree", Warning, "list the same servers in both, unless that is meant"}
	nameTooLong = &Rule{"name-too-long", Warning, "shorten it to use IDELEG"}
)

// A serverSet is what the zone shows of the servers in one RRset.
type serverSet struct {
	names                []string
	addrs                []netip.Addr
	open                 bool // an include or alias may add more
	unnamed, unaddressed bool
}

func (s *serverSet) addServer(name string, addrs []netip.Addr) {
	s.unnamed, s.unaddressed = s.unnamed || name == "", s.unaddressed || addrs == nil
	s.addrs = append(s.addrs, addrs...)
	if name != "" {
		s.names = append(s.names, name)
	}
}

// difference compares addresses where both sets show them all, and else names. It returns "" if
// they agree, or if the zone cannot tell.
func (s *serverSet) difference(other *serverSet) string {
	switch {
	case s.open || other.open || len(s.names)+len(s.addrs) == 0 || len(other.names)+len(other.addrs) == 0:
		return ""
	case !s.unaddressed && !other.unaddressed:
		return compare(s.addrs, other.addrs, netip.Addr.Compare)
	case !s.unnamed && !other.unnamed:
		return compare(s.names, other.names, strings.Compare)
	}
	return ""
}

func compare[T comparable](a, b []T, order func(T, T) int) string {
	a, b = slices.Clone(a), slices.Clone(b)
	slices.SortFunc(a, order)
	slices.SortFunc(b, order)
	if a, b = slices.Compact(a), slices.Compact(b); slices.Equal(a, b) {
		return ""
	}
	return fmt.Sprint(a, " against ", b)
}

func (c *checker) cut(cut zone.Node) {
	type mechanism struct {
		first   zonefile.Record
		servers serverSet
	}
	mechanisms := make([]mechanism, 0, 3)
	if set := cut.RRset(dns.TypeNS); set.Len() > 0 {
		mechanisms = append(mechanisms, mechanism{set.First(), c.nsServers(cut)})
	}
	if set := cut.RRset(c.Dialect.DELEG()); set.Len() > 0 {
		mechanisms = append(mechanisms, mechanism{set.First(), c.walkDELEG(cut)})
		if !cut.Has(zone.NSCut) { // deleg §6.3
			c.report(delegOnly, set.First().Position, "%s has DELEG but no NS, so resolvers that do not know DELEG cannot reach it", cut.Name())
		}
	}
	if c.hasIDELEG && len(mechanisms) > 0 {
		if point, ok := c.Point(cut.Name()); ok && point.Services().Len() > 0 {
			mechanisms = append(mechanisms, mechanism{point.Services().First(), c.idelegServers(point)})
		} else if _, fits := deleg.Point(cut.Name(), c.Origin); !fits {
			c.report(nameTooLong, mechanisms[0].first.Position, "%s is too long to have a name below _deleg", cut.Name())
		}
	}
	for i, later := range mechanisms {
		for _, earlier := range mechanisms[:i] {
			if difference := later.servers.difference(&earlier.servers); difference != "" {
				c.report(disagree, later.first.Position, "%s and %s of %s disagree: %s",
					c.Dialect.TypeName(later.first.Type), c.Dialect.TypeName(earlier.first.Type), cut.Name(), difference)
			}
		}
	}
}

func (c *checker) nsServers(cut zone.Node) (servers serverSet) {
	for r := range cut.RRset(dns.TypeNS).All() {
		name := dnsname.FromWire(r.RDATA)
		glue := c.Addresses(name)
		if glue == nil && dnsname.Within(name, cut.Name()) {
			c.report(missingGlue, r.Position, "%s lies inside %s and has no glue", name, cut.Name())
		}
		servers.addServer(name, glue)
	}
	return servers
}

func (c *checker) idelegServers(point zone.Node) (servers serverSet) {
	for r := range point.Services().All() {
		service, err := deleg.UnpackService(r.RDATA)
		name, addrs := dnsname.Lower(service.Target), service.Hints()
		switch {
		case err != nil || service.Priority == 0:
			servers.open = true
		case name == "." && addrs != nil:
			servers.addServer("", addrs)
		case name != "." && addrs == nil:
			servers.addServer(name, c.Addresses(name))
		case name != ".":
			servers.addServer(name, addrs)
		}
	}
	return servers
}
