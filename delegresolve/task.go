package delegresolve

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// work is what all the lookups for one client query share.
type work struct {
	queries, signatures, hashes, lookups atomic.Int32

	mu sync.Mutex
	// results holds what the cache will not: failures, and answers with a TTL of zero.
	results  map[key]result
	timeouts map[transport.Endpoint]int
}

type result struct {
	steps []*entry
	err   error
}

// lookupsPerQuery bounds the lookups that cost no upstream query, as a multiple of those that do.
const lookupsPerQuery = 16

// A task is one lookup's view of the work. It is passed by value, so that each nested lookup has its own.
type task struct {
	*Resolver
	*work
	ctx       context.Context
	unchecked bool
	priming   bool
	chain     *pending // the lookups that wait for this one
	// seeking lists the zones whose servers those lookups are trying to find.
	seeking []string
}

type pending struct {
	key
	depth int
	outer *pending
}

func (t task) depth() int {
	if t.chain == nil {
		return 0
	}
	return t.chain.depth
}

func (t task) isPending(k key) bool {
	for p := t.chain; p != nil; p = p.outer {
		if p.key == k {
			return true
		}
	}
	return false
}

func (t task) validates() bool { return !t.config.NoDNSSEC && !t.unchecked }

func (t task) key(name string, qtype uint16) key { return key{name, qtype, t.unchecked} }

func (t task) knows(kind factKind, subject string) bool {
	return t.cache.knows(fact{kind, subject, t.unchecked})
}

func (t task) learn(kind factKind, subject string, ttl uint32) {
	t.cache.learn(fact{kind, subject, t.unchecked}, ttl)
}

func (t task) typeName(qtype uint16) string { return t.config.Dialect.TypeName(qtype) }

func (t task) notice(kind observe.NoticeKind, name string, err error) {
	t.config.Observer.Noticed(observe.Notice{Depth: t.depth(), Kind: kind, Name: name, Text: err.Error()})
}

// exceeded counts a limit that was hit, and returns its fault.
func (t task) exceeded(l limit, reach fault.Reach) *fault.Fault {
	f := fault.New(dns.ExtendedErrorCodeOther, "past the limit of %d %s (limit %s)", t.limits[l], limitTable[l].counts, limitTable[l].name)
	f.Reach = reach
	t.notice(observe.LimitHit, limitTable[l].name, f)
	return f
}

func (t task) spend(counter *atomic.Int32, l limit) error {
	if int(counter.Add(1)) > t.limits[l] {
		return t.exceeded(l, fault.Query)
	}
	return nil
}

func (t task) SpendSignature() error { return t.spend(&t.signatures, limitSignatures) }
func (t task) SpendHash() error      { return t.spend(&t.hashes, limitHashes) }

func (t task) TooManySignatures() error {
	f := t.exceeded(limitRRsetSignatures, fault.Reply)
	f.Code = dns.ExtendedErrorCodeDNSBogus
	return f
}

// checkTime fails once the client query's time is up.
func (t task) checkTime() error {
	switch {
	case t.ctx.Err() == nil:
		return nil
	case t.Resolver.ctx.Err() != nil:
		return &fault.Fault{Code: dns.ExtendedErrorCodeNotReady, Text: "the resolver is stopping", Reach: fault.Query}
	case errors.Is(t.ctx.Err(), context.Canceled):
		return &fault.Fault{Text: "no longer needed", Reach: fault.Query}
	}
	f := t.exceeded(limitTime, fault.Query)
	f.Code = dns.ExtendedErrorCodeNoReachableAuthority
	return f
}

func (w *work) recall(k key) (result, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	r, ok := w.results[k]
	return r, ok
}

func (w *work) remember(k key, r result) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.results == nil {
		w.results = map[key]result{}
	}
	w.results[k] = r
}

// addTimeouts returns how often e has now failed to answer during this work.
func (w *work) addTimeouts(e transport.Endpoint, n int) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	if n == 0 {
		return w.timeouts[e]
	}
	if w.timeouts == nil {
		w.timeouts = map[transport.Endpoint]int{}
	}
	w.timeouts[e] += n
	return w.timeouts[e]
}

// beside starts part at once. The function that it returns waits for the result.
func beside[T any](t task, part func() (T, error)) func() (T, error) {
	var value T
	var err error = &fault.Fault{Text: "a parallel lookup did not finish", Reach: fault.Query}
	done := make(chan struct{})
	if !t.spawn(func() {
		defer close(done)
		value, err = part()
	}) {
		close(done)
	}
	return func() (T, error) {
		<-done
		return value, err
	}
}

func circular(format string, args ...any) error {
	return &fault.Fault{Code: dns.ExtendedErrorCodeNoReachableAuthority, Text: fmt.Sprintf(format, args...), Reach: fault.Lookup, Circular: true}
}
