package delegresolve

import (
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/validate"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// A key names a question. What was learned without validation, for a client that set CD, is kept apart.
type key struct {
	name      string
	qtype     uint16
	unchecked bool
}

// anyType keys an NXDOMAIN, which holds for every type (RFC 2308 §5).
const anyType = dns.TypeNone

// An entry is the validated answer for one name of a chain. Its records never change.
type entry struct {
	name      string
	kind      scrub.Kind
	target    string // of an alias
	answer    []dns.RR
	authority []dns.RR
	ttl       uint32
	expires   time.Time

	security observe.Security
	// signedIn is the zone whose keys validated it, even if opt-out then made it insecure.
	signedIn  string
	viaKeyRef bool // a dnskeyref lies on the way to it
	denial    validate.Denial
	keys      []*dnssec.Key // of a secure DNSKEY RRset
	glue      scrub.Section // of the root's NS RRset
	referred  bool          // a probe met a referral, and went no further

	hits atomic.Uint32 // late in its life, toward a prefetch
}

// records returns the RRset that was asked for.
func (e *entry) records(t uint16) []dns.RR {
	n := 0
	for e.kind == scrub.Data && n < len(e.answer) && e.answer[n].Header().Rrtype == t {
		n++
	}
	return e.answer[:n]
}

// A fact is something learned about a name or a server that saves a query.
type fact struct {
	kind      factKind
	subject   string
	unchecked bool
}

type factKind uint8

const (
	notACut          factKind = iota // a minimised query for this name met no referral
	isApex                           // this name is a zone on its parent's servers
	hasDelegLabel                    // this zone has _deleg
	lacksDelegLabel                  // or it has none
	failsProbes                      // or its servers do not answer when asked
	failsDELEGProbes                 // likewise, through a forwarder
	hasPoints                        // IDELEG records were seen in this zone
	zoneSendsIDELEG                  // a server of this zone puts IDELEG data in referrals
	serverSendsIDELEG
	upstreamAware // this forwarder knows DELEG
	upstreamUnaware
)

type failure struct {
	fault   *fault.Fault
	until   time.Time
	backoff time.Duration
}

const (
	minFailureTTL = 5 * time.Second // RFC 9520 §3.2
	maxFailureTTL = 5 * time.Minute
)

type cache struct {
	now      func() time.Time
	answers  *otter.Cache[key, *entry]
	cuts     *otter.Cache[key, *delegation]
	facts    *otter.Cache[fact, time.Time]
	failures *otter.Cache[key, failure]
}

// Weights estimate bytes on the heap: slotWeight for the cache's own share of an item, and
// recordWeight beyond twice a record's wire form, since miekg/dns keeps binary fields as text.
const (
	slotWeight   = 160
	entryWeight  = 256
	recordWeight = 96
	keyWeight    = 1024
)

func newCache(size int64, now func() time.Time) *cache {
	return &cache{
		now:      now,
		answers:  bounded(size*70/100, func(k key, e *entry) int { return len(k.name) + e.weight() }),
		cuts:     bounded(size*20/100, func(k key, d *delegation) int { return len(k.name) + d.weight() }),
		facts:    bounded(size*6/100, func(f fact, _ time.Time) int { return len(f.subject) }),
		failures: bounded(size*4/100, func(k key, f failure) int { return len(k.name) + entryWeight + len(f.fault.Text) }),
	}
}

// bounded leaves expiry to its callers, who may want stale items, and so needs no goroutine.
func bounded[K comparable, V any](size int64, weigh func(K, V) int) *otter.Cache[K, V] {
	return otter.Must(&otter.Options[K, V]{
		MaximumWeight: uint64(max(size, 1)),
		Weigher:       func(k K, v V) uint32 { return uint32(slotWeight + weigh(k, v)) },
		Executor:      func(upkeep func()) { upkeep() },
	})
}

func (e *entry) weight() int {
	weight := entryWeight + len(e.target) + keyWeight*len(e.keys) + 4*recordWeight*len(e.glue)
	for _, section := range [][]dns.RR{e.answer, e.authority} {
		for _, rr := range section {
			weight += recordWeight + 2*dns.Len(rr)
			// Some records swell when unpacked: an octet may become four, or a whole field.
			switch rr := rr.(type) {
			case *dns.TXT:
				for _, text := range rr.Txt {
					weight += 32 + len(text)/8
				}
			case *dns.NSEC:
				weight += 2 * cap(rr.TypeBitMap)
			case *dns.NSEC3:
				weight += 2 * cap(rr.TypeBitMap)
			}
		}
	}
	return weight
}

// answer returns an entry that expires after notBefore, or nil.
func (c *cache) answer(k key, notBefore time.Time) *entry {
	exact, ok := c.answers.GetIfPresent(k)
	if ok && exact.expires.After(notBefore) {
		return exact
	}
	k.qtype = anyType
	if e, ok := c.answers.GetIfPresent(k); ok && e.expires.After(notBefore) {
		return e
	}
	return nil
}

func (c *cache) cut(k key) *delegation {
	if d, ok := c.cuts.GetIfPresent(k); ok && d.expires.After(c.now()) {
		return d
	}
	return nil
}

// keepCut stores d unless a stronger mechanism is known for its zone, and returns the one to follow.
func (c *cache) keepCut(k key, d *delegation) *delegation {
	c.cuts.Compute(k, func(old *delegation, found bool) (*delegation, otter.ComputeOp) {
		if found && old.expires.After(c.now()) && strength[old.mechanism] > strength[d.mechanism] {
			d = old
			return old, otter.CancelOp
		}
		return d, otter.WriteOp
	})
	return d
}

var strength = map[observe.Mechanism]int{observe.IDELEG: 1, observe.DELEG: 2}

func (c *cache) knows(f fact) bool {
	until, ok := c.facts.GetIfPresent(f)
	return ok && until.After(c.now())
}

// learn never shortens the time for which a fact is known.
func (c *cache) learn(f fact, ttl uint32) {
	until := c.now().Add(seconds(ttl))
	if old, ok := c.facts.GetIfPresent(f); !ok || until.Sub(old) >= time.Second {
		c.facts.Set(f, until)
	}
}

func seconds(ttl uint32) time.Duration { return time.Duration(ttl) * time.Second }

// failed returns the fault of a question that must not be asked again yet, or nil.
func (c *cache) failed(k key) *fault.Fault {
	if f, ok := c.failures.GetIfPresent(k); ok && f.until.After(c.now()) {
		return f.fault
	}
	return nil
}

// fail doubles the pause if the question failed again soon after the last one ended.
func (c *cache) fail(k key, f *fault.Fault) {
	now, backoff := c.now(), minFailureTTL
	if old, ok := c.failures.GetIfPresent(k); ok && now.Sub(old.until) < maxFailureTTL {
		backoff = min(2*old.backoff, maxFailureTTL)
	}
	c.failures.Set(k, failure{f, now.Add(backoff), backoff})
}
