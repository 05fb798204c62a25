package check

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

var (
	unusableService = &Rule{"unusable-record", Error, "add the missing parameter"}
	keysBehindAlias = &Rule{"keys-behind-alias", Error, "put ds and dnskeyref on the child's own name below _deleg"}
	sharedKeys      = &Rule{"keys-behind-alias", Warning, "give the child a DS record, or IDELEG records of its own"}
	unknownALPN     = &Rule{"unsupported-key", Warning, "use dot, doq, h2 or h3"}
	strayIDELEG     = &Rule{"stray-ideleg", Warning, "move it to CHILD._deleg"}
	pointWithoutCut = &Rule{"no-cut", Warning, "remove it if the child is gone, or add NS with delegctl convert -to ns (idelegauth and delegctl sign add them unasked)"}
	strayUnderDeleg = &Rule{"stray-under-deleg", Warning, "remove it, or add IDELEG records"}
	delegLabelIsCut = &Rule{"deleg-label-delegated", Error, "write IDELEG records there, or delegate the child's own name; a DNAME can hand _deleg to an operator"}
)

var dnsProtocols = []string{"dot", "doq", "h2", "h3"} // RFC 9461 §4.1

// services checks IDELEG records, and the other names below _deleg.
func (c *checker) services(n zone.Node) {
	if !n.Has(zone.NewType|zone.UnderDeleg) && n.RRset(dns.TypeSVCB).Len() == 0 || n.IsEmpty() {
		return
	}
	if n.Has(zone.UnderDeleg) {
		c.underDeleg(n)
	}
	isOperators := strings.HasPrefix(n.Name(), "_dns.") || strings.Contains(n.Name(), "._dns.")
	for r := range n.Services().All() {
		if r.Type == deleg.TypeIDELEG && !n.Has(zone.UnderDeleg) && !isOperators {
			c.report(strayIDELEG, r.Position, "IDELEG at %s is not below _deleg, so it delegates nothing by itself", r.Owner)
		}
		service, err := deleg.UnpackService(r.RDATA)
		if err != nil {
			c.report(malformed, r.Position, "%s %s is malformed: %v", r.Owner, c.Dialect.TypeName(r.Type), err)
		} else if r.Type == deleg.TypeIDELEG || n.Has(zone.UnderDeleg) || isOperators {
			c.service(n, r, service)
		}
	}
}

func (c *checker) service(n zone.Node, r zonefile.Record, s deleg.Service) {
	if s.HasKeys() && !n.Has(zone.UnderDeleg) { // ideleg-dnssec §4
		c.report(keysBehindAlias, r.Position, "ds or dnskeyref at %s can only be reached through an alias, so validators ignore it", r.Owner)
	}
	if s.Priority == 0 {
		return
	}
	c.reportSkipped(unusableService, r, s.CheckMandatory())
	if alpn := s.ALPN(); (slices.Contains(alpn, "h2") || slices.Contains(alpn, "h3")) && !strings.Contains(s.DoHPath(), "dns") { // RFC 9461 §5
		c.report(unusableService, r.Position, "%s offers DNS over HTTPS without a dohpath such as /dns-query{?dns}", r.Owner)
	}
	if alpn := s.ALPN(); alpn != nil && !slices.ContainsFunc(alpn, func(id string) bool { return slices.Contains(dnsProtocols, id) }) {
		c.report(unknownALPN, r.Position, "%s offers only alpn %q, so resolvers skip it", r.Owner, alpn)
	}
	child, isPoint := deleg.Child(r.Owner, c.Origin)
	if isPoint && s.Hints() == nil && dnsname.Within(dnsname.Lower(s.Target), child) {
		c.report(unusableService, r.Position, "%s lies inside %s and has no ipv4hint or ipv6hint", s.Target, child)
	}
}

func (c *checker) underDeleg(n zone.Node) {
	var first zonefile.Record
	for first = range n.Records() {
		if first.Type != dns.TypeRRSIG && first.Type != dns.TypeNSEC {
			break
		}
	}
	child, _ := deleg.Child(n.Name(), c.Origin)
	switch {
	case n.Has(zone.Cut):
		c.report(delegLabelIsCut, first.Position, "%s is delegated, so resolvers ignore the IDELEG records below it", n.Name())
	case n.IsPoint():
		if cut, ok := c.Find(child); !ok || !cut.IsCut() {
			c.report(pointWithoutCut, first.Position, "%s has no NS or DELEG beside %s, so no referral leads there", child, n.Name())
		}
		c.aliases(n.Name(), nil, new(int))
	case dnsname.IsWildcard(n.Name()) && (n.Has(zone.CNAME) || n.Services().Len() > 0):
		c.aliases(n.Name(), nil, new(int))
	case !n.Parent().IsApex() && !n.Has(zone.DNAME):
		c.report(strayUnderDeleg, first.Position, "%s lies below _deleg, but delegates nothing", n.Name())
	}
}

// aliases follows CNAME, DNAME and AliasMode records from name, which path led to.
func (c *checker) aliases(name string, path []zonefile.Record, visits *int) {
	if *visits++; *visits > maxWalk || !dnsname.Within(name, c.Origin) {
		return
	}
	n, kind := c.Locate(name)
	target := zone.Redirect(name, n, kind)
	switch {
	case slices.ContainsFunc(path, func(r zonefile.Record) bool { return r.Owner == name }):
		c.report(chainLoop, path[0].Position, "the aliases of %s loop back to %s", path[0].Owner, name)
	case len(path) > maxAliasSteps:
		c.report(longChain, path[0].Position, "the aliases of %s take more than %d steps, at %s", path[0].Owner, maxAliasSteps, name)
	case n.IsCut() || c.Partial && kind != zone.Exact:
	case target != "":
		c.aliases(target, append(path, aliasRecord(name, n, kind)), visits)
	case kind == zone.Missing || n.Services().Len() == 0:
		c.report(dangling, path[len(path)-1].Position, "the alias %s has no IDELEG or SVCB records", name)
	default:
		for r := range n.Services().All() {
			service, err := deleg.UnpackService(r.RDATA)
			if err == nil && len(path) > 0 && service.HasKeys() && n.Has(zone.UnderDeleg) {
				c.report(sharedKeys, path[0].Position, "ds or dnskeyref at %s lies behind an alias, so validators ignore it for %s", name, path[0].Owner)
			}
			if err == nil && service.Priority == 0 && !service.IsLegacy() {
				c.aliases(service.AliasName(), append(path, r), visits)
			}
		}
	}
}
