package delegresolve

import (
	"cmp"
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// slowTimeout is added to the wait for a resolver, or for a handshake and a reply.
const slowTimeout = time.Second

var errSilent = errors.New("no reply in time")

// An exchangeKey is one query to one server. Merging those also denies a forger many chances at once.
type exchangeKey struct {
	to                     transport.Endpoint
	name                   string
	qtype                  uint16
	recurse, edns, checked bool
}

// exchange falls back to no EDNS (RFC 6891 §7) and to TCP (RFC 7766 §5).
func (in *inquiry) exchange(e transport.Endpoint, recurse bool) (*dns.Msg, error) {
	k := exchangeKey{to: e, name: in.name, qtype: in.qtype, recurse: recurse, edns: true, checked: in.config.NoDNSSEC}
	for {
		m, err := in.send(k)
		switch {
		case err != nil:
			return nil, err
		case k.edns && (m.Rcode == dns.RcodeFormatError || m.Rcode == dns.RcodeBadVers || m.Rcode == dns.RcodeNotImplemented && m.IsEdns0() == nil):
			k.edns = false
		case m.Truncated && k.to.Protocol == transport.UDP:
			k.to.Protocol = transport.TCP
		case m.Truncated:
			return nil, errors.New("the reply is truncated even over a stream")
		default:
			return m, nil
		}
	}
}

func (k exchangeKey) message() *dns.Msg {
	m := &dns.Msg{Question: []dns.Question{{Name: k.name, Qtype: k.qtype, Qclass: dns.ClassINET}}}
	m.RecursionDesired, m.CheckingDisabled = k.recurse, !k.checked // RFC 6840 §5.9
	if k.edns {
		m.SetEdns0(reply.UDPSize, true).IsEdns0().Hdr.Ttl |= deleg.FlagDE
	}
	return m
}

func (in *inquiry) send(k exchangeKey) (*dns.Msg, error) {
	if err := in.checkTime(); err != nil {
		return nil, err
	}
	if err := in.spend(&in.work.queries, limitQueries); err != nil {
		return nil, err
	}
	m, err := in.exchanges.Do(in.ctx, k, func() (*dns.Msg, error) { return in.transmit(k) })
	if errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) {
		in.work.queries.Add(-1) // nothing was sent: this host lacks that address family
	}
	if err != nil {
		return nil, cmp.Or(in.checkTime(), err)
	}
	return m, nil
}

func (in *inquiry) transmit(k exchangeKey) (*dns.Msg, error) {
	timeout := in.health.Timeout(k.to)
	if k.recurse || k.to.Protocol != transport.UDP {
		timeout += slowTimeout
	}
	ctx, cancel := context.WithTimeout(in.ctx, timeout)
	defer cancel()
	start := time.Now()
	m, err := in.config.Network.Exchange(ctx, k.to, k.message())
	report := observe.Exchange{
		Depth: in.depth(), Zone: in.cut.zone, Server: k.to.Addr, Transport: string(k.to.Protocol),
		Name: k.name, Type: k.qtype, Probe: in.probe, Elapsed: time.Since(start),
	}
	if err == nil {
		report.Rcode = m.Rcode
		in.health.Answered(k.to, report.Elapsed)
	} else {
		if !in.optional && in.ctx.Err() == nil {
			in.health.Failed(k.to)
		}
		report.Err = plainly(err, ctx.Err() != nil)
	}
	in.config.Observer.Exchanged(report)
	return m, report.Err
}

// plainly drops the local address from a network error, since clients see the text.
func plainly(err error, timedOut bool) error {
	if netErr, ok := errors.AsType[net.Error](err); timedOut || ok && netErr.Timeout() {
		return errSilent
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	if opErr, ok := errors.AsType[*net.OpError](err); ok {
		return opErr.Err
	}
	return err
}
