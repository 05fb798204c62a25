package delegmetrics

import (
	"maps"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// loads holds the state of one server block's zones, so that its gauges go when a zone or the block does.
type loads struct{ byZone map[string]observe.Load }

var running struct {
	sync.Mutex // also guards each block's map
	blocks     []*loads
}

func (l *loads) Loaded(load observe.Load) {
	running.Lock()
	defer running.Unlock()
	if last := l.byZone[load.Zone]; load.Err != nil { // the last good version still serves
		load.Cuts, load.SignedTill = last.Cuts, last.SignedTill
	}
	l.byZone[load.Zone] = load
}

func (l *loads) Dropped(zone string) {
	running.Lock()
	defer running.Unlock()
	delete(l.byZone, zone)
}

func (l *loads) start() (stop func(), err error) {
	running.Lock()
	defer running.Unlock()
	running.blocks = append(running.blocks, l)
	return func() {
		running.Lock()
		defer running.Unlock()
		running.blocks = slices.DeleteFunc(running.blocks, func(other *loads) bool { return other == l })
	}, nil
}

func collectLoads(metrics chan<- prometheus.Metric) {
	all := map[string]observe.Load{}
	running.Lock()
	for _, l := range running.blocks {
		maps.Copy(all, l.byZone)
	}
	running.Unlock()
	for zone, load := range all {
		failed := 0.0
		if load.Err != nil {
			failed = 1
		}
		metrics <- gauge(loadFailedDesc, failed, zone)
		for mechanism, count := range load.Cuts {
			metrics <- gauge(cutsDesc, float64(count), zone, string(mechanism))
		}
		if !load.SignedTill.IsZero() {
			metrics <- gauge(expiryDesc, float64(load.SignedTill.Unix()), zone)
		}
	}
}
