// Package delegmetrics is the CoreDNS plugin that measures who supports DELEG and IDELEG.
package delegmetrics

import (
	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"

	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

const pluginName = "delegmetrics"

func init() {
	plugin.Register(pluginName, func(c *caddy.Controller) error {
		if err := setup(c); err != nil {
			return plugin.Error(pluginName, err)
		}
		return nil
	})
}

func setup(c *caddy.Controller) error {
	if err := host.CheckOrder(pluginName); err != nil {
		return err
	}
	zones, address, err := parse(c)
	if err != nil {
		return err
	}
	o := observer{zones, &loads{map[string]observe.Load{}}}
	host.SetObserver(c, o)
	host.RaiseStackSize(c)
	host.Run(c, o.start)
	if address != "" {
		host.ServeHTTP(c, "report", address, reportHandler())
	}
	dnsserver.GetConfig(c).AddPlugin(func(next plugin.Handler) plugin.Handler { return newHandler(next, zones) })
	return nil
}

func parse(c *caddy.Controller) (zones []string, address string, err error) {
	c.Next()
	if zones, err = host.Zones(c, c.RemainingArgs()); err != nil {
		return nil, "", c.Err(err.Error())
	}
	if err := host.ParseBlock(c, map[string]host.Option{"report": host.Address(&address)}); err != nil {
		return nil, "", err
	}
	if c.Next() {
		return nil, "", c.Err(plugin.ErrOnce.Error())
	}
	return zones, address, nil
}
