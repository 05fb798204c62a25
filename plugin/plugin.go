// Package plugin adds idelegauth, delegresolve and delegmetrics to a CoreDNS, each at its right place
// in the chain. Import it for that effect, beside github.com/coredns/coredns/core/plugin.
package plugin

import (
	_ "github.com/coredns-deleg/coredns-deleg/plugin/delegmetrics" // each registers its setup function
	_ "github.com/coredns-deleg/coredns-deleg/plugin/delegresolve"
	_ "github.com/coredns-deleg/coredns-deleg/plugin/idelegauth"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

func init() { host.PlaceDirectives() }
