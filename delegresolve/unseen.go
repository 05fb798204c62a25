package delegresolve

import (
	"sync"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// maxUnseenLabels bounds how far below a zone's apex a cut is sought that no referral points to.
const maxUnseenLabels = 4

// An unseenCut is an IDELEG delegation that was found by its delegation point alone.
type unseenCut struct {
	child string // "" if there is none
	point serviceSet
}

// seekPoint adds labels of name below zone's _deleg for as long as those exist without IDELEG records.
func (t task) seekPoint(d *delegation, zone, name string, isSigned bool) (unseenCut, error) {
	if dnsname.Within(name, deleg.Root(zone)) {
		return unseenCut{}, nil
	}
	for child, labels := zone, 0; dnsname.Below(name, child) && labels < maxUnseenLabels; labels++ {
		child = dnsname.Toward(name, child)
		point, err := t.probePoint(d, zone, child, isSigned)
		if err != nil || point.records != nil {
			return unseenCut{child, point}, err
		}
		if !point.mayContinue {
			break
		}
	}
	return unseenCut{}, nil
}

// delegate returns nil if the point leaves the child to NS.
func (t task) delegate(d *delegation, zone string, cut unseenCut) (*delegation, error) {
	if cut.child == "" {
		return nil, nil
	}
	parent, err := t.keyringAt(d, zone, nil)
	if err != nil {
		return nil, err
	}
	c := t.newCutting(d, parent, cut.child)
	if !c.useIDELEG(cut.point) {
		return nil, nil
	}
	if err := c.findTrust(cut.point, nil, nil); err != nil {
		return nil, err
	}
	return c.finish(), nil
}

// lookBeside starts the probe that `ideleg parallel` sends beside a query (ideleg, "Reduced
// latency"). The function that it returns, if any, puts a cut that has no NS in place of an outcome.
func (v *visit) lookBeside(d *delegation) func(out outcome, isDeniedOrWhole bool) (outcome, error) {
	v.parallelProbe = nil
	name := v.holder(v.name, v.qtype)
	if v.config.IDELEG != IDELEGParallel || v.from != nil || !dnsname.Below(name, d.zone) || v.knows(lacksDelegLabel, d.zone) {
		return nil
	}
	t := v.task
	seek := sync.OnceValues(func() (unseenCut, error) { return t.seekPoint(d, d.zone, name, t.validates() && d.trust.isSecure()) })
	// Servers that put IDELEG data in referrals need no probe unless they deny the name.
	isLazy := v.knows(zoneSendsIDELEG, d.zone)
	if !isLazy {
		seek = beside(t, seek)
		v.parallelProbe = seek
	}
	return func(out outcome, isDeniedOrWhole bool) (outcome, error) {
		isDenied := out.next == nil && isDeniedOrWhole && (out.steps == nil || out.steps[0].kind.IsNegative())
		if isLazy && !isDenied || out.next != nil && dnsname.Parent(out.next.zone) == d.zone {
			return out, nil
		}
		cut, err := seek()
		if out.next != nil && (cut.child == "" || dnsname.Within(cut.child, out.next.zone)) {
			return out, nil
		}
		var next *delegation
		if err == nil {
			next, err = t.delegate(d, d.zone, cut)
		}
		if next != nil || err != nil {
			return outcome{next: next}, err
		}
		return out, nil
	}
}
