package delegresolve

import (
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
			return unseenCut{point: point}, nil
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

// A sideProbe is what `ideleg parallel` sends beside the queries to one zone (ideleg, "Reduced
// latency"). A nil sideProbe does nothing.
type sideProbe struct {
	task
	cut  *delegation
	name string
	// isLazy is for servers that put IDELEG data in referrals: they need no probe unless they deny the name.
	isLazy  bool
	results []func() (bool, error)
}

func (v *visit) newSideProbe(d *delegation) *sideProbe {
	name := v.holder(v.name, v.qtype)
	if v.config.IDELEG != IDELEGParallel || v.from != nil || !dnsname.Below(name, d.zone) || dnsname.Within(name, deleg.Root(d.zone)) ||
		v.knows(lacksDelegLabel, d.zone) {
		return nil
	}
	return &sideProbe{task: v.task, cut: d, name: name, isLazy: v.knows(zoneSendsIDELEG, d.zone)}
}

func (p *sideProbe) isSigned() bool { return p.validates() && p.cut.trust.isSecure() }

// start is called as the first query goes out, when a server's address is known. The results are
// left where probePoint will find them.
func (p *sideProbe) start() {
	if p == nil || p.isLazy || p.results != nil {
		return
	}
	zone := p.cut.zone
	point, fits := deleg.Point(dnsname.Toward(p.name, zone), zone)
	if !fits || p.knows(failsProbes, zone) {
		return
	}
	p.results = append(p.results, beside(p.task, func() (bool, error) {
		_, err := p.sendProbe(p.cut, zone, point, p.pointType)
		return false, err
	}))
	if !p.isSigned() && !p.knows(hasDelegLabel, zone) {
		p.results = append(p.results, beside(p.task, func() (bool, error) { return p.testPresence(p.cut, zone) }))
	}
}

func (p *sideProbe) wait() {
	for i := 0; p != nil && i < len(p.results); i++ {
		_, _ = p.results[i]()
	}
}

// amend puts a cut that has no NS in place of an outcome.
func (p *sideProbe) amend(out outcome, isDeniedOrWhole bool) (outcome, error) {
	isDenied := out.next == nil && isDeniedOrWhole && (out.steps == nil || out.steps[0].kind.IsNegative())
	if p == nil || p.isLazy && !isDenied {
		return out, nil
	}
	name := p.name
	if out.next != nil { // the referral has settled its own name, and all below it
		name = dnsname.Parent(out.next.zone)
	}
	if !dnsname.Below(name, p.cut.zone) {
		return out, nil
	}
	p.wait()
	cut, err := p.seekPoint(p.cut, p.cut.zone, name, p.isSigned())
	var next *delegation
	if err == nil {
		next, err = p.delegate(p.cut, p.cut.zone, cut)
	}
	if next != nil || err != nil {
		return outcome{next: next}, err
	}
	return out, nil
}
