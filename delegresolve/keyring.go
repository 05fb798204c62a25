package delegresolve

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/validate"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// A keyring is the keys that may sign a zone. It has no validator if the zone is insecure.
type keyring struct {
	*validate.Validator
	zone      string
	ds        []*dns.DS // of the chosen level
	viaKeyRef bool
}

func (k keyring) isSecure() bool { return k.Validator != nil }

// hasADT follows delext §6.2.
func (k keyring) hasADT() bool {
	return slices.ContainsFunc(k.Keys, func(key *dnssec.Key) bool { return key.Flags&deleg.FlagADT != 0 })
}

// isForeign reports whether the zone's trust rests on a dnskeyref alone.
func (k keyring) isForeign() bool { return k.viaKeyRef || k.ds == nil }

func (k keyring) proof(authority scrub.Section) *validate.Proof {
	if !k.isSecure() {
		return nil
	}
	return k.Proof(authority)
}

// keyringAt returns the keys for the zone that holds name; the arguments are those of trustAt.
func (t task) keyringAt(d *delegation, name string, signatures []*dns.RRSIG) (keyring, error) {
	tr, err := t.trustAt(d, name, signatures)
	if err != nil {
		return keyring{}, err
	}
	ring, err := t.entryKeys(tr)
	if err != nil || ring.ds == nil {
		return ring, err
	}
	own, err := t.apexKeys(d, ring)
	if err != nil && (ring.Keys == nil || fault.EndsQuery(err)) { // else another signer's keys may do
		return ring, fault.Validating(fault.Settled(err))
	}
	ring.Keys = append(slices.Clip(own), ring.Keys...)
	return ring, nil
}

// entryKeys picks the best level that has a supported algorithm, and fetches the keys that it refers
// to (ideleg-dnssec §3). A reference that cannot be resolved is an error, not a reason to settle for less.
func (t task) entryKeys(tr trust) (keyring, error) {
	ring := keyring{zone: tr.zone, viaKeyRef: tr.viaKeyRef}
	for _, level := range tr.levels {
		var keys []*dnssec.Key
		var failure error
		for _, ref := range level.refs {
			found, err := t.referencedKeys(ref)
			if fault.EndsQuery(err) {
				return ring, err
			}
			if keys = append(keys, found...); err != nil {
				failure = fault.In(fault.Validating(fault.Settled(err)), "dnskeyref %s of %s", ref, tr.zone)
			}
		}
		if len(level.ds) > 0 {
			ring.ds = level.ds
		}
		if ring.ds != nil || keys != nil {
			ring.Validator = t.newValidator(tr.zone, keys)
			break
		}
		if failure != nil {
			return ring, failure
		}
	}
	return ring, nil
}

// referencedKeys ignores an RRset that is not secure by DS and ds alone.
func (t task) referencedKeys(name string) ([]*dnssec.Key, error) {
	chain, err := t.follow(request{name: name, qtype: dns.TypeDNSKEY})
	if err != nil || slices.ContainsFunc(chain, func(e *entry) bool { return e.security != observe.Secure || e.viaKeyRef }) {
		return nil, err
	}
	keys := last(chain).keys
	if len(chain) > 1 { // behind an alias, a signature may give either name
		for _, key := range last(chain).keys {
			renamed := *key
			renamed.Owner = name
			keys = append(slices.Clip(keys), &renamed)
		}
	}
	return keys, nil
}

// apexKeys returns the zone keys in the validated DNSKEY RRset at the apex.
func (t task) apexKeys(d *delegation, ring keyring) ([]*dnssec.Key, error) {
	q := request{name: ring.zone, qtype: dns.TypeDNSKEY, from: d}
	isVouchedFor := func(key *dnssec.Key) bool {
		return slices.ContainsFunc(ring.ds, func(ds *dns.DS) bool { return ds.KeyTag == key.Tag && ds.Algorithm == key.Algorithm })
	}
	// What is cached may date from before the parent changed its DS.
	if e := t.cache.answer(t.key(q.name, q.qtype), t.config.Now()); e != nil {
		q.renew = !slices.ContainsFunc(e.keys, isVouchedFor) && ring.Keys == nil
	}
	steps, err := t.lookup(q)
	if err != nil {
		return nil, err
	}
	keys := steps[0].keys
	if lacksFlag := func(key *dnssec.Key) bool { return key.Flags&dns.ZONE == 0 }; slices.ContainsFunc(keys, lacksFlag) {
		keys = slices.DeleteFunc(slices.Clone(keys), lacksFlag)
	}
	return keys, nil
}

func (t task) newValidator(zone string, keys []*dnssec.Key) *validate.Validator {
	now := t.config.ValidateAt
	if now.IsZero() {
		now = t.config.Now()
	}
	return &validate.Validator{
		Zone: zone, Keys: keys, Dialect: t.config.Dialect, Now: now, Budget: t,
		SignaturesPerRRset: t.limits[limitRRsetSignatures], KeysPerTag: t.limits[limitKeysPerTag], Iterations: t.limits[limitIterations],
	}
}
