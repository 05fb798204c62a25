package host

import (
	"context"
	"net"
	"net/netip"

	"github.com/coredns/coredns/plugin/tsig"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/internal/reply"
)

// Client returns the address that a query came from, or the zero address if it has none.
func Client(w dns.ResponseWriter) netip.Addr {
	var client netip.AddrPort
	switch addr := w.RemoteAddr().(type) {
	case *net.UDPAddr:
		client = addr.AddrPort()
	case *net.TCPAddr:
		client = addr.AddrPort()
	case nil:
	default:
		client, _ = netip.ParseAddrPort(addr.String())
	}
	return client.Addr().Unmap().WithZone("")
}

// tsigSize bounds a TSIG record, less its key's name.
const tsigSize = 120

// Limit returns the size that a reply may have, with room left for the tsig plugin's signature.
func Limit(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) int {
	state := request.Request{W: w}
	limit := reply.Limit(r, state.Proto() == "udp")
	if key, isSigned := tsig.ValidatedKeyName(ctx); isSigned {
		limit -= tsigSize + len(key)
	}
	return limit
}
