package check

import (
	"errors"
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

const (
	// maxIncludeSteps and maxAliasSteps are the resolver's default limits.
	maxIncludeSteps = 3
	maxAliasSteps   = 8
	// maxWalk bounds the names visited for one cut.
	maxWalk = 256
)

var (
	malformed      = &Rule{"malformed", Error, "write the record as text, or correct its octets"}
	unusableInfo   = &Rule{"unusable-record", Error, "give each record either addresses, or server-name, or include-delegparam, with names outside the child, and every key that mandatory lists"}
	unsupportedKey = &Rule{"unsupported-key", Warning, "make sure that other records name servers too"}
	chainLoop      = &Rule{"loop", Error, "point the chain at records that name servers"}
	longChain      = &Rule{"long-chain", Error, "point nearer to the records that name servers"}
	dangling       = &Rule{"dangling", Error, "add the records, or correct the name"}
	cycle          = &Rule{"cycle", Error, "give one of these delegations an address"}
)

// infos checks DELEG and DELEGPARAM records by themselves.
func (c *checker) infos(n zone.Node) {
	if !n.Has(zone.NewType) || n.Has(zone.Cut) {
		return // a cut's records are checked as it is walked
	}
	for r := range n.RRset(c.Dialect.DELEGPARAM()).All() {
		c.servers(r, noChild)
		if _, ok := c.included[n]; !ok {
			c.included[n] = false
		}
	}
}

// unusedIncludes walks the DELEGPARAM records that are there for other zones, as if a cut included them.
func (c *checker) unusedIncludes() {
	for n, isIncluded := range maps.Clone(c.included) {
		if !isIncluded {
			w := walk{checker: c, child: noChild}
			w.include(n.Name(), []zonefile.Record{n.RRset(c.Dialect.DELEGPARAM()).First()})
		}
	}
}

// noChild is a name that no other name lies inside.
const noChild = `\000._deleg.invalid.`

// servers reports a record that a resolver would skip.
func (c *checker) servers(r zonefile.Record, child string) deleg.Servers {
	info, err := deleg.UnpackInfo(r.RDATA)
	if err != nil {
		c.report(malformed, r.Position, "%s %s is malformed: %v", r.Owner, c.Dialect.TypeName(r.Type), err)
		return deleg.Servers{}
	}
	servers, err := info.Servers(c.Dialect, child)
	c.reportSkipped(unusableInfo, r, err)
	return servers
}

func (c *checker) reportSkipped(rule *Rule, r zonefile.Record, err error) {
	if errors.Is(err, deleg.ErrUnsupportedKey) {
		rule = unsupportedKey
	}
	if err != nil {
		c.report(rule, r.Position, "resolvers skip this %s record of %s: %v", c.Dialect.TypeName(r.Type), r.Owner, err)
	}
}

// A dependency is a record whose name can only be resolved through a cut of this zone.
type dependency struct {
	on   zone.Node
	from []zonefile.Record
}

// A walk follows one cut's DELEG records as far as the zone shows.
type walk struct {
	*checker
	serverSet
	child        string
	visits       int
	grounded     bool // some server can be found without another cut of this zone
	dependencies []dependency
}

func (c *checker) walkDELEG(cut zone.Node) serverSet {
	w := walk{checker: c, child: cut.Name()}
	w.rrset(cut.RRset(c.Dialect.DELEG()), nil)
	if !w.grounded && len(w.dependencies) > 0 {
		c.stranded[cut] = w.dependencies
	}
	return w.serverSet
}

// rrset was reached by way of the records in path.
func (w *walk) rrset(set zone.RRset, path []zonefile.Record) {
	for r := range set.All() {
		servers := w.servers(r, w.child)
		if servers.Addresses != nil {
			w.grounded = true
			w.addServer("", servers.Addresses)
		}
		for _, name := range servers.Names {
			name = dnsname.Lower(name)
			w.addServer(name, w.Addresses(name))
			w.serverName(name, append(path, r))
		}
		for _, name := range servers.Includes {
			w.include(dnsname.Lower(name), append(path, r))
		}
	}
}

// leaves reports whether name is answered by another zone, and notes what that depends on.
func (w *walk) leaves(name string, path []zonefile.Record) bool {
	if !dnsname.Within(name, w.Origin) {
		w.grounded = true
		return true
	}
	n, kind := w.Locate(name)
	switch {
	case n.IsCut() && w.Dialect == deleg.Draft02 && n.Name() == w.child:
		w.grounded = true
	case n.IsCut():
		w.dependencies = append(w.dependencies, dependency{n, slices.Clone(path)})
	case w.Partial && kind != zone.Exact:
		w.grounded = true
	default:
		return false
	}
	return true
}

func (w *walk) serverName(name string, path []zonefile.Record) {
	target, n, inZone := w.Chase(name)
	switch {
	case w.leaves(target, path):
	case inZone && n.RRset(dns.TypeA).Len()+n.RRset(dns.TypeAAAA).Len() > 0 || w.Partial:
		w.grounded = true
	default:
		w.report(dangling, path[len(path)-1].Position, "the server %s has no address", name)
	}
}

// include counts a CNAME or DNAME as a step (deleg §7.1).
func (w *walk) include(name string, path []zonefile.Record) {
	from := path[len(path)-1]
	w.visits++
	switch {
	case slices.ContainsFunc(path[1:], func(r zonefile.Record) bool { return r.Owner == name }):
		w.report(chainLoop, path[0].Position, "the includes of %s loop back to %s", path[0].Owner, name)
	case len(path) > maxIncludeSteps:
		w.report(longChain, path[0].Position, "the includes of %s take more than %d steps, at %s", path[0].Owner, maxIncludeSteps, name)
	case w.visits > maxWalk || w.leaves(name, path):
	default:
		n, kind := w.Locate(name)
		set := n.RRset(w.Dialect.DELEGPARAM())
		if target := zone.Redirect(name, n, kind); target != "" {
			w.include(target, append(path, aliasRecord(name, n, kind)))
			return
		} else if set.Len() > 0 && kind != zone.Missing {
			w.included[n] = true
			w.rrset(set, path)
			return
		}
		w.report(dangling, from.Position, "the include %s has no DELEGPARAM records", name)
	}
	w.open = true
}

// aliasRecord returns the CNAME or DNAME at n, under the name that it matched.
func aliasRecord(name string, n zone.Node, kind zone.MatchKind) zonefile.Record {
	t := dns.TypeCNAME
	if kind == zone.BelowDNAME {
		t = dns.TypeDNAME
	}
	r := n.RRset(t).First()
	r.Owner = name
	return r
}

// cycles reports cuts whose servers can only be found through each other (deleg appendix A.7).
func (c *checker) cycles() {
	waiting := map[zone.Node][]zone.Node{}
	var reachable []zone.Node
	for cut, dependencies := range c.stranded {
		for _, d := range dependencies {
			waiting[d.on] = append(waiting[d.on], cut)
			if c.stranded[d.on] == nil {
				reachable = append(reachable, d.on)
			}
		}
	}
	for ; len(reachable) > 0; reachable = reachable[1:] {
		cut := reachable[0]
		reachable = append(reachable, waiting[cut]...)
		delete(waiting, cut)
		delete(c.stranded, cut)
	}
	for cut, dependencies := range c.stranded {
		for _, d := range dependencies {
			for _, r := range d.from {
				c.report(cycle, r.Position, "the servers of %s can only be found through %s, whose own lead into a cycle", cut.Name(), d.on.Name())
			}
		}
	}
}
