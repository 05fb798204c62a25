package idelegauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/auto"
	"github.com/coredns/coredns/plugin/dynupdate"
	"github.com/coredns/coredns/plugin/file"
	"github.com/coredns/coredns/plugin/secondary"
	"github.com/coredns/coredns/plugin/transfer"
	"github.com/miekg/dns"

	engine "github.com/coredns-deleg/coredns-deleg/idelegauth"
)

// A backend is a stock plugin that holds zones with records of any type.
type backend struct {
	transfer.Transferer
	name    string
	origins func() []string
	// stock returns the plugin's own zone, or nil.
	stock func(origin string) *file.Zone
	// lookup, if set, finds a zone that origins may not have listed yet.
	lookup func(name string) string
	// isUnlisted means that origins never lists some zones: those of a catalog.
	isUnlisted bool
}

func (b *backend) isCatalogMember(origin string) bool {
	return b.isUnlisted && !slices.Contains(b.origins(), origin)
}

func fixed(origins ...string) func() []string { return func() []string { return origins } }

func (s *zoneSet) findBackends(config *dnsserver.Config) {
	for _, h := range config.Handlers() {
		transferer, ok := h.(transfer.Transferer)
		if notifier, isNotifier := h.(*transfer.Transfer); isNotifier {
			s.notifier = notifier
		}
		if !ok || h.Name() == pluginName {
			continue
		}
		s.transferers = append(s.transferers, transferer)
		b := &backend{Transferer: transferer, name: h.Name(), stock: func(string) *file.Zone { return nil }}
		switch h := h.(type) {
		case file.File:
			b.origins, b.stock = fixed(h.Names...), func(origin string) *file.Zone { return h.Z[origin] }
		case auto.Auto:
			b.origins, b.stock = func() []string { return slices.Clone(h.Names()) }, h.Zones.Zones
			b.lookup = func(name string) string { return plugin.Zones(h.Names()).Matches(name) }
		case *secondary.Secondary:
			b.origins, b.isUnlisted = fixed(slices.Clone(h.Names)...), true
			b.stock = func(origin string) *file.Zone { _, z, _ := h.ZoneLookupFunc(origin); return z }
			b.lookup = func(name string) string { origin, _, _ := h.ZoneLookupFunc(name); return origin }
		case *dynupdate.DynUpdate:
			b.origins = fixed(h.Zone)
		default:
			continue
		}
		s.backends = append(s.backends, b)
	}
}

// loadBackends makes the first copy of each zone that has data.
func (s *zoneSet) loadBackends(ctx context.Context) error {
	for _, b := range s.backends {
		origins := b.origins()
		if err := s.adopt(b, origins...); err != nil {
			return err
		}
		for _, st := range s.stanzas {
			if i := slices.IndexFunc(st.zones, func(zone string) bool { return slices.Contains(origins, zone) }); i >= 0 && st.file != "" {
				log.Warningf("%s: %s is served from %s, and the %s plugin's copy is ignored", st.position, st.zones[i], st.file, b.name)
			}
		}
	}
	mayGrow := slices.ContainsFunc(s.backends, func(b *backend) bool { return b.lookup != nil })
	for _, st := range s.stanzas {
		if st.isMiddleware() && s.of(st) == nil && !mayGrow {
			return fmt.Errorf("%s: no file, auto, secondary or dynupdate in this server block holds the zone %s: add one, or use the file or delegations option", st.position, st.zones[0])
		}
		for _, z := range s.of(st) {
			if st.delegations != "" && s.isSignedBehind(z.Origin()) {
				return fmt.Errorf("%s is signed, so cuts cannot be laid over it: put them in the zone, and sign it again", z.Origin())
			}
			if st.delegations != "" && s.notifier != nil {
				log.Warningf("Secondaries of %s see a change to %s only when the backend's serial moves", z.Origin(), st.delegations)
			}
			if z.mirror == nil {
				continue
			}
			if _, err := z.Refresh(ctx); err != nil && !errors.Is(err, engine.ErrNoData) {
				return z.explain(ctx, err)
			}
		}
	}
	return nil
}

func (s *zoneSet) isSignedBehind(origin string) (isSigned bool) {
	for _, b := range s.backends {
		if batches, err := b.Transfer(origin, 0); err == nil {
			for rr := range drain(batches) {
				isSigned = isSigned || rr.Header().Rrtype == dns.TypeRRSIG
			}
		}
	}
	return isSigned
}

// explain reads a backend's file again to give a fault its line, which the backend does not keep.
func (z *zone) explain(ctx context.Context, err error) error {
	if err == nil || z.mirror == nil || z.mirror.path() == "" {
		return err
	}
	again, errAgain := engine.Hold(z.mirror.path(), engine.Config{Origin: z.Origin(), Dialect: z.stanza.config.Dialect})
	if errAgain == nil {
		_, errAgain = again.Refresh(ctx)
	}
	return cmp.Or(errAgain, err)
}

// drain reads the channel to its end even if the caller stops early, or the sender would never finish.
func drain(batches <-chan []dns.RR) iter.Seq[dns.RR] {
	return func(yield func(dns.RR) bool) {
		wanted := true
		for batch := range batches {
			for _, rr := range batch {
				wanted = wanted && yield(rr)
			}
		}
	}
}

// A mirror reads one zone of a backend.
type mirror struct {
	backend *backend
	origin  string // as the backend spells it
	// soa is the backend's own record. Each load makes a new one, so its identity shows a change even
	// where the serial stays, as under reload_by_mtime.
	soa *dns.SOA
}

func (m *mirror) path() string {
	if stock := m.backend.stock(m.origin); stock != nil && m.backend.name != "secondary" {
		return stock.File()
	}
	return ""
}

func (m *mirror) Name() string { return cmp.Or(m.path(), m.backend.name+" "+m.origin) }

func (m *mirror) isGone() bool {
	return m.backend.lookup != nil && m.backend.lookup(m.origin) != m.origin
}

func (m *mirror) transfer(serial uint32) (<-chan []dns.RR, error) {
	if stock := m.backend.stock(m.origin); stock != nil {
		stock.RLock()
		isExpired := stock.Expired
		stock.RUnlock()
		if isExpired {
			return nil, engine.ErrNoData
		}
	}
	batches, err := m.backend.Transfer(m.origin, serial)
	switch {
	case err != nil && m.backend.name == "dynupdate": // the others fail only while they wait for a zone
		return nil, fmt.Errorf("%s: %w", m.Name(), err)
	case err != nil:
		return nil, engine.ErrNoData
	}
	return batches, nil
}

func (m *mirror) Changed() (bool, error) {
	serial := uint32(1) // any but 0, which always brings the whole zone
	if m.soa != nil {
		serial = m.soa.Serial
	}
	batches, err := m.transfer(serial)
	if err != nil {
		m.soa = nil
		return false, err
	}
	for rr := range drain(batches) {
		return m.soa == nil || rr != dns.RR(m.soa), nil
	}
	return false, engine.ErrNoData
}

func (m *mirror) Records() (iter.Seq[dns.RR], error) {
	batches, err := m.transfer(0)
	return func(yield func(dns.RR) bool) {
		for rr := range drain(batches) {
			if soa, ok := rr.(*dns.SOA); ok {
				m.soa = soa
			}
			if !yield(rr) {
				return
			}
		}
	}, err
}
