// Command coredns is CoreDNS with its stock plugins, and idelegauth, delegresolve and delegmetrics.
package main

import (
	"github.com/coredns/caddy"
	_ "github.com/coredns/coredns/core/plugin"
	"github.com/coredns/coredns/coremain"

	"github.com/coredns-deleg/coredns-deleg/internal/version"
	_ "github.com/coredns-deleg/coredns-deleg/plugin"
)

func main() {
	caddy.AppVersion += "+coredns-deleg-" + version.Bundle
	coremain.Run()
}
