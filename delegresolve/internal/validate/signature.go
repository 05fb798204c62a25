// Package validate checks signatures and denials (RFC 4035 §5, RFC 5155 §8, RFC 6840, delext §6).
// It does no lookups.
package validate

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/fault"
	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/scrub"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
)

// A Budget is asked before each costly operation.
type Budget interface {
	SpendSignature() error
	SpendHash() error
	// TooManySignatures makes the error for an RRset that has used up its own share.
	TooManySignatures() error
}

// A Validator checks the data of one zone.
type Validator struct {
	Zone    string
	Keys    []*dnssec.Key
	Dialect deleg.Dialect
	Now     time.Time
	Budget  Budget

	SignaturesPerRRset, KeysPerTag, Iterations int
}

// A Signature is the one that verified.
type Signature struct {
	Key *dnssec.Key
	TTL uint32 // as capped by RFC 4035 §5.3.3
	// Encloser is the parent of the wildcard that the RRset was made from, or "".
	Encloser string
}

// RRset succeeds if any signature does (RFC 6840 §5.4).
func (v *Validator) RRset(set *scrub.RRset) (Signature, error) {
	rdatas := make([][]byte, len(set.Records))
	for i, rr := range set.Records {
		var err error
		if rdatas[i], err = deleg.RDATA(rr); err != nil {
			return Signature{}, v.fail(dns.ExtendedErrorCodeDNSBogus, set, "is malformed")
		}
	}
	code, problem, checks := dns.ExtendedErrorCodeRRSIGsMissing, "has no signature", 0
	for _, sig := range set.Signatures {
		keys := v.keysFor(sig)
		switch labels := int(sig.Labels); {
		case len(keys) == 0:
			if code == dns.ExtendedErrorCodeRRSIGsMissing {
				code, problem = dns.ExtendedErrorCodeDNSKEYMissing, "is not signed by any trusted key of "+v.Zone
			}
			continue
		case labels > dnsname.Labels(set.Name) || labels < dnsname.Labels(v.Zone) || !dnsname.Within(set.Name, v.Zone):
			code, problem = dns.ExtendedErrorCodeDNSBogus, "has a signature with a wrong label count"
			continue
		case dnssec.Until(sig.Expiration, v.Now) < 0:
			code, problem = dns.ExtendedErrorCodeSignatureExpired, "has a signature that expired at "+dns.TimeToString(sig.Expiration)
			continue
		case dnssec.Until(sig.Inception, v.Now) > 0:
			code, problem = dns.ExtendedErrorCodeSignatureNotYetValid, "has a signature that is not valid until "+dns.TimeToString(sig.Inception)
			continue
		}
		for _, key := range keys {
			if checks++; checks > v.SignaturesPerRRset {
				return Signature{}, fault.In(v.Budget.TooManySignatures(), "%s %s", set.Name, v.Dialect.TypeName(set.Type))
			}
			if err := v.Budget.SpendSignature(); err != nil {
				return Signature{}, err
			}
			if key.Verify(sig, set.Name, rdatas) {
				return v.accept(set, sig, key), nil
			}
		}
		code, problem = dns.ExtendedErrorCodeDNSBogus, "has a signature that does not verify"
	}
	return Signature{}, v.fail(code, set, problem)
}

func (v *Validator) fail(code uint16, set *scrub.RRset, problem string) error {
	return fault.New(code, "%s %s %s", set.Name, v.Dialect.TypeName(set.Type), problem)
}

func (v *Validator) keysFor(sig *dns.RRSIG) []*dnssec.Key {
	var keys []*dnssec.Key
	for _, key := range v.Keys {
		if key.MayHaveMade(sig) && len(keys) < v.KeysPerTag {
			keys = append(keys, key)
		}
	}
	return keys
}

func (v *Validator) accept(set *scrub.RRset, sig *dns.RRSIG, key *dnssec.Key) Signature {
	left := uint32(dnssec.Until(sig.Expiration, v.Now) / time.Second)
	accepted := Signature{Key: key, TTL: min(set.TTL, scrub.TTL(sig), sig.OrigTtl, left)}
	if sig.Labels < dnssec.SignedLabels(set.Name) {
		accepted.Encloser = dnsname.Suffix(set.Name, int(sig.Labels))
	}
	return accepted
}

// Literal is RRset for records that a wildcard must not have made (delext §5.2, RFC 4592 §4).
func (v *Validator) Literal(set *scrub.RRset) (Signature, error) {
	sig, err := v.RRset(set)
	if err == nil && sig.Encloser != "" {
		return Signature{}, v.fail(dns.ExtendedErrorCodeDNSBogus, set, "was made from a wildcard")
	}
	return sig, err
}

// maxKeys bounds the keys read from one RRset, and the digests that are compared with them.
const maxKeys = 64

// Keys returns the keys of a DNSKEY RRset that can verify, less revoked ones (RFC 5011 §2.1).
func Keys(records []dns.RR) []*dnssec.Key {
	var keys []*dnssec.Key
	for _, rr := range records {
		if record, ok := rr.(*dns.DNSKEY); ok && record.Flags&dns.REVOKE == 0 && len(keys) < maxKeys {
			if key, err := dnssec.NewKey(record); err == nil {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

// Usable returns the DS records that can be followed. SHA-1 gives way to a better digest (RFC 4509 §3).
func Usable(set []*dns.DS) []*dns.DS {
	usable := slices.DeleteFunc(slices.Clone(set), func(ds *dns.DS) bool { return !dnssec.SupportsDS(ds) })
	if slices.ContainsFunc(usable, func(ds *dns.DS) bool { return ds.DigestType != dns.SHA1 }) {
		usable = slices.DeleteFunc(usable, func(ds *dns.DS) bool { return ds.DigestType == dns.SHA1 })
	}
	return usable[:min(len(usable), maxKeys)]
}

// Apex checks a zone's DNSKEY RRset with those of its keys that digests vouch for (RFC 4035 §5.2).
func (v Validator) Apex(set *scrub.RRset, digests []*dns.DS) (Signature, error) {
	code, problem := dns.ExtendedErrorCodeDNSKEYMissing, "has no key that matches its DS or trust anchor"
	v.Keys = nil
	for _, key := range Keys(set.Records) {
		switch {
		case !slices.ContainsFunc(digests, key.Matches):
		case key.Flags&dns.ZONE == 0:
			code, problem = dns.ExtendedErrorCodeNoZoneKeyBitSet, "matches its DS only with a key that lacks the zone flag"
		default:
			v.Keys = append(v.Keys, key)
		}
	}
	if v.Keys == nil {
		return Signature{}, v.fail(code, set, problem)
	}
	return v.Literal(set)
}
