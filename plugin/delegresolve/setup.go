// Package delegresolve is the CoreDNS plugin that resolves through DELEG, IDELEG and NS.
package delegresolve

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	engine "github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

const pluginName = "delegresolve"

var log = clog.NewWithPlugin(pluginName)

func init() {
	plugin.Register(pluginName, func(c *caddy.Controller) error {
		if err := setup(c); err != nil {
			return plugin.Error(pluginName, err)
		}
		return nil
	})
}

// localClients are the loopback, private, shared (RFC 6598) and link-local ranges.
var localClients = []string{
	"127.0.0.0/8", "::1", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7", "100.64.0.0/10", "169.254.0.0/16", "fe80::/10",
}

type settings struct {
	zones    []string
	position string
	clients  []netip.Prefix
	engine.Config
}

func setup(c *caddy.Controller) error {
	if err := host.CheckOrder(pluginName); err != nil {
		return err
	}
	s, err := parse(c)
	if err != nil {
		return err
	}
	s.Warn, s.Observer = func(text string) { log.Warning(text) }, host.ObserverOf(c)
	resolver, err := engine.New(s.Config)
	if err != nil {
		return fmt.Errorf("%s: %w", s.position, err)
	}
	host.RaiseStackSize(c)
	host.Run(c, func() (func(), error) { return resolver.Close, nil })
	dnsserver.GetConfig(c).AddPlugin(func(next plugin.Handler) plugin.Handler {
		return &handler{next: next, zones: s.zones, clients: s.clients, resolver: resolver}
	})
	return nil
}

func parse(c *caddy.Controller) (*settings, error) {
	c.Next()
	s := &settings{position: host.Position(c)}
	var err error
	if s.zones, err = host.Zones(c, c.RemainingArgs()); err != nil {
		return nil, c.Err(err.Error())
	}
	if err := host.ParseBlock(c, s.options(c)); err != nil {
		return nil, err
	}
	if c.Next() {
		return nil, c.Err(plugin.ErrOnce.Error())
	}
	if s.clients == nil {
		err = prefixes(&s.clients).Set(localClients)
	}
	return s, err
}

func (s *settings) options(c *caddy.Controller) map[string]host.Option {
	return map[string]host.Option{
		"hints":         host.Path(c, &s.HintsFile),
		"stub":          s.route(c, false),
		"forward":       s.route(c, true),
		"dnssec":        host.Off(&s.NoDNSSEC),
		"minimise":      host.Off(&s.NoMinimise),
		"dialect":       host.Dialect(&s.Dialect),
		"ideleg_type":   host.Choice(&s.IDELEGAsSVCB, map[string]bool{"IDELEG": false, "SVCB": true}),
		"transport":     host.Choice(&s.Opportunistic, map[string]bool{"strict": false, "opportunistic": true}),
		"allow_clients": prefixes(&s.clients),
		"allow_servers": prefixes(&s.AllowServers),
		"serve_stale":   host.Duration(&s.ServeStale, time.Second),
		"ideleg": host.Choice(&s.IDELEG, map[string]engine.IDELEGMode{
			"on": engine.IDELEGOn, "parallel": engine.IDELEGParallel, "strict": engine.IDELEGStrict, "off": engine.IDELEGOff,
		}),
		"trust_anchor": {Usage: "PATH", Repeats: true, Set: func(args []string) error {
			s.AnchorFiles = append(s.AnchorFiles, host.Rooted(c, args[0]))
			return nil
		}},
		"insecure": {Usage: "ZONE...", Repeats: true, Set: func(args []string) error {
			zones, err := host.Zones(c, args)
			s.Insecure = append(s.Insecure, zones...)
			return err
		}},
		"validate_at": {Usage: "YYYYMMDDHHMMSS", Set: func(args []string) (err error) {
			if s.ValidateAt, err = time.Parse("20060102150405", args[0]); err != nil {
				return fmt.Errorf("%q is not a time of the form YYYYMMDDHHMMSS", args[0])
			}
			return nil
		}},
		"tls_ca": {Usage: "PATH", Set: func(args []string) (err error) {
			s.RootCAs, err = transport.LoadRoots(host.Rooted(c, args[0]))
			return err
		}},
		"port": {Usage: "NUMBER", Set: func(args []string) (err error) {
			s.Port, err = parsePort(args[0])
			return err
		}},
		"cache_size": {Usage: "SIZE", Set: func(args []string) (err error) {
			s.CacheSize, err = parseSize(args[0])
			return err
		}},
		"limit": {Usage: "NAME NUMBER", Repeats: true, Set: s.setLimit},
	}
}

func (s *settings) route(c *caddy.Controller, forward bool) host.Option {
	return host.Option{Usage: "ZONE ADDRESS...", Repeats: true, Set: func(args []string) error {
		zones, err := host.Zones(c, args[:1])
		if err != nil {
			return err
		}
		var servers []engine.Server
		for _, arg := range args[1:] {
			more, err := parseServer(arg)
			if errors.Is(err, errNotAnAddress) && forward {
				more, err = readResolvConf(host.Rooted(c, arg))
			}
			if err != nil {
				return err
			}
			servers = append(servers, more...)
		}
		for _, zone := range zones {
			if slices.ContainsFunc(s.Routes, func(r engine.Route) bool { return r.Zone == zone }) {
				return fmt.Errorf("%s already has a stub or forward: list all its addresses on one line", zone)
			}
			s.Routes = append(s.Routes, engine.Route{Zone: zone, Forward: forward, Servers: servers})
		}
		return nil
	}}
}

func (s *settings) setLimit(args []string) error {
	value, err := strconv.Atoi(args[1])
	if err != nil {
		return fmt.Errorf("%q is not a whole number", args[1])
	}
	if s.Limits == nil {
		s.Limits = map[string]int{}
	}
	s.Limits[args[0]] = value
	return engine.CheckLimit(args[0], value)
}
