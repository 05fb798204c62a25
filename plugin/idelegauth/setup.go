// Package idelegauth is the CoreDNS plugin that serves DELEG and IDELEG delegations.
package idelegauth

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	engine "github.com/coredns-deleg/coredns-deleg/idelegauth"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

const pluginName = "idelegauth"

var log = clog.NewWithPlugin(pluginName)

func init() {
	plugin.Register(pluginName, func(c *caddy.Controller) error { return blame(setup(c)) })
	deleg.OnParseError(func(err error) { log.Errorf("A zone file has a bad record: %v", err) })
}

func blame(err error) error {
	if err != nil {
		return plugin.Error(pluginName, err)
	}
	return nil
}

// A stanza is one use of the plugin in a server block.
type stanza struct {
	position          string
	zones             []string
	file, delegations string
	reload            time.Duration
	rdap              string
	config            engine.Config
}

func (s *stanza) isMiddleware() bool { return s.file == "" && s.delegations == "" }

func setup(c *caddy.Controller) error {
	if err := host.CheckOrder(pluginName); err != nil {
		return err
	}
	stanzas, err := parse(c)
	if err != nil {
		return err
	}
	if err := refuseOtherSigners(c, stanzas); err != nil {
		return err
	}
	zones := newZoneSet(stanzas)
	if err := zones.loadFiles(context.Background()); err != nil {
		return err
	}
	host.RaiseStackSize(c)
	config := dnsserver.GetConfig(c)
	own, others := host.Configs(c)
	// Before the backends start, their zones can be listed without a race.
	c.OnStartup(func() error {
		routeParentSide(zones, own, others)
		zones.findBackends(config)
		return nil
	})
	// Plugins are chained after all have been set up, so this starts after the backends have.
	startLast := sync.OnceFunc(func() {
		host.Run(c, func() (func(), error) {
			stop, err := zones.start()
			return stop, blame(err)
		})
	})
	config.AddPlugin(func(next plugin.Handler) plugin.Handler {
		startLast()
		return &handler{next: next, zones: zones}
	})
	for _, s := range stanzas {
		if s.rdap != "" {
			serveRDAP(c, s, zones)
		}
	}
	return nil
}

func parse(c *caddy.Controller) ([]*stanza, error) {
	var stanzas []*stanza
	var claimed []string
	for c.Next() {
		s := &stanza{position: host.Position(c), reload: 5 * time.Second}
		s.config.Warn = func(text string) { log.Warning(text) }
		s.config.Observer = host.ObserverOf(c)
		var err error
		if s.zones, err = host.Zones(c, c.RemainingArgs()); err != nil {
			return nil, c.Err(err.Error())
		}
		if i := slices.IndexFunc(s.zones, func(zone string) bool { return slices.Contains(claimed, zone) }); i >= 0 {
			return nil, c.Errf("%s is given twice", s.zones[i])
		}
		if err := host.ParseBlock(c, s.options(c)); err != nil {
			return nil, err
		}
		if err := s.validate(); err != nil {
			return nil, c.Err(err.Error())
		}
		stanzas, claimed = append(stanzas, s), append(claimed, s.zones...)
	}
	return stanzas, nil
}

func (s *stanza) options(c *caddy.Controller) map[string]host.Option {
	signing := &s.config.Signing
	return map[string]host.Option{
		"file":        host.Path(c, &s.file),
		"delegations": host.Path(c, &s.delegations),
		"reload":      host.Duration(&s.reload, time.Millisecond),
		"derive_ns":   host.Off(&s.config.NoDeriveNS),
		"dialect":     host.Dialect(&s.config.Dialect),
		"rdap":        host.Address(&s.rdap),
		"ideleg": host.Choice(&s.config.IDELEG, map[string]engine.IDELEGMode{
			"auto": engine.IDELEGAuto, "always": engine.IDELEGAlways, "off": engine.IDELEGOff,
		}),
		"sign": {Usage: "KEY...", Repeats: true, Set: func(args []string) error {
			for _, base := range args {
				signing.Keys = append(signing.Keys, host.Rooted(c, base))
			}
			return nil
		}},
		"nsec3": {Usage: "[optout]", Set: func(args []string) error {
			if signing.NSEC3, signing.OptOut = true, len(args) == 1; signing.OptOut && args[0] != "optout" {
				return fmt.Errorf("%q is not optout", args[0])
			}
			return nil
		}},
	}
}

func (s *stanza) validate() error {
	signs := s.config.Signing.Keys != nil
	switch {
	case s.file != "" && s.delegations != "":
		return errors.New("file and delegations exclude each other: put the cuts in the zone file")
	case signs && s.delegations != "":
		return errors.New("sign needs the whole zone, and delegations has only its cuts: use file")
	case s.config.Signing.NSEC3 && !signs:
		return errors.New("nsec3 needs sign; a zone that is signed elsewhere is served as it is")
	}
	return nil
}

// refuseOtherSigners keeps out CoreDNS's signers, which would sign what a DELEG cut hides.
func refuseOtherSigners(c *caddy.Controller, stanzas []*stanza) error {
	for directive, leading := range map[string]int{"dnssec": 0, "sign": 1} {
		for _, args := range host.Uses(c, directive) {
			signed, _ := host.Zones(c, args[min(leading, len(args)):]) // that plugin reports its own mistakes
			for _, s := range stanzas {
				for _, zone := range slices.Concat(s.zones, signed) {
					if host.Match(s.zones, zone) != "" && host.Match(signed, zone) != "" {
						return fmt.Errorf("the %s plugin knows no DELEG cuts, and would sign %s wrongly: remove it, and use the sign option of idelegauth", directive, zone)
					}
				}
			}
		}
	}
	return nil
}

type rdapKey struct{ address string }

// serveRDAP lets stanzas in any server blocks share an address.
func serveRDAP(c *caddy.Controller, s *stanza, zones *zoneSet) {
	sources, ok := c.Get(rdapKey{s.rdap}).(*[]func() []*engine.Zone)
	if !ok {
		sources = new([]func() []*engine.Zone)
		c.Set(rdapKey{s.rdap}, sources)
		host.ServeHTTP(c, "rdap", s.rdap, engine.RDAP(func() (all []*engine.Zone) {
			for _, source := range *sources {
				all = append(all, source()...)
			}
			return all
		}))
	}
	*sources = append(*sources, func() (own []*engine.Zone) {
		for _, z := range zones.of(s) {
			own = append(own, z.Zone)
		}
		return own
	})
}
