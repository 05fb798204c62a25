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
	isSigned := e == nil || e.signedIn != ""
	// A denial that validates has shown that no DELEG is in the way (delext §6.3).
	if e == nil || e.signedIn == "" {
		if denial.Kind == scrub.NoName && name == denial.Name {
			name = dnsname.Parent(name) // a cut has records, so this name is none
		}
		if next, err := v.seekDELEG(d, zone, name); next != nil || err != nil {
			return next, err
		}
	}
	if v.config.IDELEG == IDELEGOff || e == nil {
		return nil, nil
	}
	cut, err := v.seekPoint(d, zone, v.holder(denial.Name, v.qtype), isSigned)
	if err != nil {
		return nil, err
	}
	return v.delegate(d, zone, cut)
}

// seekDELEG asks for DELEG at each name from below zone down to name. The answers are cached, so
// that misses which share a suffix share these queries.
func (t task) seekDELEG(d *delegation, zone, name string) (*delegation, error) {
	qtype := t.config.Dialect.DELEG()
	for child, labels := zone, 0; dnsname.Below(name, child) && labels < maxUnseenLabels && !t.knows(failsProbes, zone); labels++ {
		child = dnsname.Toward(name, child)
		steps, err := t.lookup(request{name: child, qtype: qtype, from: d, probe: true, optional: true})
		if fault.EndsQuery(err) || fault.IsBogus(err) {
			return nil, fault.Settled(err)
		}
		if err != nil {
			t.notice(observe.ProbeFailed, "", fault.In(err, "%s DELEG", child))
			t.learn(failsProbes, zone, retryProbesAfter)
			break
		}
		if records := steps[0].records(qtype); len(records) > 0 {
			return t.delegateByDELEG(d, zone, steps[0], records)
		}
		if steps[0].kind == scrub.NoName {
			break
		}
	}
	return nil, nil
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
	in := inquiry{
		roster:   roster{task: t, cut: &delegation{zone: resolverName}},
		question: question{name: resolverName, qtype: dns.TypeRESINFO, probe: true, optional: true},
	}
	// RFC 9606 §3: without RD and with AA, the answer is the resolver's own.
	m, err := in.exchange(server, false)
	if err == nil && m.Authoritative && slices.ContainsFunc(m.Answer, func(rr dns.RR) bool {
		info, ok := rr.(*dns.RESINFO)
		return ok && slices.ContainsFunc(info.Txt, func(key string) bool { return strings.EqualFold(key, "deleg") })
	}) {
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
			_, err := r.config.Network.Exchange(ctx, server, exchangeKey{name: ".", qtype: dns.TypeNS, recurse: true, edns: true}.message())
			cancel()
			if err == nil {
				r.health.Answered(server, time.Since(start))
				return
			}
			r.health.Failed(server)
		}
	})
}
