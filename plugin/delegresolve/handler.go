package delegresolve

import (
	"context"
	"net/netip"
	"slices"

	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"

	engine "github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

type handler struct {
	next     plugin.Handler
	zones    []string
	clients  []netip.Prefix
	resolver *engine.Resolver
}

func (h *handler) Name() string { return pluginName }

// CacheBypassZones keeps the cache plugin off these zones. It would answer clients that are not
// allowed, and drop extended errors. Zones that a backend in the block serves are bypassed as well.
func (h *handler) CacheBypassZones() []string { return h.zones }

func (h *handler) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	if host.Match(h.zones, dnsname.Lower(r.Question[0].Name)) == "" {
		return plugin.NextOrFailure(pluginName, h.next, ctx, w, r)
	}
	var m *dns.Msg
	if client := host.Client(w); slices.ContainsFunc(h.clients, func(p netip.Prefix) bool { return p.Contains(client) }) {
		m = h.resolver.Resolve(r)
	} else {
		m = reply.New(r)
		m.Rcode = dns.RcodeRefused
		reply.AddError(m, dns.ExtendedErrorCodeProhibited, "not in allow_clients")
	}
	reply.Fit(m, host.Limit(ctx, w, r), 0)
	return dns.RcodeSuccess, w.WriteMsg(m)
}
