package idelegauth

import (
	"context"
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
		var children []string
		for _, child := range others {
			if !dnsname.Below(child.Zone, parent.Zone) || !listensWherever(parent, child) {
				continue
			}
			if listensWherever(child, parent) {
				children = append(children, child.Zone)
			}
			child.FilterFuncs = append(child.FilterFuncs, func(ctx context.Context, r *request.Request) bool {
				return r.Name() != child.Zone || zones.parentFor(child.Zone, r.Req) == nil || !accepts(ctx, parent, r)
			})
		}
		if children != nil {
			parent.FilterFuncs = append(parent.FilterFuncs, func(_ context.Context, r *request.Request) bool {
				return r.QType() != dns.TypeDS || !slices.ContainsFunc(children, func(child string) bool { return dnsname.Below(r.Name(), child) })
			})
		}
	}
}

func listensWherever(a, b *dnsserver.Config) bool {
	return a.Transport == b.Transport && a.Port == b.Port &&
		!slices.ContainsFunc(b.ListenHosts, func(host string) bool { return !slices.Contains(a.ListenHosts, host) })
}

// accepts reports whether the block's view lets the query in.
func accepts(ctx context.Context, config *dnsserver.Config, r *request.Request) bool {
	return !slices.ContainsFunc(config.FilterFuncs, func(filter dnsserver.FilterFunc) bool { return !filter(ctx, r) })
}
