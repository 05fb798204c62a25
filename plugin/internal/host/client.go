package host

import (
	"net"
	"net/netip"

	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"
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

// IsUDP reports whether CoreDNS will hold the reply to the size of a datagram.
func IsUDP(w dns.ResponseWriter) bool {
	state := request.Request{W: w}
	return state.Proto() == "udp"
}
