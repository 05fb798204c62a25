// Package health remembers how servers have behaved, to choose among them and to time queries out.
package health

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

const (
	maxServers = 10_000
	memory     = 15 * time.Minute
	// holdDown is how long a silent or lame server is tried only after all others.
	holdDown = 30 * time.Second

	firstTimeout = 400 * time.Millisecond
	minTimeout   = 200 * time.Millisecond
	maxTimeout   = 3200 * time.Millisecond
	// unknownRTT is hopeful, so that a new server is tried before a distant one.
	unknownRTT = 30 * time.Millisecond
	// exploreOneIn queries go to any working server, so that one that got faster is noticed.
	exploreOneIn = 50
)

type record struct {
	rtt, variation time.Duration // RFC 6298 §2
	failures       uint8         // in a row
	updated        time.Time
	lameFor        string
}

// A Table is safe for concurrent use. Updates that race may lose one sample.
type Table struct {
	now     func() time.Time
	servers *lru.Cache[transport.Endpoint, record]
	// familyFailures counts failures in a row over IPv4 and IPv6, since often one does not work at all.
	familyFailures [2]atomic.Int64
}

// New returns an empty table.
func New(now func() time.Time) *Table {
	servers, _ := lru.New[transport.Endpoint, record](maxServers) // fails only for a size below 1
	return &Table{now: now, servers: servers}
}

func (t *Table) get(e transport.Endpoint) record {
	r, ok := t.servers.Get(e)
	if ok && t.now().Sub(r.updated) > memory {
		return record{}
	}
	return r
}

func (t *Table) put(e transport.Endpoint, r record) {
	r.updated = t.now()
	t.servers.Add(e, r)
}

func (t *Table) family(e transport.Endpoint) *atomic.Int64 {
	if e.Addr.Addr().Is4() {
		return &t.familyFailures[0]
	}
	return &t.familyFailures[1]
}

// Answered records a reply.
func (t *Table) Answered(e transport.Endpoint, rtt time.Duration) {
	r := t.get(e)
	if rtt = max(rtt, 1); r.rtt == 0 {
		r.rtt, r.variation = rtt, rtt/2
	} else {
		r.rtt, r.variation = (7*r.rtt+rtt)/8, (3*r.variation+(r.rtt-rtt).Abs())/4
	}
	r.failures, r.lameFor = 0, ""
	t.put(e, r)
	t.family(e).Store(0)
}

// Failed records a timeout or a network error.
func (t *Table) Failed(e transport.Endpoint) {
	r := t.get(e)
	r.failures = min(r.failures+1, 8)
	t.put(e, r)
	t.family(e).Add(1)
}

// Lame records a reply that was of no use for zone.
func (t *Table) Lame(e transport.Endpoint, zone string) {
	r := t.get(e)
	r.lameFor = zone
	t.put(e, r)
}

// Timeout is how long to wait for e. It doubles with each failure.
func (t *Table) Timeout(e transport.Endpoint) time.Duration {
	r, timeout := t.get(e), firstTimeout
	if r.rtt > 0 {
		timeout = max(minTimeout, r.rtt+max(4*r.variation, r.rtt/2))
	}
	return min(timeout<<r.failures, maxTimeout)
}

// IsDown reports whether e has lately failed more than once in a row.
func (t *Table) IsDown(e transport.Endpoint) bool {
	r := t.get(e)
	return r.failures > 1 && t.now().Sub(r.updated) < holdDown
}

// Best returns the index of the endpoint to ask about zone. A cautious choice is one that is known to work.
func (t *Table) Best(endpoints []transport.Endpoint, zone string, cautious bool) int {
	if len(endpoints) == 1 {
		return 0
	}
	explore := !cautious && rand.N(exploreOneIn) == 0
	best, bestCost := 0, time.Duration(0)
	for i, e := range endpoints {
		r := t.get(e)
		cost := r.rtt
		if cost == 0 || explore {
			cost = unknownRTT * time.Duration(1+min(t.family(e).Load(), 20))
		}
		if cautious && r.rtt == 0 {
			cost += maxTimeout / 2
		}
		cost += rand.N(cost/4 + time.Millisecond) // spreads the load over servers that are alike
		if (r.failures > 0 || r.lameFor == zone) && (!explore || t.now().Sub(r.updated) < holdDown) {
			cost += maxTimeout * time.Duration(1+r.failures)
		}
		if i == 0 || cost < bestCost {
			best, bestCost = i, cost
		}
	}
	return best
}
