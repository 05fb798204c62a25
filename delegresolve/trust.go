package delegresolve

import (
	"cmp"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/validate"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// trust is what an anchor or a parent vouches for in a zone. With no levels, the zone is insecure.
type trust struct {
	zone      string
	levels    []keyLevel // best priority first
	viaKeyRef bool       // a zone above it is signed by a dnskeyref key
}

// A keyLevel is the ds and dnskeyref parameters of one priority, or a DS RRset.
type keyLevel struct {
	ds   []*dns.DS
	refs []string
}

// maxKeyRefs bounds the DNSKEY RRsets that one delegation can name.
const maxKeyRefs = 8

func (tr trust) isSecure() bool { return len(tr.levels) > 0 }

func (t task) securityOf(tr trust) observe.Security {
	switch {
	case !t.validates():
		return observe.Unchecked
	case tr.isSecure():
		return observe.Secure
	}
	return observe.Insecure
}

func trustFromDS(zone string, set []*dns.DS) trust {
	if usable := validate.Usable(set); len(usable) > 0 {
		return trust{zone: zone, levels: []keyLevel{{ds: usable}}}
	}
	return trust{zone: zone}
}

func trustFromRecords(zone string, records []dns.RR) trust {
	var set []*dns.DS
	for _, rr := range records {
		if ds, ok := rr.(*dns.DS); ok {
			set = append(set, ds)
		}
	}
	return trustFromDS(zone, set)
}

// trustFromEntry reads the answer to a query for DS, and reports whether that name is, or may be, a cut.
func trustFromEntry(e *entry) (trust, bool) {
	if e.security != observe.Secure {
		return trust{zone: e.name}, true
	}
	tr := trustFromRecords(e.name, e.records(dns.TypeDS))
	tr.viaKeyRef = e.viaKeyRef
	return tr, e.kind == scrub.Data || e.denial.IsCut
}

// trustFromPoint reports false if the records have no ds or dnskeyref, so that DS rules.
func (r *reader) trustFromPoint(point serviceSet, child string) (tr trust, hasKeys bool) {
	tr.zone = child
	if !point.topLevel {
		return tr, false
	}
	services := slices.DeleteFunc(r.services(point.records), deleg.Service.IsLegacy)
	slices.SortStableFunc(services, func(a, b deleg.Service) int { return cmp.Compare(a.Priority, b.Priority) })
	var level keyLevel
	refs := 0
	for i, s := range services {
		hasKeys = hasKeys || s.DS() != nil || s.KeyRefs() != nil
		level.ds = append(level.ds, s.DS()...)
		for _, ref := range s.KeyRefs() {
			if ref = dnsname.Lower(ref); refs < maxKeyRefs && !slices.Contains(level.refs, ref) {
				level.refs, refs = append(level.refs, ref), refs+1
			}
		}
		if i+1 < len(services) && services[i+1].Priority == s.Priority {
			continue
		}
		if level.ds = validate.Usable(level.ds); len(level.ds)+len(level.refs) > 0 {
			tr.levels = append(tr.levels, level)
		}
		if len(level.ds) > 0 { // no later level can be the best supported one
			break
		}
		level = keyLevel{}
	}
	return tr, hasKeys
}

// anchorFor returns the closest anchor or insecure zone at or above name.
func (r *Resolver) anchorFor(name string) trust {
	for ; ; name = dnsname.Parent(name) {
		if anchor, ok := r.anchors[name]; ok {
			return anchor
		}
		if name == "." {
			return trust{zone: "."}
		}
	}
}

// trustAt returns the trust in the zone that holds name, whose data d's servers gave with these
// signatures. That is d's own, unless the servers also hold zones below it, as a forwarder does:
// then the cuts on the way are found by asking for DS.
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
	for _, sig := range signatures {
		if signer := dnsname.Lower(sig.SignerName); dnsname.Below(signer, tr.zone) && dnsname.Within(name, signer) {
			if below, found, err := t.hiddenCut(d, signer); err != nil || found == isCut {
				return below, err
			}
			break
		}
	}
	for step := tr.zone; step != name && tr.isSecure() && !tr.mayBeSigner(signatures); {
		step = dnsname.Toward(name, step)
		below, found, err := t.hiddenCut(d, step)
		if err != nil || found == isNothing {
			return tr, err
		}
		if found == isCut {
			tr = below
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

// nameKind is what a parent zone says of a name.
type nameKind uint8

const (
	isNothing nameKind = iota
	isOrdinary
	isCut
)

// hiddenCut asks whether name is a cut that no referral showed, and for the trust in it.
func (t task) hiddenCut(d *delegation, name string) (trust, nameKind, error) {
	steps, err := t.lookup(request{name: name, qtype: dns.TypeDS, from: d})
	if err != nil {
		f := fault.In(err, "DS of %s", name)
		if f.Reach == fault.Lookup && !fault.IsBogus(f) {
			f.Reach = fault.Reply // another server's reply may be signed, and need no search
		}
		return trust{}, isNothing, f
	}
	e := steps[0]
	tr, hasCut := trustFromEntry(e)
	kind := isOrdinary
	switch {
	case hasCut:
		kind = isCut
	case e.kind == scrub.NoName || e.denial.NoName:
		kind = isNothing
	}
	// Through a forwarder, only a missing DS is worth a further query.
	if t.config.IDELEG == IDELEGOff || e.signedIn == "" || kind == isOrdinary || d.mechanism == observe.Forward && e.kind == scrub.Data ||
		!dnsname.Below(name, e.signedIn) || dnsname.Within(name, deleg.Root(e.signedIn)) || e.denial.HasDELEG {
		return tr, kind, nil
	}
	point, err := t.probePoint(d, e.signedIn, name, true)
	if err != nil {
		return tr, kind, err
	}
	reader := t.newReader(name)
	if own, hasKeys := reader.trustFromPoint(point, name); hasKeys {
		own.viaKeyRef = e.viaKeyRef
		return own, isCut, nil
	}
	if point.records != nil && !slices.ContainsFunc(reader.services(point.records), deleg.Service.IsLegacy) {
		kind = isCut
	}
	return tr, kind, nil
}
