package delegresolve

import (
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// A roster hands out a delegation's servers, best first and each once. It follows a lead only when
// the servers at hand have run out (deleg §5.1.2 allows this).
type roster struct {
	task
	cut *delegation
	// isFollowUp means that one of these servers has just answered: it is preferred to untried ones,
	// and the includes and aliases on the way to it are not reported again.
	isFollowUp bool
	tiers      []tier
	opened     bool // the first tier is the roster's own to change
	down       []transport.Endpoint
	reader     *reader
	visited    map[visitedLead]int // the fewest steps that reached it
	hosts      int
	handedOut  int
	aliases    int
	trouble    error // the most telling failure of a lead
}

type visitedLead struct {
	kind leadKind
	name string
}

// next reports false when no server is left. Servers that are known to be down come last.
func (r *roster) next() (transport.Endpoint, bool, error) {
	for len(r.tiers) > 0 {
		current := &r.tiers[0]
		if !r.opened {
			r.open(current)
		}
		switch {
		case len(current.endpoints) > 0:
			e := r.takeBest(&current.endpoints)
			if !r.health.IsDown(e) {
				return e, true, nil
			}
			r.down = append(r.down, e)
		case len(current.leads) > 0:
			l := current.leads[0]
			current.leads = current.leads[1:]
			if err := r.follow(l); fault.EndsQuery(err) {
				return transport.Endpoint{}, false, err
			} else if err != nil {
				r.trouble = moreTelling(r.trouble, err)
			}
		default:
			r.tiers, r.opened = r.tiers[1:], false
		}
	}
	if len(r.down) == 0 {
		return transport.Endpoint{}, false, nil
	}
	return r.takeBest(&r.down), true, nil
}

func (r *roster) takeBest(endpoints *[]transport.Endpoint) transport.Endpoint {
	i := r.health.Best(*endpoints, r.cut.zone, r.isFollowUp || r.handedOut > 0)
	r.handedOut++
	e := (*endpoints)[i]
	*endpoints = slices.Delete(*endpoints, i, i+1)
	return e
}

// open copies a tier, and adds the addresses of its hosts that are cached, since those are free.
func (r *roster) open(t *tier) {
	r.opened = true
	t.endpoints, t.leads = slices.Clone(t.endpoints), slices.Clone(t.leads)
	rand.Shuffle(len(t.leads), func(i, j int) { t.leads[i], t.leads[j] = t.leads[j], t.leads[i] })
	if len(t.endpoints) > 0 {
		return
	}
	for _, l := range t.leads {
		for _, qtype := range [...]uint16{dns.TypeA, dns.TypeAAAA} {
			if e := r.cache.answer(r.key(l.name, qtype), r.config.Now()); e != nil && l.kind == hostLead {
				r.read().addAddresses(t, addresses(e.records(qtype)), l.offers)
			}
		}
	}
}

// read returns a reader that knows the endpoints that the delegation came with.
func (r *roster) read() *reader {
	if r.reader == nil {
		r.reader, r.visited = r.newReader(r.cut.zone), map[visitedLead]int{}
		for _, t := range slices.Concat(r.cut.groups...) {
			for _, e := range t.endpoints {
				r.reader.seen[e] = true
			}
		}
	}
	return r.reader
}

// follow adds what a lead leads to.
func (r *roster) follow(l lead) error {
	r.read()
	nested := r.task
	nested.seeking = append(slices.Clip(r.seeking), r.cut.zone)
	switch {
	case dnsname.Within(l.name, r.cut.zone) && slices.Contains(r.seeking, r.cut.zone):
		return circular("%s lies inside %s and has no glue", l.name, r.cut.zone)
	case len(nested.seeking) > r.limits[limitDepth]:
		f := r.exceeded(limitDepth, fault.Lookup)
		f.Circular = true
		return f
	case l.kind == hostLead:
		return r.followHost(nested, l)
	}
	if step, ok := r.visited[visitedLead{l.kind, l.name}]; ok && step <= l.step {
		if step < l.step {
			r.reader.skip("the chain loops back to " + l.name)
		}
		return nil
	}
	r.visited[visitedLead{l.kind, l.name}] = l.step
	if l.kind == includeLead {
		return r.followInclude(nested, l)
	}
	return r.followAlias(nested, l)
}

func (r *roster) followHost(nested task, l lead) error {
	if l.qtype == dns.TypeA {
		if r.hosts++; r.hosts > r.limits[limitNames]+1 {
			return nil
		} else if r.hosts > r.limits[limitNames] {
			return r.exceeded(limitNames, fault.Lookup)
		}
	}
	chain, err := nested.follow(request{name: l.name, qtype: l.qtype})
	if l.qtype == dns.TypeA && (err != nil || last(chain).kind != scrub.NoName) {
		again := l
		again.qtype = dns.TypeAAAA
		r.tiers[0].leads = slices.Insert(r.tiers[0].leads, 0, again)
	}
	if err != nil {
		return fault.In(err, "server %s", l.name)
	}
	addrs := addresses(last(chain).records(l.qtype))
	if r.reader.addAddresses(&r.tiers[0], addrs, l.offers); len(r.reader.seen) == 0 && (l.qtype == dns.TypeAAAA || last(chain).kind == scrub.NoName) {
		r.reader.skip("server " + l.name + " has no address")
	}
	return nil
}

func (r *roster) report(target string, step int) {
	if !r.isFollowUp {
		r.config.Observer.Chased(observe.Link{Depth: r.depth(), Zone: r.cut.zone, Mechanism: r.cut.mechanism, Target: target, Step: step})
	}
}

// followInclude counts a CNAME or DNAME as a step (deleg §7.1).
func (r *roster) followInclude(nested task, l lead) error {
	qtype := r.config.Dialect.DELEGPARAM()
	for name := l.name; ; l.step++ {
		if l.step > r.limits[limitInclude] {
			return fault.In(r.exceeded(limitInclude, fault.Lookup), "include %s", name)
		}
		r.report(name, l.step)
		steps, err := nested.lookup(request{name: name, qtype: qtype})
		if err != nil {
			return fault.In(err, "include %s", name)
		}
		if steps[0].kind == scrub.Alias {
			name = steps[0].target
			continue
		}
		records := steps[0].records(qtype)
		if len(records) == 0 {
			r.reader.skip("include " + name + " has no DELEGPARAM records")
		}
		r.reader.fromInfos(&r.tiers[0], records, l.step)
		return nil
	}
}

func (r *roster) followAlias(nested task, l lead) error {
	if r.aliases++; r.aliases > r.limits[limitAliases]+1 {
		return nil
	} else if r.aliases > r.limits[limitAliases] {
		return fault.In(r.exceeded(limitAliases, fault.Lookup), "alias %s", l.name)
	}
	r.report(l.name, l.step)
	if _, err := dnsname.Parse(l.name, "."); err != nil {
		return errors.New("alias " + l.name + " is too long")
	}
	var found serviceSet
	var err error
	if l.bare != "" {
		found, err = nested.servicesAt(l.bare, dns.TypeSVCB)
	}
	if err == nil && found.records == nil {
		found, err = nested.servicesAt(l.name, dns.TypeSVCB, r.pointType)
	}
	if err != nil {
		return fault.In(err, "alias %s", l.name)
	}
	if found.records == nil {
		r.reader.skip("alias " + l.name + " has no SVCB or IDELEG records")
		return nil
	}
	tiers := flatten(r.reader.fromServices(r.reader.services(found.records), found.records[0].Header(), l.step))
	r.tiers = slices.Insert(r.tiers, 1, tiers...)
	return nil
}

// moreTelling prefers a validation failure, and else the earlier fault.
func moreTelling(earlier, later error) error {
	if earlier == nil || fault.IsBogus(later) && !fault.IsBogus(earlier) {
		return later
	}
	if later != nil && fault.Of(later).Circular {
		f := fault.Of(earlier)
		f.Circular = true
		return f
	}
	return earlier
}
