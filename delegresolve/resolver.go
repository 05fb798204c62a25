// Package delegresolve is the resolver engine: a validating resolver and forwarder that follows
// DELEG, IDELEG and NS.
//
// A client's query becomes a task, which owns one budget. The task looks a name up by descending
// from the closest known delegation: it picks a server, asks, scrubs the reply and validates it.
// A referral becomes the next delegation, and carries the trust in the child's keys with it.
package delegresolve

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/flight"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/health"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// A Resolver is safe for concurrent use.
type Resolver struct {
	config    Config
	limits    limits
	pointType uint16 // IDELEG or SVCB
	hints     *delegation
	hintAddrs []netip.Addr
	routes    map[string]*delegation
	anchors   map[string]trust // with the zones that are configured as insecure

	cache       *cache
	health      *health.Table
	client      *transport.Client // nil if the network is injected
	exchanges   flight.Group[exchangeKey, *dns.Msg]
	queries     flight.Group[key, []*entry]
	firstProbes flight.Group[fact, serviceSet]
	inflight    atomic.Int64
	waiting     atomic.Int64
	watched     sync.Map // of the transport.Endpoint of each forwarder that is down

	ctx        context.Context // ends with Close
	cancel     context.CancelFunc
	closing    sync.RWMutex // keeps background work from starting while Close waits
	background sync.WaitGroup
}

// New reads the files that config names. It starts nothing and sends nothing.
func New(config Config) (*Resolver, error) {
	config.Port = cmp.Or(config.Port, 53)
	if config.Warn == nil {
		config.Warn = func(string) {}
	}
	if config.Observer == nil {
		config.Observer = observe.Nobody{}
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	r := &Resolver{config: config, pointType: deleg.TypeIDELEG, health: health.New(config.Now)}
	if config.IDELEGAsSVCB {
		r.pointType = dns.TypeSVCB
	}
	var err error
	if r.limits, err = newLimits(config.Limits); err != nil {
		return nil, err
	}
	if r.hintAddrs, err = loadHints(config.HintsFile); err != nil {
		return nil, err
	}
	if r.anchors, err = loadAnchors(config.AnchorFiles, config.Warn); err != nil {
		return nil, err
	}
	for _, zone := range config.Insecure {
		r.anchors[zone] = trust{zone: zone}
	}
	if err := r.addRoutes(); err != nil {
		return nil, err
	}
	var hints tier
	for _, addr := range r.hintAddrs {
		hints.endpoints = append(hints.endpoints, transport.Endpoint{Addr: netip.AddrPortFrom(addr, config.Port), Protocol: transport.UDP})
	}
	r.hints = &delegation{zone: ".", mechanism: observe.Hints, groups: [][]tier{{hints}}, trust: r.anchorFor(".")}
	if config.Network == nil {
		r.client = transport.NewClient(config.RootCAs)
		r.config.Network = r.client
	}
	r.cache = newCache(cmp.Or(config.CacheSize, 64<<20), config.Now)
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r, nil
}

func (r *Resolver) addRoutes() error {
	r.routes = map[string]*delegation{}
	for _, route := range r.config.Routes {
		if r.routes[route.Zone] != nil {
			return fmt.Errorf("%s has more than one stub or forward", route.Zone)
		}
		var servers tier
		for _, server := range route.Servers {
			endpoint := transport.Endpoint{Addr: server.Addr, Protocol: transport.UDP}
			if server.TLSName != "" {
				endpoint.Protocol, endpoint.Name = transport.DoT, server.TLSName
			}
			servers.endpoints = append(servers.endpoints, endpoint)
		}
		d := &delegation{zone: route.Zone, mechanism: observe.Stub, groups: [][]tier{{servers}}, trust: r.anchorFor(route.Zone)}
		if route.Forward {
			d.mechanism = observe.Forward
		}
		r.routes[route.Zone] = d
	}
	// The root is never asked about a stub, so only another route can lead to the stub's DS.
	for _, d := range r.routes {
		if d.mechanism == observe.Stub && d.trust.isSecure() && d.trust.zone != d.zone && !r.isRouted(dnsname.Parent(d.zone)) {
			d.trust = trust{zone: d.zone}
			r.anchors[d.zone] = d.trust
			if !r.config.NoDNSSEC {
				r.config.Warn(fmt.Sprintf("stub %s is not validated: give it a trust_anchor, or list it as insecure", d.zone))
			}
		}
	}
	return nil
}

func (r *Resolver) isRouted(name string) bool {
	for r.routes[name] == nil && name != "." {
		name = dnsname.Parent(name)
	}
	return r.routes[name] != nil
}

// Close ends all work and closes all connections. Later queries are answered only from the cache.
func (r *Resolver) Close() {
	r.closing.Lock()
	r.cancel()
	r.closing.Unlock()
	r.background.Wait()
	if r.client != nil {
		r.client.Close()
	}
}

// spawn runs work in a goroutine that Close waits for. It reports false after Close.
func (r *Resolver) spawn(work func()) bool {
	r.closing.RLock()
	defer r.closing.RUnlock()
	if r.ctx.Err() != nil {
		return false
	}
	r.background.Go(func() {
		defer func() {
			// CoreDNS survives a panic only in the goroutine of a query.
			if p := recover(); p != nil {
				r.config.Warn(fmt.Sprintf("recovered from a panic: %v\n%s", p, debug.Stack()))
			}
		}()
		work()
	})
	return true
}
