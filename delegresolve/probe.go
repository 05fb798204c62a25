package delegresolve

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// retryProbesAfter is in seconds: how long a zone that failed a _deleg query is left alone, and how
// long the NS that was used instead is kept.
const retryProbesAfter = 60

func (t task) learnPresence(zone string, isPresent bool, ttl uint32) {
	yes, no := hasDelegLabel, lacksDelegLabel
	if !isPresent {
		yes, no = no, yes
	}
	t.learn(yes, zone, ttl)
	if t.knows(no, zone) {
		t.cache.facts.Invalidate(fact{no, zone, t.unchecked})
	}
}

func (t task) sendProbe(d *delegation, zone, name string, qtype uint16) ([]*entry, error) {
	optional := t.config.IDELEG != IDELEGStrict && !t.knows(hasDelegLabel, zone)
	return t.lookup(request{name: name, qtype: qtype, from: d, probe: true, optional: optional})
}

// testPresence follows ideleg, "Test _deleg label presence".
func (t task) testPresence(d *delegation, zone string) (bool, error) {
	qtype := dns.TypeNS
	if t.config.IDELEGAsSVCB {
		qtype = dns.TypeA
	}
	steps, err := t.sendProbe(d, zone, deleg.Root(zone), qtype)
	if err != nil {
		return false, err
	}
	return t.notePresence(zone, steps[0]), nil
}

// notePresence reads the answer for _deleg itself. An alias or an address there is a wildcard's,
// and NS means that the name is delegated.
func (t task) notePresence(zone string, e *entry) bool {
	isPresent := e.kind == scrub.NoData && !e.denial.NoName && e.denial.Encloser != zone || len(e.records(t.pointType)) > 0
	t.learnPresence(zone, isPresent, cmp.Or(e.ttl, retryProbesAfter))
	return isPresent
}

// firstProbeWait bounds the wait for another lookup's probe, which may itself wait for this lookup.
const firstProbeWait = 500 * time.Millisecond

// probePoint asks d's servers for the IDELEG records by which zone delegates child. While it is not
// known whether the zone has _deleg, one lookup goes first, since its answer may spare all the others.
func (t task) probePoint(d *delegation, zone, child string, isSigned bool) (found serviceSet, err error) {
	if t.knows(hasDelegLabel, zone) || t.knows(lacksDelegLabel, zone) || t.knows(failsProbes, zone) {
		return t.askForPoint(d, zone, child, isSigned)
	}
	ctx, cancel := context.WithTimeout(t.ctx, firstProbeWait)
	defer cancel()
	wentFirst := false
	found, err = t.firstProbes.Do(ctx, fact{hasDelegLabel, zone, t.unchecked}, func() (serviceSet, error) {
		wentFirst = true
		return t.askForPoint(d, zone, child, isSigned)
	})
	if wentFirst {
		return found, err
	}
	return t.askForPoint(d, zone, child, isSigned)
}

func (t task) askForPoint(d *delegation, zone, child string, isSigned bool) (found serviceSet, err error) {
	point, fits := deleg.Point(child, zone)
	wasPresent := t.knows(hasDelegLabel, zone)
	if !fits || t.knows(lacksDelegLabel, zone) {
		return found, nil
	}
	if !wasPresent && t.knows(failsProbes, zone) {
		return guessedNone(), nil
	}
	isPresent := sync.OnceValues(func() (bool, error) { return t.testPresence(d, zone) })
	if wasPresent {
		isPresent = func() (bool, error) { return true, nil }
	} else if !isSigned {
		isPresent = beside(t, isPresent)
		defer func() { _, _ = isPresent() }() // for the next referral's sake
	}
	chain, err := t.sendProbe(d, zone, point, t.pointType)
	if err != nil {
		if present, _ := isPresent(); present && (isSigned || !t.isWildcardOnly(d, zone)) {
			return found, fault.In(fault.Settled(err), "%s has _deleg, but the query for %s failed", zone, point)
		}
		return t.withoutIDELEG(d, zone, point, err)
	}
	switch first := chain[0]; {
	case first.kind == scrub.Data:
		t.learnPresence(zone, true, first.ttl)
		t.learn(hasPoints, zone, first.ttl)
	case first.denial.Encloser != "":
		t.learnPresence(zone, first.denial.Encloser != zone, first.ttl)
	case first.kind == scrub.Alias || first.referred || isSigned:
		// A CNAME here is a wildcard's if there is no _deleg, and many zones have such a wildcard.
		if present, err := isPresent(); err != nil && first.kind == scrub.Alias {
			return t.withoutIDELEG(d, zone, point, err)
		} else if !present {
			return found, nil
		}
	}
	return t.endOfPoint(child, chain)
}

// isWildcardOnly reports whether _deleg seems to exist only because every name in the zone does.
func (t task) isWildcardOnly(d *delegation, zone string) bool {
	if t.knows(hasPoints, zone) {
		return false
	}
	steps, err := t.lookup(request{name: dnsname.Join("_nosuch", zone), qtype: dns.TypeNS, from: d, probe: true, optional: true})
	if err != nil || steps[0].kind == scrub.NoName {
		return false
	}
	t.cache.facts.Invalidate(fact{hasDelegLabel, zone, t.unchecked})
	return true
}

func guessedNone() (found serviceSet) {
	found.isGuess = true
	found.limit(retryProbesAfter)
	return found
}

// withoutIDELEG goes on with NS after a failed probe, since much of the Internet answers odd queries badly.
func (t task) withoutIDELEG(d *delegation, zone, point string, err error) (serviceSet, error) {
	if t.config.IDELEG == IDELEGStrict || fault.EndsQuery(err) {
		return serviceSet{}, fault.In(fault.Settled(err), "the query for %s failed", point)
	}
	t.notice(observe.ProbeFailed, "", fault.In(err, "%s", point))
	if !fault.IsBogus(err) && !fault.Of(err).Circular && dnsname.Within(zone, d.zone) {
		t.learn(failsProbes, zone, retryProbesAfter)
	}
	return guessedNone(), nil
}
