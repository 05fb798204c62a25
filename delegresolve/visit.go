package delegresolve

import (
	"cmp"
	"errors"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// MAX_MINIMISE_COUNT and MINIMISE_ONE_LAB of RFC 9156 §2.3.
const (
	maxMinimised      = 10
	minimisedOneLabel = 4
)

// A visit puts one request to one zone after another.
type visit struct {
	task
	request
	minimised int // names sent so far
	side      *sideProbe
}

// An outcome is an accepted reply: a referral, an answer, or neither if the name was minimised.
type outcome struct {
	next  *delegation
	steps []*entry
}

// A detour stands in for an error where a reply speaks of a child that its signed parent delegates
// by DELEG or IDELEG. Only the servers named there are believed about an unsigned child.
type detour struct{ to *delegation }

func (d detour) Error() string { return d.to.zone + " is delegated to other servers" }

func (o *outcome) takeDetour(err error) error {
	if d, ok := errors.AsType[detour](err); ok {
		*o = outcome{next: d.to}
		return nil
	}
	return err
}

// at asks the servers of d. It returns either the answer or the delegation to go on with.
func (v *visit) at(d *delegation) ([]*entry, *delegation, error) {
	if d.mechanism == observe.Forward {
		return v.throughForwarder(d)
	}
	v.side = v.newSideProbe(d)
	minimise := !v.config.NoMinimise && v.from == nil
	for shown := d.zone; ; {
		asked := v.name
		if minimise {
			shown = v.nextMinimised(shown)
			asked = shown
		}
		var out outcome
		var err error
		if asked == v.name {
			out, err = v.askWhole(d)
		} else if out, err = v.askMinimised(d, asked); err != nil && !fault.IsBogus(err) && fault.Of(err).Reach == fault.Reply {
			// Many servers refuse, drop or deny a name that only has names below it.
			minimise, err = false, nil
		}
		if err == nil {
			out, err = v.side.amend(out, !minimise || asked == v.name)
		}
		if err != nil || out.next != nil || out.steps != nil {
			return out.steps, out.next, err
		}
	}
}

// nextMinimised returns the name to send after shown: more labels of it as the steps add up, and
// none that are known to make no cut.
func (v *visit) nextMinimised(shown string) string {
	total := dnsname.Labels(v.name)
	for shown != v.name {
		have, add := dnsname.Labels(shown), 1
		if v.minimised >= minimisedOneLabel {
			add = max(1, (total-have)/max(1, maxMinimised-v.minimised))
		}
		v.minimised++
		if shown = dnsname.Suffix(v.name, have+add); shown == v.name || !v.knows(notACut, shown) {
			break
		}
	}
	return shown
}

// askMinimised looks only for a referral. Whatever else the reply says is not used, so not validated.
func (v *visit) askMinimised(d *delegation, name string) (out outcome, err error) {
	isDenied := false
	err = v.ask(d, question{name: name, qtype: dns.TypeA, tries: 1, side: v.side}, func(r received) (err error) {
		if child := r.Referral(d.zone, name, v.config.Dialect); child != "" {
			out.next, err = v.refer(d, r, child)
			return out.takeDetour(err)
		}
		steps := r.Steps(name, dns.TypeA, false)
		if len(steps) == 0 {
			return errLame
		}
		// Everything below a DNAME is redirected, so only the whole name can be answered.
		if isDenied = steps[0].Kind == scrub.NoName || steps[0].Synthesised != nil; !isDenied && steps[0].Sets != nil {
			ttl := min(steps[0].Sets[0].TTL, maxNegativeTTL)
			v.learn(notACut, name, ttl)
			if r.Authority.Find(name, dns.TypeSOA) != nil || r.Authority.Find(name, dns.TypeNS) != nil {
				v.learn(isApex, name, ttl)
			}
		}
		return nil
	})
	if isDenied {
		return out, errLame
	}
	return out, err
}

func (v *visit) askWhole(d *delegation) (out outcome, err error) {
	q := question{name: v.name, qtype: v.qtype, tries: maxTries, probe: v.probe, optional: v.optional, followsReply: d == v.from, side: v.side}
	err = v.ask(d, q, func(r received) (err error) {
		out, err = v.interpret(d, r)
		return out.takeDetour(err)
	})
	return out, err
}

// interpret turns a reply to the whole name into the next delegation or into validated entries.
func (v *visit) interpret(d *delegation, r received) (out outcome, err error) {
	zone := d.zone
	if d.mechanism == observe.Forward {
		zone = dnsname.Parent(zone)
	}
	if child := r.Referral(zone, v.name, v.config.Dialect); child != "" && !(d.mechanism == observe.Forward && r.isRecursiveNoData(child)) {
		if child == v.name && v.qtype == dns.TypeDS {
			return v.dsFromReferral(d, r)
		}
		if out.next, err = v.refer(d, r, child); err == nil && v.probe && dnsname.Within(child, deleg.Root(v.zoneOf(d, child))) {
			// A delegated _deleg holds no valid delegations (ideleg, "Test _deleg label presence").
			ttl := uint32(max(0, out.next.expires.Sub(v.config.Now()).Seconds()))
			return outcome{steps: []*entry{{name: v.name, kind: scrub.NoName, ttl: ttl, referred: true}}}, nil
		}
		return out, err
	}
	steps := r.Steps(v.name, v.qtype, d.mechanism == observe.Forward && r.RecursionAvailable)
	if len(steps) == 0 {
		return out, errLame
	}
	for i, step := range steps {
		// A server may know less about an alias's target than the zone that is delegated to hold it.
		if i > 0 && !v.isHeldBy(d, step.Name) {
			break
		}
		e, next, err := v.accept(d, r, step)
		if i == 0 && (err != nil || next != nil) || fault.EndsQuery(err) {
			return outcome{next: next}, err
		}
		if e == nil {
			break
		}
		out.steps = append(out.steps, e)
	}
	return out, nil
}

func (v *visit) isHeldBy(d *delegation, name string) bool {
	name = v.holder(name, v.qtype)
	if v.config.IDELEG == IDELEGParallel && d.mechanism != observe.Forward && !v.knows(lacksDelegLabel, d.zone) {
		return false // it may lie below a cut that has no NS
	}
	known := cmp.Or(v.known(name), d)
	return dnsname.Within(name, d.zone) && dnsname.Within(d.zone, known.zone)
}

// accept validates one step. A forwarder's denial may instead lead to a cut that it cannot see.
func (v *visit) accept(d *delegation, r received, step scrub.Step) (*entry, *delegation, error) {
	e, err := v.validateStep(d, r, step, v.qtype)
	if d.mechanism != observe.Forward || !step.Kind.IsNegative() || v.from != nil || err != nil && fault.Of(err).Reach != fault.Reply {
		return e, nil, err
	}
	next, errSearch := v.searchThrough(d, r, step, e)
	if next != nil || errSearch != nil {
		return nil, next, errSearch
	}
	return e, nil, err
}

// dsFromReferral copes with a parent that refers a query for DS to the child, who cannot answer it.
func (v *visit) dsFromReferral(d *delegation, r received) (outcome, error) {
	step := scrub.Step{Name: v.name, Kind: scrub.NoData}
	if set := r.Authority.Find(v.name, dns.TypeDS); set != nil {
		step.Kind, step.Sets = scrub.Data, scrub.Section{set}
	}
	e, err := v.validateStep(d, r, step, dns.TypeDS)
	return outcome{steps: []*entry{e}}, err
}
