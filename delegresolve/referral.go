package delegresolve

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/validate"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// A cutting is a delegation that is being built.
type cutting struct {
	*reader
	*delegation
	from   *delegation // whose servers hold the parent zone
	parent keyring
	ttl    uint32
}

func (t task) newCutting(from *delegation, parent keyring, child string) *cutting {
	return &cutting{reader: t.newReader(child), delegation: &delegation{zone: child}, from: from, parent: parent, ttl: maxPositiveTTL}
}

func (c *cutting) child() string { return c.delegation.zone }

// refer validates a referral, before any server in it is contacted, and reads it. DELEG wins over
// IDELEG, and IDELEG over NS.
func (v *visit) refer(d *delegation, r received, child string) (*delegation, error) {
	t := v.task
	signatures := r.Authority.Signatures(func(rrtype uint16) bool { return rrtype != dns.TypeNS })
	parent, err := t.keyringAt(d, dnsname.Parent(child), signatures)
	if err != nil {
		return nil, err
	}
	c := t.newCutting(d, parent, child)
	proof := parent.proof(r.Authority)
	sets, err := c.delegationTypes(r, proof)
	if err != nil {
		return nil, fault.Hiding(observe.DELEG, err)
	}
	var point serviceSet
	if sets == nil && !v.probe && t.config.IDELEG != IDELEGOff {
		if point, err = c.pointFromReferral(r, proof, v.side); err != nil {
			return nil, fault.Hiding(observe.IDELEG, err)
		}
	}
	switch ns := r.Authority.Find(child, dns.TypeNS); {
	case sets != nil:
		t.config.Observer.Supports(r.server.Addr, observe.DELEG)
		var records []dns.RR
		if set := sets.Find(child, t.config.Dialect.DELEG()); set != nil {
			records = set.Records
		}
		c.useDELEG(records)
	case !c.useIDELEG(point):
		servers, glueTTL := c.fromNS(ns.Records, r.Additional)
		c.use(observe.NS, [][]tier{{servers}}, ns.Records)
		c.ttl = min(c.ttl, ns.TTL, glueTTL)
	}
	if err := c.findTrust(point, r.Authority, proof); err != nil {
		return nil, err
	}
	if v.probe { // nobody looked for IDELEG, so the cut serves this probe alone
		c.expires = t.config.Now().Add(seconds(c.ttl))
		return c.delegation, nil
	}
	return c.finish(), nil
}

// delegationTypes returns the validated RRsets of the delegation types in a referral (delext §5.2, §6.2).
func (c *cutting) delegationTypes(r received, proof *validate.Proof) (sets scrub.Section, err error) {
	var types []uint16
	for _, set := range r.Authority {
		if set.Name != c.child() || len(set.Records) == 0 || !c.config.Dialect.IsDelegationType(set.Type) {
			continue
		}
		sets, types, c.ttl = append(sets, set), append(types, set.Type), min(c.ttl, set.TTL)
		if c.parent.isSecure() {
			sig, err := c.parent.Literal(set)
			if err != nil {
				return nil, err
			}
			c.ttl = min(c.ttl, sig.TTL)
		}
	}
	if c.parent.isSecure() && c.parent.hasADT() {
		err = proof.Referral(c.child(), types)
	}
	return sets, err
}

func (c *cutting) use(mechanism observe.Mechanism, groups [][]tier, records []dns.RR) {
	c.mechanism, c.groups = mechanism, groups
	if !c.config.Trace {
		return
	}
	format := zonefile.Format{Dialect: c.config.Dialect}
	for _, rr := range records {
		if r, err := zonefile.FromRR(rr); err == nil {
			c.records = append(c.records, format.TypeName(r.Type)+" "+format.Data(r))
		}
	}
}

func (c *cutting) useDELEG(records []dns.RR) {
	var servers tier
	c.fromInfos(&servers, records, 0)
	c.use(observe.DELEG, [][]tier{{servers}}, records)
}

// useIDELEG reports false if the point leaves the servers to NS.
func (c *cutting) useIDELEG(point serviceSet) bool {
	c.ttl = min(c.ttl, point.ttl())
	if point.records == nil {
		return false
	}
	services := c.services(point.records)
	namesNoServer := len(services) == len(point.records) && !slices.ContainsFunc(services, func(s deleg.Service) bool { return !holdsOnlyKeys(s) })
	if namesNoServer || slices.ContainsFunc(services, deleg.Service.IsLegacy) {
		return false
	}
	c.use(observe.IDELEG, c.fromServices(services, point.records[0].Header(), 0), point.records)
	return true
}

// findTrust uses the keys in the child's IDELEG records if they have any, and else its DS.
func (c *cutting) findTrust(point serviceSet, authority scrub.Section, proof *validate.Proof) (err error) {
	child := c.child()
	if anchor := c.anchorFor(child); !c.parent.isSecure() || dnsname.Below(anchor.zone, c.parent.zone) {
		if c.trust = (trust{zone: child}); anchor.zone == child {
			c.trust = anchor
		}
		return nil
	}
	defer func() { c.trust.viaKeyRef = c.trust.viaKeyRef || c.parent.isForeign() }()
	var hasKeys bool
	if c.trust, hasKeys = c.trustFromPoint(point, child); hasKeys {
		return nil
	}
	if set := authority.Find(child, dns.TypeDS); set != nil {
		sig, err := c.parent.Literal(set)
		c.trust, c.ttl = trustFromRecords(child, set.Records), min(c.ttl, sig.TTL)
		return err
	}
	c.trust = trust{zone: child}
	if proof != nil {
		switch denial, err := proof.NoData(child, dns.TypeDS); {
		case fault.EndsQuery(err), err == nil && denial.IsCut:
			return err
		case err == nil && denial.Insecure:
			return c.checkOptOut()
		}
	}
	steps, err := c.lookup(request{name: child, qtype: dns.TypeDS, from: c.from})
	if err != nil {
		return fault.In(fault.Validating(fault.Settled(err)), "DS of %s", child)
	}
	var isCut bool
	// A child that only IDELEG delegates has no name in its parent, and so no proof of a cut.
	if c.trust, isCut = trustFromEntry(steps[0]); !isCut && c.mechanism != observe.IDELEG {
		return fault.Bogus("%s is referred to, but the signed zone %s has no cut there", child, c.parent.zone)
	}
	if c.ttl = min(c.ttl, c.remaining(steps[0])); steps[0].denial.Insecure {
		return c.checkOptOut()
	}
	return nil
}

// checkOptOut makes sure that IDELEG delegates no name above the child, since opt-out hides that too.
func (c *cutting) checkOptOut() error {
	if c.config.IDELEG == IDELEGOff {
		return nil
	}
	cut, err := c.seekPoint(c.from, c.parent.zone, dnsname.Parent(c.child()), true)
	if err != nil || !c.isDelegation(cut.point) {
		return err
	}
	return fault.Hiding(observe.IDELEG, fault.Bogus("%s is referred to, but IDELEG delegates %s above it", c.child(), cut.child))
}

// finish caches the delegation. It does not outlive its parent's, so a revoked zone takes its children with it.
func (c *cutting) finish() *delegation {
	c.delegation.skipped = c.reader.skipped
	c.expires = c.config.Now().Add(seconds(c.ttl))
	if parent := c.from; parent.zone != "." && !parent.expires.IsZero() && parent.expires.Before(c.expires) {
		c.expires = parent.expires
	}
	return c.cache.keepCut(c.key(c.child(), dns.TypeNS), c.delegation)
}

// remaining is the TTL that e has left.
func (t task) remaining(e *entry) uint32 { return remaining(e, t.config.Now()) }
