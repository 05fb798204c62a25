package delegmetrics

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/metrics"
	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

type kind uint8

const (
	kindNS kind = iota
	kindDELEG
	kindIDELEG
	kindCount
)

var kindNames = [kindCount]string{"ns", "deleg", "ideleg"}

// A handler reads queries and replies, so it works in front of any plugin.
type handler struct {
	next   plugin.Handler
	zones  []string
	series atomic.Pointer[map[place]*series]
}

type place struct{ server, zone string }

// A series is one zone's counters on one server, looked up once.
type series struct {
	tally                                   *zoneTally
	withoutDE, withDE, forLabel, turnedAway prometheus.Counter
	referrals                               [kindCount]prometheus.Counter
}

func newHandler(next plugin.Handler, zones []string) *handler {
	for _, zone := range zones {
		ledger.zone(zone)
	}
	h := &handler{next: next, zones: zones}
	h.series.Store(&map[place]*series{})
	return h
}

func (h *handler) Name() string { return pluginName }

func (h *handler) seriesFor(at place) *series {
	if s := (*h.series.Load())[at]; s != nil {
		return s
	}
	s := &series{
		tally:     ledger.zone(at.zone),
		withoutDE: queries.WithLabelValues(at.server, at.zone, "0"), withDE: queries.WithLabelValues(at.server, at.zone, "1"),
		forLabel: labelQueries.WithLabelValues(at.server, at.zone), turnedAway: turnedAway.WithLabelValues(at.server, at.zone),
	}
	for k, name := range kindNames {
		s.referrals[k] = referrals.WithLabelValues(at.server, at.zone, name)
	}
	all := maps.Clone(*h.series.Load())
	all[at] = s
	h.series.Store(&all) // a series that loses a race here is just looked up again
	return s
}

func (h *handler) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	name := dnsname.Lower(r.Question[0].Name)
	zone := host.Match(h.zones, name)
	if zone == "" || r.Opcode != dns.OpcodeQuery {
		return plugin.NextOrFailure(pluginName, h.next, ctx, w, r)
	}
	s := h.seriesFor(place{metrics.WithServer(ctx), zone})
	de := deleg.DE(r) // now, since CoreDNS may reuse the query's OPT for the reply
	child, forLabel := childOf(name)
	s.tally.count(host.Client(w), de, forLabel)
	if de {
		s.withDE.Inc()
	} else {
		s.withoutDE.Inc()
	}
	if forLabel {
		s.forLabel.Inc()
		if cut, ok := ledger.cuts.GetIfPresent(child); ok { // a client must not be able to add rows
			cut.forLabel.Add(1)
		}
	}
	return plugin.NextOrFailure(pluginName, h.next, ctx, &watcher{w, s, de}, r)
}

// childOf returns name without its _deleg label, if it has one.
func childOf(name string) (string, bool) {
	if !strings.Contains(name, "_deleg.") {
		return "", false
	}
	for suffix := name; suffix != "."; suffix = dnsname.Parent(suffix) {
		if parent := dnsname.Parent(suffix); suffix == deleg.Root(parent) {
			child, _ := deleg.Child(name, parent)
			return child, true
		}
	}
	return "", false
}

type watcher struct {
	dns.ResponseWriter
	series *series
	de     bool
}

func (w *watcher) WriteMsg(m *dns.Msg) error {
	if cut, k := referral(m); cut != "" {
		w.series.referrals[k].Inc()
		tally := ledger.cut(cut)
		tally.queries.Add(1)
		tally.kinds[k].Add(1)
		if w.de {
			tally.withDE.Add(1)
		}
	} else if !w.de && reply.HasError(m, deleg.ExtendedErrorNewDelegationOnly) {
		w.series.turnedAway.Inc()
		w.series.tally.turnedAway.Add(1)
	}
	return w.ResponseWriter.WriteMsg(m)
}

// referral returns the cut that m refers to, or "". After an alias, that is the target's cut.
func referral(m *dns.Msg) (cut string, k kind) {
	isData := func(rr dns.RR) bool {
		t := rr.Header().Rrtype
		return t != dns.TypeCNAME && t != dns.TypeDNAME && t != dns.TypeRRSIG
	}
	if m.Rcode != dns.RcodeSuccess || len(m.Question) == 0 || m.Authoritative && len(m.Answer) == 0 || slices.ContainsFunc(m.Answer, isData) {
		return "", k
	}
	isLegacy := false
	for _, rr := range m.Ns {
		switch t := rr.Header().Rrtype; {
		case t == dns.TypeSOA:
			return "", k
		case deleg.IANA.IsDelegationType(t) || deleg.Draft02.IsDelegationType(t):
			return dnsname.Lower(rr.Header().Name), kindDELEG
		case t == dns.TypeNS:
			cut = dnsname.Lower(rr.Header().Name)
		case t == dns.TypeCNAME:
			k = kindIDELEG
		case t == deleg.TypeIDELEG || t == dns.TypeSVCB:
			rdata, _ := deleg.RDATA(rr)
			k, isLegacy = kindIDELEG, isLegacy || bytes.HasPrefix(rdata, []byte{0, 0, 0}) // "0 ."
		}
	}
	// An answer that ends in an alias may carry the NS records of its own zone.
	if cut != "" && len(m.Answer) > 0 && dnsname.Within(dnsname.Lower(m.Question[0].Name), cut) {
		return "", k
	}
	if isLegacy {
		k = kindNS
	}
	return cut, k
}
