package idelegauth

import (
	"context"
	"net"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// routeParentSide steers queries for DS and DELEG between server blocks on one listener. Left
// alone, CoreDNS sends DELEG to the child's block, and DS to the topmost block that is not the root.
// A block whose filter declines a query is skipped.
func routeParentSide(zones *zoneSet, own, others []*dnsserver.Config) {
	for _, parent := range own {
		var children []block
		ownBlock := newBlock(parent)
		for _, config := range others {
			if !dnsname.Below(config.Zone, parent.Zone) {
				continue
			}
			children = append(children, newBlock(config))
			config.FilterFuncs = append(config.FilterFuncs, func(ctx context.Context, r *request.Request) bool {
				return r.Name() != config.Zone || zones.parentFor(config.Zone, r.Req) == nil || !ownBlock.accepts(ctx, r)
			})
		}
		if children == nil {
			continue
		}
		parent.FilterFuncs = append(parent.FilterFuncs, func(ctx context.Context, r *request.Request) bool {
			return r.QType() != dns.TypeDS || !slices.ContainsFunc(children, func(child block) bool {
				return dnsname.Below(r.Name(), child.Zone) && child.accepts(ctx, r)
			})
		})
	}
}

type block struct {
	*dnsserver.Config
	servers []string // as dnsserver.Server names them
}

func newBlock(config *dnsserver.Config) block {
	b := block{Config: config}
	for _, host := range config.ListenHosts {
		if addr, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(host, config.Port)); err == nil {
			b.servers = append(b.servers, config.Transport+"://"+addr.String())
		}
	}
	return b
}

// accepts reports whether the block listens where the query arrived, and its view lets it in.
func (b block) accepts(ctx context.Context, r *request.Request) bool {
	server, ok := ctx.Value(dnsserver.Key{}).(*dnsserver.Server)
	return ok && slices.Contains(b.servers, server.Addr) &&
		!slices.ContainsFunc(b.FilterFuncs, func(filter dnsserver.FilterFunc) bool { return !filter(ctx, r) })
}
