package delegresolve

import (
	"cmp"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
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
		hasKeys = hasKeys || s.HasKeys()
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
