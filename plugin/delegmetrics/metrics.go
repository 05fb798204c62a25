package delegmetrics

import (
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// No label takes a value that a client or a remote zone can choose.
var (
	queries      = counter("queries_total", "Queries, by whether they set the DE flag.", "server", "zone", "de")
	labelQueries = counter("ideleg_queries_total", "Queries for _deleg or a name below it.", "server", "zone")
	referrals    = counter("referrals_total", "Referrals sent, by the kind of delegation in them.", "server", "zone", "kind")
	turnedAway   = counter("turned_away_total", "Negative answers to unaware clients at or below a cut that has only DELEG.", "server", "zone")

	cutsDesc       = describe("zone_cuts", "Delegations in a zone that idelegauth serves, by mechanism.", "zone", "mechanism")
	loadFailedDesc = describe("zone_load_failed", "1 while the latest attempt to load or sign a zone has failed.", "zone")
	expiryDesc     = describe("zone_signature_expiry_timestamp_seconds", "When the first signature in a zone expires.", "zone")

	cutsFollowed      = counter("cuts_followed_total", "Delegations that the resolver followed, by mechanism.", "mechanism")
	upstreamQueries   = counter("upstream_queries_total", "Queries that the resolver sent.", "transport", "result")
	probeQueries      = counter("probe_queries_total", "Upstream queries that only looked for a new-style cut or for support.")
	probeFailures     = counter("probe_failures_total", "Such lookups that failed, after which the resolver went on without them.")
	validations       = counter("validations_total", "Answers to clients, by DNSSEC state.", "result")
	downgradesRefused = counter("downgrades_refused_total", "Replies rejected because they hid a signed delegation.", "mechanism")
	limitsHit         = counter("limits_hit_total", "Times that the resolver hit a limit.", "limit")
	cacheLookups      = counter("cache_lookups_total", "Client queries, by where the answer came from.", "result")
	prefetches        = counter("prefetches_total", "Popular answers renewed before they expired.")
	chainDepth        = promauto.NewHistogramVec(prometheus.HistogramOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "chain_depth",
		Help: "The position in its chain of each include or alias followed.", Buckets: []float64{1, 2, 3, 4, 8},
	}, []string{"mechanism"})

	resolversDesc = describe("resolvers", "Estimated distinct client addresses in the last one to two days.", "zone", "support")
	serversDesc   = describe("upstream_servers", "Recently used servers, by the support that they were seen to have.", "support")
)

func counter(name, help string, labels ...string) *prometheus.CounterVec {
	return promauto.NewCounterVec(prometheus.CounterOpts{Namespace: plugin.Namespace, Subsystem: pluginName, Name: name, Help: help}, labels)
}

func gauge(desc *prometheus.Desc, value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(prometheus.BuildFQName(plugin.Namespace, pluginName, name), help, labels, nil)
}

func init() { prometheus.MustRegister(gauges{}) }

// gauges works out their values when they are scraped.
type gauges struct{}

func (gauges) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{resolversDesc, serversDesc, cutsDesc, loadFailedDesc, expiryDesc} {
		descs <- desc
	}
}

func (gauges) Collect(metrics chan<- prometheus.Metric) {
	collectLoads(metrics)
	for _, z := range ledger.zoneList() {
		resolvers := z.resolvers(time.Now())
		for support, count := range map[string]uint64{"any": resolvers.Total, "deleg": resolvers.DE, "ideleg": resolvers.IDELEG} {
			metrics <- gauge(resolversDesc, float64(count), z.name, support)
		}
	}
	for support, count := range ledger.serversBySupport() {
		metrics <- gauge(serversDesc, float64(count), support)
	}
}
