package delegresolve

import (
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// prime asks the hints for the root's NS and, beside that, its IDELEG records (RFC 8109; ideleg,
// "Priming queries"). If that fails, the hints serve for a while.
func (t task) prime() (*delegation, error) {
	if t.priming {
		return t.hints, nil
	}
	t.priming = true
	t.chain = &pending{depth: t.depth()} // what waits for the root may be what priming asks for
	findPoint := func() (serviceSet, error) { return serviceSet{}, nil }
	if t.config.IDELEG != IDELEGOff {
		findPoint = beside(t, t.primingPoint)
	}
	steps, errNS := t.lookup(request{name: ".", qtype: dns.TypeNS, from: t.hints})
	point, err := findPoint()
	if fault.EndsQuery(errNS) {
		return nil, errNS
	}
	if err != nil {
		return nil, fault.In(err, "priming")
	}
	c := t.newCutting(t.hints, keyring{}, ".")
	c.trust = t.hints.trust
	switch {
	case c.useIDELEG(point):
	case errNS == nil && steps[0].kind == scrub.Data:
		records := steps[0].records(dns.TypeNS)
		servers, _ := c.fromNS(records, steps[0].glue)
		servers.leads = nil // the hints are nearer at hand
		c.use(observe.NS, [][]tier{{servers, c.spareHints()}}, records)
		c.ttl = t.remaining(steps[0])
	default:
		c.use(observe.Hints, t.hints.groups, nil)
		c.ttl = retryProbesAfter
	}
	return c.finish(), nil
}

// spareHints returns those that priming did not confirm.
func (c *cutting) spareHints() (spare tier) {
	for _, e := range c.hints.groups[0][0].endpoints {
		if !c.seen[e] {
			spare.endpoints = append(spare.endpoints, e)
		}
	}
	return spare
}

func (t task) primingPoint() (serviceSet, error) {
	chain, err := t.sendProbe(t.hints, ".", deleg.Root("."), t.pointType)
	if err != nil {
		return t.withoutIDELEG(t.hints, ".", deleg.Root("."), err)
	}
	if !t.notePresence(".", chain[0]) {
		return serviceSet{}, nil
	}
	return t.endOfPoint(".", chain)
}
