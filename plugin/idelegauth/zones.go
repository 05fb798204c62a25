package idelegauth

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coredns/coredns/plugin/transfer"

	engine "github.com/coredns-deleg/coredns-deleg/idelegauth"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

// renewInterval is how often signatures are looked at.
const renewInterval = 10 * time.Minute

// A zone is one that the server block serves. Its engine is nil if a backend serves it without this plugin.
type zone struct {
	*engine.Zone
	stanza *stanza
	mirror *mirror // if it follows a backend
}

// A zoneSet is the zones of one server block. Backends add and remove theirs while it runs.
type zoneSet struct {
	stanzas     []*stanza
	backends    []*backend
	transferers []transfer.Transferer // all others in the block
	notifier    *transfer.Transfer    // may be nil

	byName   atomic.Pointer[map[string]*zone] // replaced, never changed
	changing sync.Mutex
	updating sync.Mutex // held through a dynamic update
}

func newZoneSet(stanzas []*stanza) *zoneSet {
	s := &zoneSet{stanzas: stanzas}
	s.byName.Store(&map[string]*zone{})
	return s
}

func (s *zoneSet) all() map[string]*zone { return *s.byName.Load() }

func (s *zoneSet) of(st *stanza) (zones []*zone) {
	for _, z := range s.all() {
		if z.stanza == st {
			zones = append(zones, z)
		}
	}
	return zones
}

func (s *zoneSet) change(edit func(map[string]*zone)) {
	s.changing.Lock()
	defer s.changing.Unlock()
	zones := maps.Clone(s.all())
	edit(zones)
	s.byName.Store(&zones)
}

// closest returns the deepest known zone that holds name, or nil.
func (s *zoneSet) closest(name string) *zone {
	for zones := s.all(); ; name = dnsname.Parent(name) {
		if z := zones[name]; z != nil || name == "." {
			return z
		}
	}
}

func (s *zoneSet) loadFiles(ctx context.Context) error {
	for _, st := range s.stanzas {
		if st.isMiddleware() {
			continue
		}
		open, path := engine.Hold, st.file
		if st.file == "" {
			open, path = engine.Overlay, st.delegations
		}
		for _, origin := range st.zones {
			config := st.config
			config.Origin = origin
			z, err := open(path, config)
			if err == nil {
				_, err = z.Refresh(ctx)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", st.position, err)
			}
			s.change(func(zones map[string]*zone) { zones[origin] = &zone{Zone: z, stanza: st} })
		}
	}
	return nil
}

// middlewareFor returns the stanza that follows a backend's zone, or nil.
func (s *zoneSet) middlewareFor(origin string) (best *stanza) {
	longest := ""
	for _, st := range s.stanzas {
		if match := host.Match(st.zones, origin); st.isMiddleware() && len(match) > len(longest) {
			best, longest = st, match
		}
	}
	return best
}

// adopt starts to follow those of a backend's zones that are new.
func (s *zoneSet) adopt(b *backend, origins ...string) (errs error) {
	fresh := map[string]*zone{}
	for _, name := range origins {
		origin, err := dnsname.Parse(name, ".")
		if err != nil || s.all()[origin] != nil {
			continue
		}
		z := &zone{stanza: s.middlewareFor(origin), mirror: &mirror{backend: b, origin: name}}
		if z.stanza != nil {
			config := z.stanza.config
			config.Origin = origin
			if b.isCatalogMember(name) {
				config.Observer = nil // a remote zone must not choose a metric's labels
			}
			if z.Zone, err = engine.Mirror(z.mirror, config); err != nil {
				errs = errors.Join(errs, err)
			}
		}
		fresh[origin] = z
	}
	if len(fresh) > 0 {
		s.change(func(zones map[string]*zone) {
			maps.Copy(fresh, zones)
			maps.Copy(zones, fresh)
		})
	}
	return errs
}

// start loads the backends' zones, and then keeps all zones current.
func (s *zoneSet) start() (stop func(), err error) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	stop = func() {
		cancel()
		running.Wait()
	}
	if err := s.loadBackends(ctx); err != nil {
		return stop, err
	}
	for _, z := range s.all() {
		if z.Zone != nil && z.Ready() && (z.mirror == nil || z.stanza.config.Signing.Keys != nil) {
			s.notify(z)
		}
	}
	every := func(interval time.Duration, work func()) {
		running.Go(func() {
			for ticks := time.Tick(interval); ; {
				select {
				case <-ctx.Done():
					return
				case <-ticks:
					work()
				}
			}
		})
	}
	for _, st := range s.stanzas {
		every(st.reload, func() { s.poll(ctx, st) })
		every(renewInterval, func() {
			for _, z := range s.of(st) {
				s.report(z)(z.Renew(ctx))
			}
		})
	}
	return stop, nil
}

func (s *zoneSet) poll(ctx context.Context, st *stanza) {
	for _, b := range s.backends {
		if err := s.adopt(b, b.origins()...); err != nil {
			log.Error(err)
		}
	}
	for origin, z := range s.all() {
		switch {
		case z.mirror != nil && z.mirror.isGone():
			s.change(func(zones map[string]*zone) { delete(zones, origin) })
			st.config.Observer.Dropped(origin)
		case z.stanza == st:
			s.refresh(ctx, z)
		}
	}
}

// refresh reports whether the zone's backend, if it has one, has data.
func (s *zoneSet) refresh(ctx context.Context, z *zone) (hasData bool) {
	changed, err := z.Refresh(ctx)
	if errors.Is(err, engine.ErrNoData) {
		return false
	}
	s.report(z)(changed, z.explain(ctx, err))
	return true
}

func (s *zoneSet) report(z *zone) func(changed bool, err error) {
	return func(changed bool, err error) {
		switch {
		case errors.Is(err, context.Canceled):
		case err != nil && z.Ready():
			log.Errorf("Zone %s keeps its last good version: %v", z.Origin(), err)
		case err != nil:
			log.Errorf("Zone %s cannot be served: %v", z.Origin(), err)
		case changed:
			log.Infof("Loaded zone %s", z.Origin())
			s.notify(z)
		}
	}
}

// notify does not wait for secondaries that are down.
func (s *zoneSet) notify(z *zone) {
	if s.notifier == nil {
		return
	}
	go func() {
		if err := s.notifier.Notify(z.Origin()); err != nil {
			log.Warning(err)
		}
	}()
}
