package delegresolve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

const (
	// maxTries is how often a silent server is asked in one client query (RFC 9520 §3.1).
	maxTries = 3
	// maxOptionalFailures bounds the delay that a zone which ignores _deleg queries can cause.
	maxOptionalFailures = 3
	// maxBogus bounds the servers tried before a validation failure is believed.
	maxBogus = 6
	// forwarderGrace is a last wait for a forwarder, which may be working on a slow name.
	forwarderGrace = 3 * time.Second
)

var errLame = fault.New(dns.ExtendedErrorCodeNoReachableAuthority, "is lame: its reply is neither an answer nor a referral downward")

type question struct {
	name            string
	qtype           uint16
	tries           int
	probe, optional bool
	side            *sideProbe
	followsReply    bool // from the same servers
}

type received struct {
	*scrub.Reply
	server transport.Endpoint
	// turnedAway is extended error 34: somebody on the way did not pass DE on.
	turnedAway bool
}

// An inquiry puts one question to the servers of one zone until a reply is accepted.
type inquiry struct {
	roster
	question
	accept func(received) error

	listening context.Context
	arrivals  chan *attempt
	silent    []exchangeKey // worth another try
	recursive []exchangeKey // resolvers posing as authorities: the last resort
	failures  int
	bogus     int
	problem   error
}

// ask calls accept with each usable reply until that returns nil, or a fault that no server can cure.
func (t task) ask(d *delegation, q question, accept func(received) error) error {
	in := inquiry{roster: roster{task: t, cut: d, tiers: flatten(d.groups), isFollowUp: q.followsReply}, question: q, accept: accept}
	var stop context.CancelFunc
	in.listening, stop = context.WithCancel(t.ctx)
	in.arrivals = make(chan *attempt)
	defer stop()
	switch err := in.run(); {
	case errors.Is(err, errAccepted):
		return nil
	case fault.EndsQuery(err):
		return fault.In(err, "asking %s for %s %s", d.zone, q.name, t.typeName(q.qtype))
	case err != nil:
		return err
	}
	return in.verdict()
}

// errAccepted ends an inquiry that has succeeded. Its methods return nil to say "go on".
var errAccepted = errors.New("accepted")

func (in *inquiry) run() error {
	isForwarder := in.cut.mechanism == observe.Forward
	for {
		e, ok, err := in.next()
		if ok {
			err = in.try(exchangeKey{to: e, name: in.name, qtype: in.qtype, recurse: isForwarder, checked: in.config.NoDNSSEC})
		}
		if err != nil {
			return err
		}
		if !ok {
			break
		}
	}
	for round := 1; round < in.tries; round++ {
		again := in.silent
		in.silent = nil
		for _, k := range again {
			k.round++
			if err := in.try(k); err != nil {
				return err
			}
		}
	}
	for _, k := range in.recursive {
		k.recurse = true
		if err := in.try(k); err != nil {
			return err
		}
	}
	if isForwarder && in.silent != nil && !in.optional {
		return in.await(nil, forwarderGrace)
	}
	return nil
}

func (in *inquiry) try(k exchangeKey) error {
	if err := in.checkTime(); err != nil {
		return err
	}
	if in.addTimeouts(k.to, 0) >= maxTries {
		return in.note(k, errSilent)
	}
	in.side.start()
	a, err := in.launch(k)
	if err != nil {
		return err
	}
	return in.await(a, in.timeout(k))
}

// await handles the replies that arrive until current, which may be nil, is settled or overdue.
func (in *inquiry) await(current *attempt, timeout time.Duration) error {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for {
		select {
		case a := <-in.arrivals:
			if err := in.settle(a); err != nil || a == current {
				return err
			}
		case <-timer.C:
			if current == nil {
				return nil
			}
			if !in.health.IsDown(current.to) || current.round > 0 {
				in.silent = append(in.silent, current.exchangeKey)
			}
			in.record(current, nil, errSilent)
			current.isOverdue = true
			return in.fail(current, errSilent)
		case <-in.ctx.Done():
			return in.checkTime()
		}
	}
}

func (in *inquiry) settle(a *attempt) error {
	err := plainly(a.err)
	in.record(a, a.reply, err)
	if k, ok := a.fallback(a.reply); ok {
		return in.try(k)
	}
	switch {
	case err != nil && a.isOverdue:
		return nil
	case err != nil:
		return in.fail(a, err)
	}
	if err = in.judge(a.exchangeKey, a.reply); err == nil {
		return errAccepted
	}
	if fault.Of(err).Reach != fault.Reply {
		return err
	}
	in.notice(observe.ReplyRejected, "", err)
	if !in.probe && in.tries == maxTries {
		in.health.Lame(a.to, in.cut.zone)
	}
	return in.note(a.exchangeKey, err)
}

// fail notes an attempt that got no reply.
func (in *inquiry) fail(a *attempt, err error) error {
	if !in.optional && in.tries == maxTries {
		in.addTimeouts(a.to, 1)
	}
	if in.cut.mechanism == observe.Forward && !in.optional {
		in.watch(a.to)
	}
	return in.note(a.exchangeKey, err)
}

// note keeps the most telling problem, and ends the inquiry if there have been enough.
func (in *inquiry) note(k exchangeKey, err error) error {
	if fault.IsBogus(err) {
		in.bogus++
		if m := fault.Of(err).Downgrade; m != "" {
			in.notice(observe.DowngradeRefused, string(m), err)
		}
	}
	if _, isInstant := errors.AsType[syscall.Errno](err); !isInstant {
		in.failures++
	}
	in.problem = moreTelling(in.problem, fault.In(err, "%s", k.to))
	if in.bogus >= maxBogus || in.optional && in.failures >= maxOptionalFailures {
		return in.verdict()
	}
	return nil
}

func (in *inquiry) judge(k exchangeKey, m *dns.Msg) error {
	r := received{server: k.to, turnedAway: reply.HasError(m, deleg.ExtendedErrorNewDelegationOnly)}
	if in.cut.mechanism == observe.Forward {
		r.Reply = scrub.New(m, ".")
	} else {
		r.Reply = scrub.New(m, in.cut.zone)
	}
	switch {
	case m.Truncated:
		return fault.New(errLame.Code, "truncated its reply even over a stream")
	case m.RecursionAvailable && !m.Authoritative && !k.recurse && in.cut.zone != resolverName && r.Referral(in.cut.zone, in.name, in.config.Dialect) == "":
		in.recursive = append(in.recursive, k)
		return fault.New(errLame.Code, "is a resolver, not an authority")
	case m.Rcode != dns.RcodeSuccess && m.Rcode != dns.RcodeNameError && m.Rcode != dns.RcodeYXDomain:
		return fault.New(errLame.Code, "answered %s", cmp.Or(dns.RcodeToString[m.Rcode], fmt.Sprint("rcode ", m.Rcode)))
	case r.turnedAway:
		in.config.Observer.Supports(k.to.Addr, observe.DELEG)
	}
	return in.accept(r)
}

// verdict says what broke, and where.
func (in *inquiry) verdict() error {
	err := moreTelling(in.problem, in.trouble)
	skipped := in.cut.skipped
	if in.reader != nil {
		skipped = cmp.Or(skipped, in.reader.skipped)
	}
	if err == nil {
		err = errors.New(cmp.Or(skipped, "its records name no server"))
	}
	f := fault.In(err, "%s (%s)", in.cut.zone, in.cut.mechanism)
	if f.Reach = fault.Reply; f.Code == dns.ExtendedErrorCodeNetworkError {
		f.Code = dns.ExtendedErrorCodeNoReachableAuthority
	}
	if in.problem == nil {
		f.Reach = fault.Lookup // there was no server to ask, so another question would fare no better
	}
	return f
}
