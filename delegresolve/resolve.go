package delegresolve

import (
	"context"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
)

const (
	// staleAfter is the client response timer of RFC 8767 §5.
	staleAfter = 1800 * time.Millisecond
	// An answer is renewed when it is asked for prefetchHits times in the last tenth of its TTL.
	prefetchHits   = 2
	prefetchMinTTL = 10
	// waitersPerResolution bounds merged queries, as a multiple of the limit on resolutions in flight.
	waitersPerResolution = 10
)

// Resolve answers a query, which has one question. Every failure is a SERVFAIL with an extended
// error. The reply shares nothing with the cache, and is not yet cut to size.
func (r *Resolver) Resolve(query *dns.Msg) *dns.Msg {
	m := reply.New(query)
	m.RecursionAvailable = true
	k := key{name: dnsname.Lower(query.Question[0].Name), qtype: query.Question[0].Qtype}
	if r.answerLocally(m, k) {
		return m
	}
	chain, use, err := r.find(k, query.RecursionDesired)
	if query.CheckingDisabled && err != nil && !r.config.NoDNSSEC && (fault.IsBogus(err) || fault.Of(err).InValidation) { // RFC 4035 §3.2.2
		k.unchecked = true
		chain, use, err = r.find(k, query.RecursionDesired)
	}
	switch {
	case err != nil:
		r.config.Observer.Answered(use, writeFailure(m, err))
	case chain == nil:
		m.Rcode = dns.RcodeRefused
		reply.AddError(m, dns.ExtendedErrorCodeNotAuthoritative, "the query has no RD flag, and the answer is not cached")
	default:
		r.config.Observer.Answered(use, r.writeAnswer(m, query, chain, use == observe.Stale))
	}
	return m
}

// find returns neither a chain nor an error if it would have to resolve, and may not.
func (r *Resolver) find(k key, mayResolve bool) ([]*entry, observe.CacheUse, error) {
	now := r.config.Now()
	if chain := r.cached(k, now); chain != nil {
		r.prefetch(k, chain, now)
		return chain, observe.Hit, nil
	}
	if !mayResolve {
		return nil, observe.Miss, nil
	}
	var stale []*entry
	if r.config.ServeStale > 0 {
		stale = r.cached(k, now.Add(-r.config.ServeStale))
	}
	var res result
	use := observe.Miss
	switch f := r.cache.failed(k); {
	case f != nil:
		res.err, use = f, observe.Failure
	case stale != nil:
		res = r.resolveBriefly(k)
	default:
		res.steps, res.err = r.resolve(k, false)
	}
	if res.steps == nil && stale != nil && !fault.IsBogus(res.err) {
		return stale, observe.Stale, nil
	}
	return res.steps, use, res.err
}

// cached returns the whole chain for k, or nil.
func (r *Resolver) cached(k key, notBefore time.Time) []*entry {
	var chain []*entry
	for range r.limits[limitCNAME] + 1 {
		e := r.cache.answer(k, notBefore)
		if e == nil {
			break
		}
		if chain = append(chain, e); e.kind != scrub.Alias {
			return chain
		}
		k.name = e.target
	}
	return nil
}

// resolveBriefly returns nothing if the client should not wait any longer. The resolution goes on.
func (r *Resolver) resolveBriefly(k key) (res result) {
	done := make(chan result, 1)
	r.spawn(func() {
		steps, err := r.resolve(k, false)
		done <- result{steps, err}
	})
	select {
	case res = <-done:
	case <-time.After(staleAfter):
	}
	return res
}

func (r *Resolver) prefetch(k key, chain []*entry, now time.Time) {
	for _, e := range chain {
		if e.ttl >= prefetchMinTTL && e.expires.Sub(now) < seconds(e.ttl)/10 && e.hits.Add(1) == prefetchHits {
			r.config.Observer.Noticed(observe.Notice{Kind: observe.Prefetched})
			renewed := key{e.name, k.qtype, k.unchecked}
			r.spawn(func() { _, _ = r.resolve(renewed, true) })
		}
	}
}

// resolve does the work for a question, or waits for the same work that is already under way.
func (r *Resolver) resolve(k key, renew bool) ([]*entry, error) {
	t := task{Resolver: r, unchecked: k.unchecked}
	defer r.waiting.Add(-1)
	if int(r.waiting.Add(1)) > waitersPerResolution*r.limits[limitInflight] {
		return nil, t.exceeded(limitInflight, fault.Query)
	}
	return r.queries.Do(context.Background(), k, func() ([]*entry, error) {
		defer r.inflight.Add(-1)
		if int(r.inflight.Add(1)) > r.limits[limitInflight] {
			return nil, t.exceeded(limitInflight, fault.Query)
		}
		ctx, cancel := context.WithTimeout(r.ctx, time.Duration(r.limits[limitTime])*time.Second)
		defer cancel()
		t.ctx, t.work = ctx, new(work)
		chain, err := t.follow(request{name: k.name, qtype: k.qtype, renew: renew})
		if err != nil {
			r.cache.fail(k, fault.Of(err))
		} else if _, hasFailed := r.cache.failures.GetIfPresent(k); hasFailed {
			r.cache.failures.Invalidate(k)
		}
		return chain, err
	})
}
