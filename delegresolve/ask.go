package delegresolve

import (
	"cmp"
	"errors"
	"fmt"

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
)

var errLame = fault.New(dns.ExtendedErrorCodeNoReachableAuthority, "is lame: its reply is neither an answer nor a referral downward")

type question struct {
	name            string
	qtype           uint16
	tries           int
	probe, optional bool
	isFollowUp      bool // to a reply from the same servers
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

	silent    []transport.Endpoint // worth another try
	recursive []transport.Endpoint // resolvers posing as authorities: the last resort
	failures  int
	bogus     int
	problem   error
}

// ask calls accept with each usable reply until that returns nil, or a fault that no server can cure.
func (t task) ask(d *delegation, q question, accept func(received) error) error {
	in := inquiry{roster: roster{task: t, cut: d, tiers: flatten(d.groups), isRepeat: q.isFollowUp}, question: q, accept: accept}
	for {
		e, ok, err := in.next()
		if err != nil {
			return err
		}
		if !ok {
			break
		}
		if done, err := in.try(e, d.mechanism == observe.Forward); done {
			return err
		}
	}
	for round := 1; round < q.tries; round++ {
		again := in.silent
		in.silent = nil
		for _, e := range again {
			if done, err := in.try(e, d.mechanism == observe.Forward); done {
				return err
			}
		}
	}
	for _, e := range in.recursive {
		if done, err := in.try(e, true); done {
			return err
		}
	}
	return in.verdict()
}

// try reports whether the inquiry is over.
func (in *inquiry) try(e transport.Endpoint, recurse bool) (bool, error) {
	err := in.consult(e, recurse)
	switch {
	case err == nil:
		return true, nil
	case fault.EndsQuery(err):
		return true, fault.In(err, "asking %s for %s %s", in.cut.zone, in.name, in.typeName(in.qtype))
	case fault.Of(err).Reach == fault.Lookup:
		return true, err
	case fault.IsBogus(err):
		in.bogus++
		if m := fault.Of(err).Downgrade; m != "" {
			in.notice(observe.DowngradeRefused, string(m), err)
		}
	}
	in.problem = moreTelling(in.problem, fault.In(err, "%s", e))
	if in.failures++; in.bogus >= maxBogus || in.optional && in.failures >= maxOptionalFailures {
		return true, in.verdict()
	}
	return false, nil
}

func (in *inquiry) consult(e transport.Endpoint, recurse bool) error {
	if in.addTimeouts(e, 0) >= maxTries {
		return errSilent
	}
	wasDown := in.health.IsDown(e)
	m, err := in.exchange(e, recurse)
	if err != nil {
		in.noteFailure(e, err, wasDown)
		return err
	}
	err = in.judge(e, m, recurse)
	if err != nil && fault.Of(err).Reach == fault.Reply {
		in.notice(observe.ReplyRejected, "", err)
		if !in.probe && in.tries == maxTries {
			in.health.Lame(e, in.cut.zone)
		}
	}
	return err
}

func (in *inquiry) noteFailure(e transport.Endpoint, err error, wasDown bool) {
	if fault.EndsQuery(err) {
		return
	}
	if errors.Is(err, errSilent) && !wasDown {
		in.silent = append(in.silent, e)
	}
	if !in.optional && in.tries == maxTries {
		in.addTimeouts(e, 1)
	}
	if in.cut.mechanism == observe.Forward && !in.optional {
		in.watch(e)
	}
}

func (in *inquiry) judge(e transport.Endpoint, m *dns.Msg, recurse bool) error {
	r := received{server: e, turnedAway: reply.HasError(m, deleg.ExtendedErrorNewDelegationOnly)}
	if in.cut.mechanism == observe.Forward {
		r.Reply = scrub.New(m, ".")
	} else {
		r.Reply = scrub.New(m, in.cut.zone)
	}
	switch {
	case m.RecursionAvailable && !m.Authoritative && !recurse && r.Referral(in.cut.zone, in.name, in.config.Dialect) == "":
		in.recursive = append(in.recursive, e)
		return fault.New(errLame.Code, "is a resolver, not an authority")
	case m.Rcode != dns.RcodeSuccess && m.Rcode != dns.RcodeNameError && m.Rcode != dns.RcodeYXDomain:
		return fault.New(errLame.Code, "answered %s", cmp.Or(dns.RcodeToString[m.Rcode], fmt.Sprint("rcode ", m.Rcode)))
	case r.turnedAway:
		in.config.Observer.Supports(e.Addr, observe.DELEG)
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
