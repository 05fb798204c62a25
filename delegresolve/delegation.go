package delegresolve

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// A delegation is how to reach a zone and whom to believe there, whichever records it was read
// from. It never changes once it is built.
type delegation struct {
	zone      string
	mechanism observe.Mechanism
	// groups are tried in random order, and the tiers of each in order.
	groups  [][]tier
	skipped string // why some record added no server
	trust   trust
	expires time.Time // zero for one that is configured
	records []string  // only when tracing
}

// A tier is servers of equal standing: those at hand, and those that take a lookup to find.
type tier struct {
	endpoints []transport.Endpoint
	leads     []lead
}

type leadKind uint8

const (
	hostLead leadKind = iota
	includeLead
	aliasLead
)

type lead struct {
	kind leadKind
	name string
	// offers are a host's endpoints, with only the address left to fill in.
	offers []transport.Endpoint
	qtype  uint16 // for a host, A and then AAAA
	step   int    // in a chain of includes or aliases, from 1
	// bare is an SVCB alias's target as written, which is tried first (RFC 9460 §3).
	bare string
}

func (d *delegation) weight() int {
	weight := entryWeight + len(d.skipped)
	for _, group := range d.groups {
		for _, tier := range group {
			weight += recordWeight
			for _, e := range tier.endpoints {
				weight += 2*recordWeight + len(e.Name) + len(e.Path)
			}
			for _, l := range tier.leads {
				weight += recordWeight*(2+len(l.offers)) + 3*len(l.name)
			}
		}
	}
	for _, level := range d.trust.levels {
		weight += 2 * recordWeight * (len(level.ds) + 2*len(level.refs))
	}
	return weight
}

// flatten puts the groups in random order.
func flatten(groups [][]tier) []tier {
	if len(groups) == 1 {
		return slices.Clone(groups[0])
	}
	var tiers []tier
	for _, i := range rand.Perm(len(groups)) {
		tiers = append(tiers, groups[i]...)
	}
	return tiers
}
