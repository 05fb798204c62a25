package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

var queryCommand = command{
	name:    "query",
	usage:   "[@SERVER[:PORT]] NAME [TYPE] [+de] [+dnssec] [+cd] [+norecurse] [+tcp]",
	summary: "send one query, and show the new types as text",
	details: `Asks SERVER, or the first server in /etc/resolv.conf. TYPE is A unless given.
  +de         set DE, to be treated as a resolver that knows DELEG
  +dnssec     set DO, to get signatures and proofs
  +cd         set CD, to get data that does not validate
  +norecurse  clear RD
  +tcp        use TCP at once, not only after a truncated reply
Exits with 0 if a reply came, whatever it says.`,
	prepare: prepareQuery,
}

const (
	queryTimeout = 3 * time.Second
	queryTries   = 3
)

func prepareQuery(in *invocation) func([]string) error {
	var dialect deleg.Dialect
	in.dialectFlag(&dialect)
	asJSON := in.jsonFlag()
	return func(args []string) error {
		server, switches, words, err := sortQueryArgs(args)
		if err != nil {
			return err
		}
		query, err := newQuery(words, dialect)
		if err != nil {
			return err
		}
		query.RecursionDesired, query.CheckingDisabled = switches["recurse"], switches["cd"]
		if query.SetEdns0(reply.UDPSize, switches["dnssec"]); switches["de"] {
			query.IsEdns0().Hdr.Ttl |= deleg.FlagDE
		}
		to := transport.Endpoint{Protocol: transport.UDP}
		if switches["tcp"] {
			to.Protocol = transport.TCP
		}
		if to.Addr, err = findServer(in.ctx, server); err != nil {
			return err
		}
		start := time.Now()
		m, err := exchange(in.ctx, &to, query)
		if err != nil {
			return fmt.Errorf("%s: %w", to, err)
		}
		if *asJSON {
			return printJSON(in.stdout, describe(m, dialect))
		}
		describe(m, dialect).print(in.stdout)
		_, err = fmt.Fprintf(in.stdout, "\n;; from %s over %s in %.1f ms\n", to.Addr, to.Protocol, milliseconds(time.Since(start)))
		return err
	}
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func sortQueryArgs(args []string) (server string, switches map[string]bool, words []string, err error) {
	switches = map[string]bool{"de": false, "dnssec": false, "cd": false, "tcp": false, "recurse": true}
	for _, arg := range args {
		if name, isSwitch := strings.CutPrefix(arg, "+"); isSwitch {
			name, isOff := strings.CutPrefix(name, "no")
			if name == "rec" {
				name = "recurse"
			}
			if _, ok := switches[name]; !ok {
				return "", nil, nil, usageError(fmt.Sprintf("unknown option %q", arg))
			}
			switches[name] = !isOff
		} else if name, isServer := strings.CutPrefix(arg, "@"); isServer {
			server = name
		} else {
			words = append(words, arg)
		}
	}
	return server, switches, words, nil
}

func findServer(ctx context.Context, server string) (netip.AddrPort, error) {
	if server == "" {
		config, err := dns.ClientConfigFromFile("/etc/resolv.conf")
		if err != nil || len(config.Servers) == 0 {
			return netip.AddrPort{}, usageError("/etc/resolv.conf names no server: give @SERVER")
		}
		server = config.Servers[0]
	}
	host, port, err := net.SplitHostPort(server)
	if err != nil {
		host, port = strings.Trim(server, "[]"), "53"
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return netip.AddrPort{}, usageError(fmt.Sprintf("%q is not a port", port))
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	return netip.AddrPortFrom(addrs[0].Unmap(), uint16(number)), nil
}

// exchange changes to's protocol if it has to fall back to TCP.
func exchange(ctx context.Context, to *transport.Endpoint, query *dns.Msg) (*dns.Msg, error) {
	client := transport.NewClient(nil)
	defer client.Close()
	for range queryTries {
		attempt, cancel := context.WithTimeout(ctx, queryTimeout)
		m, err := client.Exchange(attempt, *to, query)
		cancel()
		switch {
		case err == nil && m.Truncated && to.Protocol == transport.UDP:
			to.Protocol = transport.TCP
			return exchange(ctx, to, query)
		case !errors.Is(err, context.DeadlineExceeded):
			return m, err
		}
	}
	return nil, fmt.Errorf("no reply to %d queries", queryTries)
}
