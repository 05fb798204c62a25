package delegresolve

import (
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// A request is one name and type to look up.
type request struct {
	name  string
	qtype uint16
	// from, if set, is where to ask. The name is then sent whole, since those servers just spoke of it.
	from *delegation
	// A probe looks for a new-style cut, so it never starts a search for one itself.
	probe bool
	// An optional request is given up soon, and is not held against a server that ignores it.
	optional bool
	// renew skips the cache.
	renew bool
}

// follow looks up a name and the aliases that it leads to. The last entry is no alias.
func (t task) follow(q request) ([]*entry, error) {
	var chain []*entry
	for {
		steps, err := t.lookup(q)
		if err != nil {
			return nil, err
		}
		chain = append(chain, steps...)
		end := last(chain)
		if aliases := len(chain) - 1; aliases > t.limits[limitCNAME] {
			return nil, fault.In(t.exceeded(limitCNAME, fault.Lookup), "%s", chain[0].name)
		}
		if end.kind != scrub.Alias {
			return chain, nil
		}
		if slices.ContainsFunc(chain, func(e *entry) bool { return e.name == end.target }) {
			return nil, fault.Settled(fault.New(dns.ExtendedErrorCodeOther, "the aliases from %s loop back to %s", chain[0].name, end.target))
		}
		q = request{name: end.target, qtype: q.qtype, renew: q.renew}
	}
}

func last(chain []*entry) *entry { return chain[len(chain)-1] }

// lookup returns the entry for the name, and then any that came with it for its aliases.
func (t task) lookup(q request) ([]*entry, error) {
	k := t.key(q.name, q.qtype)
	if int(t.lookups.Add(1)) > lookupsPerQuery*t.limits[limitQueries] {
		return nil, t.exceeded(limitQueries, fault.Query)
	}
	if !q.renew {
		if e := t.cache.answer(k, t.config.Now()); e != nil {
			return []*entry{e}, nil
		}
	}
	if r, ok := t.recall(k); ok {
		return r.steps, r.err
	}
	if t.isPending(k) {
		return nil, circular("%s %s is needed to find itself", q.name, t.typeName(q.qtype))
	}
	t.chain = &pending{k, t.depth() + 1, t.chain}
	steps, err := t.descend(q)
	if err != nil && !fault.Of(err).Circular || err == nil && (steps[0].ttl == 0 || steps[0].referred) {
		t.remember(k, result{steps, err})
	}
	for _, e := range steps {
		t.store(e, q)
	}
	return steps, err
}

func (t task) store(e *entry, q request) {
	k := t.key(e.name, q.qtype)
	// A parent's or a forwarder's NXDOMAIN may be for a cut that it does not know of, and some load
	// balancers give one for each type but A (RFC 4074 §4.2).
	if e.kind == scrub.NoName && q.from == nil && (q.qtype == dns.TypeA || e.security == observe.Secure && !t.config.Dialect.IsParentSide(q.qtype)) {
		t.cache.answers.Invalidate(k)
		k.qtype = anyType
	}
	if e.ttl == 0 || e.referred {
		t.cache.answers.Invalidate(k) // or older data would be served stale
	} else {
		t.cache.answers.Set(k, e)
	}
}

// holder returns the deepest name that can be the apex of the zone that answers (delext §5.3).
func (t task) holder(name string, qtype uint16) string {
	if t.config.Dialect.IsParentSide(qtype) {
		return dnsname.Parent(name)
	}
	return name
}

// descend follows referrals down to the answer.
func (t task) descend(q request) (steps []*entry, err error) {
	d := q.from
	if d == nil {
		holder := t.holder(q.name, q.qtype)
		if t.routes[q.name] != nil && !t.isRouted(holder) {
			holder = q.name // the root is never asked about a stub
		}
		if d, err = t.closest(holder); err != nil {
			return nil, err
		}
	}
	v := visit{task: t, request: q}
	for d != nil {
		if d != q.from {
			t.config.Observer.Followed(observe.Cut{
				Depth: t.depth(), Zone: d.zone, Mechanism: d.mechanism, Security: t.securityOf(d.trust), Records: d.records,
			})
		}
		if steps, d, err = v.at(d); err != nil {
			return nil, err
		}
	}
	return steps, nil
}

// known returns the deepest configured or cached delegation at or above name, or nil.
func (t task) known(name string) *delegation {
	for ; ; name = dnsname.Parent(name) {
		if d := t.routes[name]; d != nil {
			return d
		}
		if d := t.cache.cut(t.key(name, dns.TypeNS)); d != nil || name == "." {
			return d
		}
	}
}

// closest is known, with the root primed and a stub's keys found.
func (t task) closest(name string) (*delegation, error) {
	switch d := t.known(name); {
	case d == nil:
		return t.prime()
	case d.mechanism == observe.Stub && t.validates() && d.trust.isSecure() && d.trust.zone != d.zone:
		return t.chainStub(d)
	default:
		return d, nil
	}
}

// chainStub finds a stub's DS through the route above it.
func (t task) chainStub(stub *delegation) (*delegation, error) {
	parent, err := t.closest(dnsname.Parent(stub.zone))
	if err != nil {
		return nil, err
	}
	chained := *stub
	chained.trust, err = t.trustAt(parent, stub.zone, nil)
	if _, isUnsigned := errors.AsType[detour](err); isUnsigned {
		chained.trust = trust{zone: stub.zone}
	} else if err != nil {
		return nil, err
	}
	if chained.trust.isSecure() && chained.trust.zone != stub.zone {
		return nil, fault.Settled(fault.Bogus("the signed zone %s does not delegate the stub %s: give it a trust_anchor, or list it as insecure", chained.trust.zone, stub.zone))
	}
	return &chained, nil
}
