// Package transport sends one DNS query to one server, over UDP, TCP, TLS, QUIC or HTTPS.
package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"

	"github.com/miekg/dns"
)

// A Protocol is named by its ALPN identifier, where it has one.
type Protocol string

// DoH2 and DoH3 are DNS over HTTP/2 and HTTP/3.
const (
	UDP  Protocol = "udp"
	TCP  Protocol = "tcp"
	DoT  Protocol = "dot"
	DoQ  Protocol = "doq"
	DoH2 Protocol = "h2"
	DoH3 Protocol = "h3"
)

// IsEncrypted reports whether the protocol uses TLS.
func (p Protocol) IsEncrypted() bool { return p != UDP && p != TCP }

// An Endpoint is one way to reach one server.
type Endpoint struct {
	Addr     netip.AddrPort
	Protocol Protocol
	Name     string // that the certificate must hold, without a final dot
	Path     string // for HTTPS
}

func (e Endpoint) String() string {
	if e.Protocol.IsEncrypted() {
		return fmt.Sprintf("%s (%s, %s)", e.Addr, e.Protocol, e.Name)
	}
	return e.Addr.String()
}

// An Exchanger returns the reply whose ID and question match the query's, by the context's deadline.
type Exchanger interface {
	Exchange(ctx context.Context, to Endpoint, query *dns.Msg) (*dns.Msg, error)
}

// A Client is the Exchanger for the real network.
type Client struct {
	roots   *x509.CertPool
	tickets map[Protocol]tls.ClientSessionCache
	pool    pool
}

// NewClient trusts the system's certificate authorities if roots is nil.
func NewClient(roots *x509.CertPool) *Client {
	c := &Client{roots: roots, tickets: map[Protocol]tls.ClientSessionCache{}}
	for _, p := range []Protocol{DoT, DoQ, DoH2, DoH3} {
		c.tickets[p] = tls.NewLRUClientSessionCache(4 * maxConnections)
	}
	c.pool.dial = c.dial
	return c
}

// Close closes all connections, and keeps none from then on.
func (c *Client) Close() { c.pool.close() }

var errMismatch = errors.New("the reply is malformed, or is not for this query")

// Exchange picks the query's ID and adds padding to it.
func (c *Client) Exchange(ctx context.Context, to Endpoint, query *dns.Msg) (*dns.Msg, error) {
	query.Id = 0 // RFC 8484 §4.1, RFC 9250 §4.2.1; a stream sets its own
	if to.Protocol == UDP {
		query.Id = dns.Id()
	} else if to.Protocol.IsEncrypted() {
		pad(query)
	}
	wire, err := query.Pack()
	if err != nil {
		return nil, err
	}
	if to.Protocol == UDP {
		return exchangeUDP(ctx, to.Addr, query, wire)
	}
	if wire, err = c.pool.roundTrip(ctx, to, wire); err != nil {
		return nil, err
	}
	return Match(query, wire)
}

// pad rounds a query's length up to a multiple of 128 (RFC 8467 §4.1).
func pad(query *dns.Msg) {
	if opt := query.IsEdns0(); opt != nil {
		padding := &dns.EDNS0_PADDING{}
		opt.Option = append(opt.Option, padding)
		padding.Padding = make([]byte, -query.Len()&127)
	}
}

// A datagram has room for servers that ignore the advertised size. One that fills it counts as truncated.
type datagram [4097]byte

var buffers = sync.Pool{New: func() any { return new(datagram) }}

// exchangeUDP uses a new connected socket, so the system picks a random port and drops packets from
// other sources. It waits on past any other packet that is not the reply (RFC 5452 §9.1).
func exchangeUDP(ctx context.Context, addr netip.AddrPort, query *dns.Msg, wire []byte) (*dns.Msg, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := conn.Write(wire); err != nil {
		return nil, err
	}
	buf := buffers.Get().(*datagram)
	defer buffers.Put(buf)
	for {
		n, err := conn.Read(buf[:])
		if err != nil {
			return nil, cmp.Or(ctx.Err(), err)
		}
		if reply, err := Match(query, buf[:n]); err == nil {
			reply.Truncated = reply.Truncated || n == len(buf)
			return reply, nil
		}
	}
}

// Match unpacks wire if it is the reply to query.
func Match(query *dns.Msg, wire []byte) (*dns.Msg, error) {
	if len(wire) < 2 || binary.BigEndian.Uint16(wire) != query.Id {
		return nil, errMismatch
	}
	reply, err := unpack(wire)
	if err != nil || !reply.Response || reply.Opcode != dns.OpcodeQuery {
		return nil, errMismatch
	}
	// A server that cannot read a query may not repeat its question.
	if len(reply.Question) == 0 && (reply.Rcode == dns.RcodeFormatError || reply.Rcode == dns.RcodeNotImplemented || reply.Rcode == dns.RcodeRefused) {
		return reply, nil
	}
	asked := query.Question[0]
	if len(reply.Question) != 1 {
		return nil, errMismatch
	}
	if got := reply.Question[0]; got.Qtype != asked.Qtype || got.Qclass != asked.Qclass || !strings.EqualFold(got.Name, asked.Name) {
		return nil, errMismatch
	}
	return reply, nil
}
