package delegresolve

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// trustAt returns the trust in the zone that holds name, whose data d's servers gave with these
// signatures. That is d's own, unless the servers also hold zones below it, as a forwarder does:
// then the cuts on the way, which no referral showed, are found by asking for DS.
func (t task) trustAt(d *delegation, name string, signatures []*dns.RRSIG) (trust, error) {
	if !t.validates() {
		return trust{zone: d.zone}, nil
	}
	tr := d.trust
	if anchor := t.anchorFor(name); dnsname.Below(anchor.zone, tr.zone) || d.mechanism == observe.Forward {
		tr = anchor
	}
	if !tr.isSecure() || !dnsname.Below(name, tr.zone) || tr.mayBeSigner(signatures) {
		return tr, nil
	}
	// The signer's name is a short cut. Anyone can claim one, so it counts only if it leads to keys.
	for _, sig := range signatures {
		if signer := dnsname.Lower(sig.SignerName); dnsname.Below(signer, tr.zone) && dnsname.Within(name, signer) {
			e, err := t.lookUpDS(d, signer)
			if err != nil {
				return tr, err
			}
			if e.kind == scrub.Data && e.security == observe.Secure {
				return t.hiddenCut(d, e, signer)
			}
			break
		}
	}
	for step := tr.zone; step != name && tr.isSecure() && !tr.mayBeSigner(signatures); {
		step = dnsname.Toward(name, step)
		e, err := t.lookUpDS(d, step)
		if err != nil {
			return tr, err
		}
		if e.signedIn != "" && e.signedIn != tr.zone {
			return tr, fault.Bogus("%s speaks for the DS of %s, which lies in %s", e.signedIn, step, tr.zone)
		}
		switch below, err := t.hiddenCut(d, e, name); {
		case err != nil:
			return tr, err
		case below.zone != "":
			tr, step = below, below.zone
		case e.kind == scrub.NoName || e.denial.NoName:
			return tr, nil
		}
	}
	return tr, nil
}

func (tr trust) mayBeSigner(signatures []*dns.RRSIG) bool {
	return slices.ContainsFunc(signatures, func(sig *dns.RRSIG) bool {
		signer := dnsname.Lower(sig.SignerName)
		return signer == tr.zone || slices.ContainsFunc(tr.levels, func(l keyLevel) bool { return slices.Contains(l.refs, signer) })
	})
}

func (t task) lookUpDS(d *delegation, name string) (*entry, error) {
	steps, err := t.lookup(request{name: name, qtype: dns.TypeDS, from: d})
	if err != nil {
		f := fault.In(fault.Validating(err), "DS of %s", name)
		if f.Reach == fault.Lookup {
			f.Reach = fault.Reply // another server's reply may be signed, and need no search
		}
		return nil, f
	}
	return steps[0], nil
}

// hiddenCut reads the answer to a query for DS on the way to name. It returns the trust in the cut
// that this shows, or the zero trust if there is none.
func (t task) hiddenCut(d *delegation, ds *entry, name string) (trust, error) {
	tr, isCut := trustFromEntry(ds)
	if !isCut {
		tr = trust{}
	}
	isForwarder, zone := d.mechanism == observe.Forward, ds.signedIn
	isAbsent := ds.kind == scrub.NoName || ds.denial.NoName
	switch {
	case ds.denial.HasDELEG && !isForwarder:
		return tr, t.detourByDELEG(d, zone, ds.name)
	case ds.denial.HasDELEG, t.config.IDELEG == IDELEGOff, zone == "", !isCut && !isAbsent, !dnsname.Below(ds.name, zone):
		return tr, nil
	case isForwarder && ds.kind == scrub.Data: // only a denial is worth a further query there
		return tr, nil
	}
	cut, err := unseenCut{child: ds.name}, error(nil)
	if isAbsent || ds.denial.Insecure { // the parent's chain may not show a cut here, or further down
		cut, err = t.seekPoint(d, zone, name, true)
	} else if !dnsname.Within(ds.name, deleg.Root(zone)) {
		cut.point, err = t.probePoint(d, zone, ds.name, true)
	}
	if err != nil || !t.isDelegation(cut.point) || !dnsname.Within(cut.child, ds.name) {
		return tr, err
	}
	if own, hasKeys := t.newReader(cut.child).trustFromPoint(cut.point, cut.child); hasKeys || !isCut {
		tr, tr.viaKeyRef = own, ds.viaKeyRef
	}
	if tr.isSecure() || isForwarder {
		return tr, nil
	}
	next, err := t.delegate(d, zone, cut)
	if next != nil {
		err = detour{next}
	}
	return tr, err
}

// isDelegation reports whether the point says more than "use NS".
func (t task) isDelegation(point serviceSet) bool {
	return point.records != nil && !slices.ContainsFunc(t.newReader("").services(point.records), deleg.Service.IsLegacy)
}

func (t task) detourByDELEG(d *delegation, zone, child string) error {
	qtype := t.config.Dialect.DELEG()
	steps, err := t.lookup(request{name: child, qtype: qtype, from: d})
	if err != nil {
		return fault.Hiding(observe.DELEG, err)
	}
	if records := steps[0].records(qtype); len(records) > 0 {
		next, err := t.delegateByDELEG(d, zone, steps[0], records)
		if err == nil {
			err = detour{next}
		}
		return err
	}
	parent, err := t.keyringAt(d, zone, nil)
	if err == nil && parent.isSecure() && parent.hasADT() {
		err = fault.Hiding(observe.DELEG, fault.Bogus("%s has DELEG records, but its parent's server withholds them", child))
	}
	return err
}
