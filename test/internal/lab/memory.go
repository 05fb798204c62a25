package lab

import (
	"cmp"
	"context"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/idelegauth"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// A Network holds servers in memory, and opens no socket. Under testing/synctest its timeouts are free.
type Network struct {
	*Lab
	zones map[int]map[string]*idelegauth.Zone
	// Strays holds each address outside the lab that a resolver tried.
	Strays chan netip.AddrPort
}

// Simulate returns a network with those zones.
func (l *Lab) Simulate(zones ...Zone) *Network {
	n := &Network{Lab: l, zones: map[int]map[string]*idelegauth.Zone{}, Strays: make(chan netip.AddrPort, 1000)}
	for _, z := range zones {
		n.Load(z)
	}
	return n
}

// Load adds or replaces a zone. No query may be under way.
func (n *Network) Load(z Zone) {
	n.Helper()
	config := idelegauth.Config{Origin: z.Origin, Dialect: z.Dialect, NoDeriveNS: z.NoDeriveNS, Signing: n.signing(z)}
	if z.Unaware {
		config.IDELEG = idelegauth.IDELEGOff
	}
	held, err := idelegauth.Hold(n.WriteZone(z), config)
	n.Must(err)
	_, err = held.Refresh(n.Context())
	n.Must(err)
	for _, server := range z.At {
		if n.zones[server] == nil {
			n.zones[server] = map[string]*idelegauth.Zone{}
		}
		n.zones[server][z.Origin] = held
	}
}

// Answer is what server #server says, without its hook.
func (n *Network) Answer(server int, query *dns.Msg, overTCP bool) *dns.Msg {
	name := dnsname.Lower(query.Question[0].Name)
	if query.Question[0].Qtype == dns.TypeDS {
		name = dnsname.Parent(name)
	}
	for n.zones[server][name] == nil && name != "." {
		name = dnsname.Parent(name)
	}
	if z := cmp.Or(n.zones[server][name], n.zones[server][query.Question[0].Name]); z != nil {
		return z.Answer(idelegauth.Request{Msg: query, Limit: reply.Limit(query, !overTCP)})
	}
	return Refuse(query, nil)
}

// Exchange implements transport.Exchanger. A reply goes through its wire form, and may come late.
func (n *Network) Exchange(ctx context.Context, to transport.Endpoint, query *dns.Msg) (*dns.Msg, error) {
	server, overTCP := int(to.Addr.Addr().As16()[15]), to.Protocol != transport.UDP
	if to.Addr.Addr() != n.Addr(server) {
		select {
		case n.Strays <- to.Addr:
		default:
		}
		return nil, syscall.ECONNREFUSED
	}
	reply := n.receive(server, query.Copy(), overTCP, func(q *dns.Msg) *dns.Msg { return n.Answer(server, q, overTCP) })
	if reply != nil && ctx.Err() == nil {
		if wire, err := reply.Pack(); err == nil {
			if reply, err = transport.Match(query, wire); err == nil {
				return reply, nil
			}
		}
	}
	<-ctx.Done()
	return nil, ctx.Err()
}

// Config completes config for this network. It validates if the root has a key.
func (n *Network) Config(config delegresolve.Config) delegresolve.Config {
	config.HintsFile, config.Network = filepath.Join(n.Dir, "hints"), n
	config.AllowServers = append(config.AllowServers, netip.PrefixFrom(n.Addr(0), 24))
	if _, isSigned := n.keys["."]; isSigned && config.AnchorFiles == nil {
		config.AnchorFiles = []string{n.Write("anchor", "%DS(.)")}
	}
	config.NoDNSSEC = config.NoDNSSEC || config.AnchorFiles == nil
	config.Warn = func(text string) {
		if strings.Contains(text, "panic") {
			panic(text)
		}
	}
	return config
}

// Resolver returns a client of a new resolver on this network.
func (n *Network) Resolver(config delegresolve.Config) Client {
	n.Helper()
	resolver, err := delegresolve.New(n.Config(config))
	n.Must(err)
	n.Cleanup(resolver.Close)
	return Client{n.Lab, resolver.Resolve}
}

// Forward is a route through server #server.
func (n *Network) Forward(zone string, server int) delegresolve.Route {
	return delegresolve.Route{Zone: zone, Forward: true, Servers: []delegresolve.Server{{Addr: netip.AddrPortFrom(n.Addr(server), 53)}}}
}
