// Package host is what the three plugins need from the CoreDNS that they are built into.
package host

import (
	"fmt"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"
)

// backends answer for zones of their own.
var backends = []string{
	"transfer", "dynupdate", "hosts", "route53", "azure", "clouddns", "k8s_external", "kubernetes", "file", "auto", "secondary", "etcd",
}

// A place is where a plugin goes, and which plugins must be on either side of it.
type place struct {
	name          string
	neighbour     string
	offset        int // 0 for right before the neighbour, 1 for right after it
	after, before []string
}

var places = []place{
	{"delegmetrics", "prometheus", 1, nil, slices.Concat([]string{"idelegauth", "cache", "delegresolve", "forward"}, backends)},
	// cache does not key on DE, so it would give one client's referral to another.
	{"idelegauth", "cache", 0, []string{"acl"}, slices.Concat([]string{"cache", "delegresolve", "forward"}, backends)},
	{"delegresolve", "forward", 0, slices.Concat([]string{"acl"}, backends), []string{"forward"}},
}

// PlaceDirectives adds the plugins that the build's list lacks.
func PlaceDirectives() {
	for _, p := range places {
		if slices.Contains(dnsserver.Directives, p.name) {
			continue
		}
		at := slices.Index(dnsserver.Directives, p.neighbour) + p.offset
		if !slices.Contains(dnsserver.Directives, p.neighbour) {
			if at = slices.IndexFunc(dnsserver.Directives, func(d string) bool { return slices.Contains(p.before, d) }); at < 0 {
				at = len(dnsserver.Directives)
			}
		}
		dnsserver.Directives = slices.Insert(slices.Clone(dnsserver.Directives), at, p.name)
	}
}

// CheckOrder fails if this build has the plugin where it would give wrong answers or bypass acl.
func CheckOrder(name string) error {
	p := places[slices.IndexFunc(places, func(p place) bool { return p.name == name })]
	own := slices.Index(dnsserver.Directives, name)
	for i, other := range dnsserver.Directives {
		side := "before"
		if i < own {
			side = "after"
		}
		if i < own && slices.Contains(p.before, other) || i > own && slices.Contains(p.after, other) {
			return fmt.Errorf("this build has %s %s %s, which is unsafe: in plugin.cfg, put it right %s %s (COREDNS_PLUGINS can only append)",
				name, side, other, []string{"before", "after"}[p.offset], p.neighbour)
		}
	}
	return nil
}
