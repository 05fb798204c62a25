package delegresolve

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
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
	to                       transport.Endpoint
	name                     string
	qtype                    uint16
	round                    uint8 // so that a repeat is sent, and not merged with the original
	recurse, noEDNS, checked bool
}

func (k exchangeKey) message() *dns.Msg {
	m := &dns.Msg{Question: []dns.Question{{Name: k.name, Qtype: k.qtype, Qclass: dns.ClassINET}}}
	m.RecursionDesired, m.CheckingDisabled = k.recurse, !k.checked // RFC 6840 §5.9
	if !k.noEDNS {
		m.SetEdns0(reply.UDPSize, true).IsEdns0().Hdr.Ttl |= deleg.FlagDE
	}
	return m
}

// fallback returns the query to send instead, without EDNS (RFC 6891 §7) or over TCP (RFC 7766 §5).
func (k exchangeKey) fallback(m *dns.Msg) (exchangeKey, bool) {
	switch {
	case m == nil:
		return k, false
	case m.Truncated && k.to.Protocol == transport.UDP:
		k.to.Protocol = transport.TCP
	case !k.noEDNS && (m.Rcode == dns.RcodeFormatError || m.Rcode == dns.RcodeBadVers || m.Rcode == dns.RcodeNotImplemented && m.IsEdns0() == nil):
		k.noEDNS = true
	default:
		return k, false
	}
	return k, true
}

// An attempt goes on listening after its timeout, while others are made, since a late reply is as good as any.
type attempt struct {
	exchangeKey
	started   time.Time
	isSender  atomic.Bool // and not merged with another's query
	isOverdue bool

	reply *dns.Msg
	err   error
}

// launch sends a query. The attempt comes back on in.arrivals, unless the inquiry ends first.
func (in *inquiry) launch(k exchangeKey) (*attempt, error) {
	if err := in.spend(&in.work.queries, limitQueries); err != nil {
		return nil, err
	}
	a, ctx, arrivals, r := &attempt{exchangeKey: k, started: time.Now()}, in.listening, in.arrivals, in.Resolver
	r.spawn(func() {
		// The sender of a merged query may stop listening before this attempt does.
		for a.err = errAbandoned; errors.Is(a.err, errAbandoned) && ctx.Err() == nil; {
			a.reply, a.err = r.exchanges.Do(ctx, k, func() (*dns.Msg, error) {
				a.isSender.Store(true)
				m, err := r.config.Network.Exchange(ctx, k.to, k.message())
				if err != nil && ctx.Err() != nil {
					err = errAbandoned
				}
				return m, err
			})
		}
		if ctx.Err() == nil {
			select {
			case arrivals <- a:
			case <-ctx.Done():
			}
		}
	})
	return a, nil
}

var errAbandoned = errors.New("the sender stopped listening")

func (in *inquiry) timeout(k exchangeKey) time.Duration {
	if k.recurse || k.to.Protocol != transport.UDP {
		return in.health.Timeout(k.to) + slowTimeout
	}
	return in.health.Timeout(k.to)
}

// record notes how an attempt went: m is the reply, or err why there is none.
func (in *inquiry) record(a *attempt, m *dns.Msg, err error) {
	if errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) {
		in.work.queries.Add(-1) // nothing was sent: this host lacks that address family
	}
	if !a.isSender.Load() {
		return
	}
	report := observe.Exchange{
		Depth: in.depth(), Zone: in.cut.zone, Server: a.to.Addr, Transport: string(a.to.Protocol),
		Name: a.name, Type: a.qtype, Probe: in.probe, Elapsed: time.Since(a.started), Err: err,
	}
	switch {
	case err == nil:
		report.Rcode = m.Rcode
		in.health.Answered(a.to, report.Elapsed)
	case !a.isOverdue && (!in.optional || !errors.Is(err, errSilent)):
		in.health.Failed(a.to)
	}
	if !a.isOverdue {
		in.config.Observer.Exchanged(report)
	}
}

// plainly drops the local address from a network error, since clients see the text.
func plainly(err error) error {
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() || errors.Is(err, context.DeadlineExceeded) {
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
