package delegmetrics

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/maypok86/otter/v2"
)

const (
	maxCuts    = 1000 // the busiest, over all zones
	maxServers = 4096
	window     = 24 * time.Hour
)

// ledger is what the report shows. Like the metrics, it outlives a reload of the Corefile.
var ledger = newBook()

type book struct {
	since   time.Time
	cuts    *otter.Cache[string, *cutTally]
	servers *lru.Cache[netip.AddrPort, *serverTally]

	mu    sync.Mutex
	zones map[string]*zoneTally
}

func newBook() *book {
	servers, _ := lru.New[netip.AddrPort, *serverTally](maxServers) // fails only for a size below 1
	return &book{
		since: time.Now(), zones: map[string]*zoneTally{}, servers: servers,
		cuts: otter.Must(&otter.Options[string, *cutTally]{MaximumSize: maxCuts, Executor: func(upkeep func()) { upkeep() }}),
	}
}

type zoneTally struct {
	name                                  string
	queries, withDE, forLabel, turnedAway atomic.Uint64
	days                                  atomic.Pointer[days]
}

// days holds the clients of the current window and of the one before.
type days struct {
	began         time.Time
	current, last *clients
}

type clients struct{ all, withDE, forLabel sketch }

func (b *book) zone(name string) *zoneTally {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.zones[name] == nil {
		b.zones[name] = &zoneTally{name: name}
		b.zones[name].days.Store(&days{time.Now(), new(clients), new(clients)})
	}
	return b.zones[name]
}

func (b *book) zoneList() []*zoneTally {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.SortedFunc(maps.Values(b.zones), func(a, b *zoneTally) int { return strings.Compare(a.name, b.name) })
}

// rotateEvery is in queries. Reading also rotates, so a quiet zone is right when it is looked at.
const rotateEvery = 256

func (z *zoneTally) count(client netip.Addr, de, forLabel bool) {
	if z.queries.Add(1)%rotateEvery == 0 {
		z.rotate(time.Now())
	}
	today, id := z.days.Load().current, fingerprint(client)
	today.all.add(id)
	if de {
		z.withDE.Add(1)
		today.withDE.add(id)
	}
	if forLabel {
		z.forLabel.Add(1)
		today.forLabel.add(id)
	}
}

func (z *zoneTally) rotate(now time.Time) *days {
	if old := z.days.Load(); now.Sub(old.began) >= window {
		z.days.CompareAndSwap(old, &days{now, new(clients), old.current})
	}
	return z.days.Load()
}

func (z *zoneTally) resolvers(now time.Time) shares {
	d := z.rotate(now)
	total := estimate(&d.current.all, &d.last.all)
	return shares{total, min(total, estimate(&d.current.withDE, &d.last.withDE)), min(total, estimate(&d.current.forLabel, &d.last.forLabel))}
}

// A cutTally counts the queries that met one delegation.
type cutTally struct {
	queries, withDE, forLabel, turnedAway atomic.Uint64
	kinds                                 [kindCount]atomic.Uint64
}

func (b *book) cut(name string) *cutTally {
	tally, _ := b.cuts.ComputeIfAbsent(name, func() (*cutTally, bool) { return new(cutTally), false })
	return tally
}

type serverTally struct{ deleg, ideleg atomic.Bool }

func (b *book) server(addr netip.AddrPort) *serverTally {
	if tally, ok := b.servers.Get(addr); ok {
		return tally
	}
	fresh := new(serverTally)
	if tally, ok, _ := b.servers.PeekOrAdd(addr, fresh); ok {
		return tally
	}
	return fresh
}

// serversBySupport counts a server that has both under each.
func (b *book) serversBySupport() map[string]int {
	counts := map[string]int{"deleg": 0, "ideleg": 0, "none": 0}
	for _, tally := range b.servers.Values() {
		deleg, ideleg := tally.deleg.Load(), tally.ideleg.Load()
		for support, has := range map[string]bool{"deleg": deleg, "ideleg": ideleg, "none": !deleg && !ideleg} {
			if has {
				counts[support]++
			}
		}
	}
	return counts
}
