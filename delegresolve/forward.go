package delegresolve

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

const (
	// resolverName is where a resolver that has no other name describes itself (RFC 9606 §3).
	resolverName = "resolver.arpa."
	// recheckAwareness is in seconds.
	recheckAwareness = 3600
	healthInterval   = time.Second
)

func (v *visit) throughForwarder(d *delegation) ([]*entry, *delegation, error) {
	out, err := v.askWhole(d)
	if fault.IsBogus(err) && v.qtype == dns.TypeDNSKEY && v.anchors[v.name].isSecure() {
		f := fault.Of(err)
		f.Text += `: if this upstream strips DNSSEC records, use another, or set "dnssec off"`
		err = f
	}
	return out.steps, out.next, err
}

// isRecursiveNoData tells a resolver's NODATA that carries NS and no SOA from a referral.
func (r received) isRecursiveNoData(cut string) bool {
	return r.RecursionAvailable && len(r.Additional) == 0 && !slices.ContainsFunc(r.Authority, func(set *scrub.RRset) bool {
		return set.Name != cut || set.Type != dns.TypeNS
	})
}

// searchThrough looks for a new-style cut that a forwarder's denial may hide. To a forwarder, IDELEG
// and a DELEG without NS are ordinary data. The entry is nil if the denial did not validate.
func (v *visit) searchThrough(d *delegation, r received, denial scrub.Step, e *entry) (*delegation, error) {
	name := v.holder(denial.Name, v.qtype)
	if denial.Sets == nil || !dnsname.Below(name, denial.Sets[0].Name) || !r.turnedAway && e != nil && v.isAware(r.server) {
		return nil, nil
	}
	zone := denial.Sets[0].Name
	// A denial that validates has shown that no DELEG is in the way (delext §6.3).
	if e == nil || e.signedIn == "" {
		deepest := name
		if denial.Kind == scrub.NoName && name == denial.Name {
			deepest = dnsname.Parent(name) // a cut has records, so this name is none
		}
		next, isGuess, err := v.seekDELEG(d, zone, deepest)
		if next != nil || err != nil || e == nil {
			return next, err
		}
		e.shortenIf(isGuess)
	}
	if v.config.IDELEG == IDELEGOff || !dnsname.Within(zone, d.zone) {
		return nil, nil
	}
	cut, err := v.seekPoint(d, zone, name, e.signedIn != "")
	if err != nil {
		return nil, err
	}
	e.shortenIf(cut.point.isGuess)
	return v.delegate(d, zone, cut)
}

// shortenIf keeps a denial only briefly if the search behind it was not finished. It is not cached yet.
func (e *entry) shortenIf(isGuess bool) {
	if isGuess && e.ttl > retryProbesAfter {
		e.expires, e.ttl = e.expires.Add(-seconds(e.ttl-retryProbesAfter)), retryProbesAfter
	}
}

// seekDELEG asks for DELEG at each name from below zone down to name. The answers are cached, so
// that misses which share a suffix share these queries. It reports whether one of them failed.
func (t task) seekDELEG(d *delegation, zone, name string) (next *delegation, isGuess bool, err error) {
	qtype, child := t.config.Dialect.DELEG(), zone
	if dnsname.Below(d.zone, zone) { // a forwarder has no say above its own zone
		child = dnsname.Parent(d.zone)
	}
	for labels := 0; dnsname.Below(name, child) && labels < maxUnseenLabels; labels++ {
		if t.knows(failsDELEGProbes, zone) {
			return nil, true, nil
		}
		child = dnsname.Toward(name, child)
		steps, err := t.lookup(request{name: child, qtype: qtype, from: d, probe: true, optional: true})
		if fault.EndsQuery(err) || fault.IsBogus(err) {
			return nil, false, fault.Settled(err)
		}
		if err != nil {
			t.notice(observe.ProbeFailed, "", fault.In(err, "%s DELEG", child))
			t.learn(failsDELEGProbes, zone, retryProbesAfter)
			return nil, true, nil
		}
		if records := steps[0].records(qtype); len(records) > 0 {
			next, err = t.delegateByDELEG(d, zone, steps[0], records)
			return next, false, err
		}
		if steps[0].kind == scrub.NoName {
			break
		}
	}
	return nil, false, nil
}

func (t task) delegateByDELEG(d *delegation, zone string, e *entry, records []dns.RR) (*delegation, error) {
	parent, err := t.keyringAt(d, zone, nil)
	if err != nil {
		return nil, err
	}
	c := t.newCutting(d, parent, e.name)
	c.useDELEG(records)
	c.ttl = t.remaining(e)
	if err := c.findTrust(serviceSet{}, nil, nil); err != nil {
		return nil, err
	}
	return c.finish(), nil
}

// isAware asks a forwarder for RESINFO's deleg key (deleg §6.1). An echoed DE flag proves nothing.
func (t task) isAware(server transport.Endpoint) bool {
	subject := server.Addr.String()
	if t.knows(upstreamAware, subject) || t.knows(upstreamUnaware, subject) {
		return t.knows(upstreamAware, subject)
	}
	// RFC 9606 §3: without RD and with AA, the answer is the resolver's own.
	alone := &delegation{zone: resolverName, mechanism: observe.Stub, groups: [][]tier{{{endpoints: []transport.Endpoint{server}}}}}
	hasKey := false
	_ = t.ask(alone, question{name: resolverName, qtype: dns.TypeRESINFO, tries: 1, probe: true, optional: true}, func(r received) error {
		if set := r.Answer.Find(resolverName, dns.TypeRESINFO); set != nil && r.Authoritative {
			info, ok := set.Records[0].(*dns.RESINFO)
			hasKey = ok && slices.ContainsFunc(info.Txt, func(key string) bool { return strings.EqualFold(key, "deleg") })
		}
		return nil
	})
	if hasKey {
		t.learn(upstreamAware, subject, recheckAwareness)
		t.config.Observer.Supports(server.Addr, observe.DELEG)
		return true
	}
	t.learn(upstreamUnaware, subject, recheckAwareness)
	return false
}

// watch checks a forwarder that has failed until it answers again, so that no client query is
// spent on finding out. Any reply will do.
func (r *Resolver) watch(server transport.Endpoint) {
	if _, isWatched := r.watched.LoadOrStore(server, true); isWatched {
		return
	}
	r.spawn(func() {
		defer r.watched.Delete(server)
		for {
			select {
			case <-r.ctx.Done():
				return
			case <-time.After(healthInterval):
			}
			ctx, cancel := context.WithTimeout(r.ctx, healthInterval+slowTimeout)
			start := time.Now()
			_, err := r.config.Network.Exchange(ctx, server, exchangeKey{name: ".", qtype: dns.TypeNS, recurse: true}.message())
			cancel()
			if err == nil {
				r.health.Answered(server, time.Since(start))
				return
			}
			r.health.Failed(server)
		}
	})
}
