package delegresolve

import (
	"cmp"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/validate"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// A serviceSet is the IDELEG or SVCB RRset at the end of any CNAME and DNAME records.
type serviceSet struct {
	records []dns.RR // nil if there is none
	// topLevel means that no alias led to it, so its keys count (ideleg-dnssec §3).
	topLevel bool
	// mayContinue means that the name exists without the type, so there may be points below it.
	mayContinue bool
	// isGuess means that the query failed, so there may be records after all.
	isGuess  bool
	lifetime uint32 // plus one, so that the zero value sets no bound
}

func (s serviceSet) ttl() uint32 { return min(s.lifetime-1, maxPositiveTTL) }

func (s *serviceSet) limit(ttl uint32) { s.lifetime = min(s.ttl(), ttl) + 1 }

// servicesAt tries each type in turn at name.
func (t task) servicesAt(name string, types ...uint16) (found serviceSet, err error) {
	for _, qtype := range slices.Compact(types) {
		chain, err := t.follow(request{name: name, qtype: qtype})
		if err != nil {
			return found, err
		}
		for _, e := range chain {
			found.limit(t.remaining(e))
		}
		end := last(chain)
		if name = end.name; end.kind == scrub.Data {
			found.records = end.records(qtype)
		}
		if end.kind != scrub.NoData {
			break
		}
	}
	if len(found.records) == 0 {
		found.records = nil
	}
	return found, nil
}

// endOfPoint finishes a chain that starts at child's delegation point. If that ends in a denial,
// there is no IDELEG delegation (ideleg, "The deleg query").
func (t task) endOfPoint(child string, chain []*entry) (found serviceSet, err error) {
	for i, e := range chain {
		if e.kind == scrub.Alias {
			t.config.Observer.Chased(observe.Link{Depth: t.depth(), Zone: child, Mechanism: observe.IDELEG, Target: e.target, Step: i + 1})
		}
	}
	switch end := last(chain); {
	case end.kind == scrub.Data:
		if records := end.records(t.pointType); len(records) > 0 {
			found.records, found.topLevel = records, len(chain) == 1
		}
	case end.kind == scrub.Alias || len(chain) > 1 && end.kind == scrub.NoData:
		if len(t.seeking) >= t.limits[limitDepth] {
			return found, t.exceeded(limitDepth, fault.Lookup)
		}
		t.seeking = append(slices.Clip(t.seeking), child)
		target := cmp.Or(end.target, end.name)
		if found, err = t.servicesAt(target, t.pointType, dns.TypeSVCB); err != nil {
			return found, fault.In(fault.Settled(err), "%s (ideleg): alias %s", child, target)
		}
	default:
		found.mayContinue = end.kind == scrub.NoData
	}
	for _, e := range chain {
		found.limit(t.remaining(e))
	}
	return found, nil
}

// zoneOf returns the zone that delegates child, as far as is known without signatures.
func (t task) zoneOf(d *delegation, child string) string {
	zone := dnsname.Parent(child)
	for dnsname.Below(zone, d.zone) && !t.knows(isApex, zone) {
		zone = dnsname.Parent(zone)
	}
	return zone
}

// pointFromReferral finds the child's IDELEG records in the referral, or else asks for them if
// the table in ideleg, "Resolving without authoritative name server support", says so.
func (c *cutting) pointFromReferral(r received, proof *validate.Proof, side *sideProbe) (serviceSet, error) {
	child := c.child()
	// One server may hold several zones on the way, and each has its own _deleg.
	for zone := dnsname.Parent(child); dnsname.Within(zone, c.from.zone); zone = dnsname.Parent(zone) {
		if point, ok := deleg.Point(child, zone); ok && (!c.parent.isSecure() || zone == c.parent.zone) {
			if steps := r.Authority.Chain(point, c.pointType); steps != nil {
				return c.readPoint(r, zone, steps)
			}
		}
		if zone == "." {
			break
		}
	}
	zone := c.parent.zone
	if !c.parent.isSecure() {
		zone = c.zoneOf(c.from, child)
	}
	point, fits := deleg.Point(child, zone)
	switch {
	case !fits || c.knows(lacksDelegLabel, zone) || dnsname.Within(child, deleg.Root(zone)):
		return serviceSet{}, nil
	case !c.parent.isSecure() && c.knows(serverSendsIDELEG, r.server.Addr.String()):
		return serviceSet{}, nil
	case c.parent.isSecure():
		if isAbsent, err := c.provesAbsence(r, proof, point); isAbsent || err != nil {
			return serviceSet{}, err
		}
	}
	side.wait()
	return c.probePoint(c.from, zone, child, c.parent.isSecure())
}

func (c *cutting) readPoint(r received, zone string, steps []scrub.Step) (serviceSet, error) {
	var chain []*entry
	var longest uint32
	for i, step := range steps {
		if i > 0 && !dnsname.Within(step.Name, zone) {
			break
		}
		e, err := c.validateStep(c.from, r, step, c.pointType)
		if err != nil {
			return serviceSet{}, err
		}
		chain, longest = append(chain, e), max(longest, e.ttl)
	}
	c.registerSupport(r, zone, longest)
	c.learnPresence(zone, true, longest)
	c.learn(hasPoints, zone, longest)
	return c.endOfPoint(c.child(), chain)
}

func (c *cutting) registerSupport(r received, zone string, ttl uint32) {
	c.learn(serverSendsIDELEG, r.server.Addr.String(), ttl)
	c.learn(zoneSendsIDELEG, zone, ttl)
	c.config.Observer.Supports(r.server.Addr, observe.IDELEG)
}

// provesAbsence reports whether a signed referral denies the delegation point.
func (c *cutting) provesAbsence(r received, proof *validate.Proof, point string) (bool, error) {
	zone := c.parent.zone
	if proof.Mentions(deleg.Root(zone)) {
		c.learnPresence(zone, true, min(proof.TTL, maxNegativeTTL))
	}
	denial, err := proof.NoName(point)
	if err != nil && !fault.EndsQuery(err) {
		denial, err = proof.NoData(point, c.pointType)
		// Opt-out proves only that the name has no NSEC3; a wildcard could still answer for it.
		if denial.Insecure {
			return false, nil
		}
	}
	if err != nil {
		if fault.EndsQuery(err) {
			return false, err
		}
		return false, nil
	}
	ttl := min(proof.TTL, maxNegativeTTL)
	if proof.IsBeyondLegacy() { // in a small zone, an unaware server's proof may cover the point by chance
		c.registerSupport(r, zone, ttl)
	}
	if denial.Encloser != "" {
		c.learnPresence(zone, denial.Encloser != zone, ttl)
	}
	return true, nil
}
