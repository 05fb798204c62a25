package host

import (
	"bytes"

	"github.com/coredns/caddy"
	"github.com/coredns/caddy/caddyfile"
	"github.com/coredns/coredns/core/dnsserver"

	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

type blocksKey struct{}

// blocks parses the Corefile again, since CoreDNS shows a plugin only its own tokens. It returns
// nothing for a controller that no Corefile is behind.
func blocks(c *caddy.Controller) []caddyfile.ServerBlock {
	if parsed, ok := c.Get(blocksKey{}).([]caddyfile.ServerBlock); ok {
		return parsed
	}
	var parsed []caddyfile.ServerBlock
	marker := new(int)
	c.Set(blocksKey{}, marker)
	for _, instance := range caddy.Instances() {
		instance.StorageMu.RLock()
		isOwn := instance.Storage[blocksKey{}] == marker
		instance.StorageMu.RUnlock()
		if input := instance.Caddyfile(); isOwn && input != nil {
			parsed, _ = caddyfile.Parse(input.Path(), bytes.NewReader(input.Body()), nil) // it has been parsed once
		}
	}
	c.Set(blocksKey{}, parsed)
	return parsed
}

// Uses returns the arguments of each use of a directive in c's server block.
func Uses(c *caddy.Controller, directive string) [][]string {
	var uses [][]string
	if all := blocks(c); c.ServerBlockIndex < len(all) {
		for d := caddyfile.NewDispenserTokens("", all[c.ServerBlockIndex].Tokens[directive]); d.Next(); {
			uses = append(uses, d.RemainingArgs())
			for d.NextBlock() {
				continue
			}
		}
	}
	return uses
}

// Configs returns the configuration of each zone of c's server block, and of all other blocks.
func Configs(c *caddy.Controller) (own, others []*dnsserver.Config) {
	for i, block := range blocks(c) {
		for j := range block.Keys {
			at := *c
			at.ServerBlockIndex, at.ServerBlockKeyIndex = i, j
			if i == c.ServerBlockIndex {
				own = append(own, dnsserver.GetConfig(&at))
			} else {
				others = append(others, dnsserver.GetConfig(&at))
			}
		}
	}
	return own, others
}

// An Observer listens to both engines.
type Observer interface {
	observe.Authority
	observe.Resolver
}

type observerKey struct{ block int }

// SetObserver makes o the listener for the engines in c's server block.
func SetObserver(c *caddy.Controller, o Observer) { c.Set(observerKey{c.ServerBlockIndex}, o) }

// ObserverOf returns what SetObserver was given, or a listener that ignores everything.
func ObserverOf(c *caddy.Controller) Observer {
	if o, ok := c.Get(observerKey{c.ServerBlockIndex}).(Observer); ok {
		return o
	}
	return observe.Nobody{}
}
