package delegmetrics

import (
	"net/netip"

	"github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

// An observer turns the reports of the engines in one server block into metrics.
type observer struct {
	zones []string
	*loads
}

func (o observer) TurnedAway(_, cut string) {
	if host.Match(o.zones, cut) != "" {
		tally := ledger.cut(cut)
		tally.queries.Add(1)
		tally.turnedAway.Add(1)
	}
}

func (observer) Exchanged(e observe.Exchange) {
	result := "failed"
	if e.Err == nil {
		result = "answered"
		ledger.server(e.Server)
	}
	upstreamQueries.WithLabelValues(e.Transport, result).Inc()
	if e.Probe {
		probeQueries.WithLabelValues().Inc()
	}
}

func (observer) Followed(cut observe.Cut) { cutsFollowed.WithLabelValues(string(cut.Mechanism)).Inc() }

func (observer) Chased(link observe.Link) {
	chainDepth.WithLabelValues(string(link.Mechanism)).Observe(float64(link.Step))
}

func (observer) Supports(server netip.AddrPort, m observe.Mechanism) {
	if m == observe.DELEG {
		ledger.server(server).deleg.Store(true)
	} else {
		ledger.server(server).ideleg.Store(true)
	}
}

func (observer) Answered(use observe.CacheUse, security observe.Security) {
	cacheLookups.WithLabelValues(string(use)).Inc()
	if security != "" {
		validations.WithLabelValues(string(security)).Inc()
	}
}

func (observer) Noticed(n observe.Notice) {
	switch n.Kind {
	case observe.LimitHit:
		limitsHit.WithLabelValues(n.Name).Inc()
	case observe.DowngradeRefused:
		downgradesRefused.WithLabelValues(n.Name).Inc()
	case observe.ProbeFailed:
		probeFailures.WithLabelValues().Inc()
	case observe.Prefetched:
		prefetches.WithLabelValues().Inc()
	case observe.ReplyRejected:
	}
}

// Rare events start at zero, so that an alert on their increase sees the first one.
func init() {
	for _, m := range []observe.Mechanism{observe.DELEG, observe.IDELEG} {
		downgradesRefused.WithLabelValues(string(m))
	}
	for _, name := range delegresolve.LimitNames() {
		limitsHit.WithLabelValues(name)
	}
	validations.WithLabelValues(string(observe.Bogus))
	probeQueries.WithLabelValues()
	probeFailures.WithLabelValues()
	prefetches.WithLabelValues()
}
