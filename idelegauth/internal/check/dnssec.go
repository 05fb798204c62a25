package check

import (
	"encoding/hex"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// expiryWarning leaves time to act over a weekend.
const expiryWarning = 72 * time.Hour

const signAgain = "sign the zone again"

var (
	noADT        = &Rule{"no-adt", Warning, "make a key with delegctl keygen, which sets ADT, and publish it; it need not sign"}
	unsigned     = &Rule{"unsigned", Error, signAgain + ", with a signer that knows DELEG"}
	badBitmap    = &Rule{"bad-bitmap", Error, unsigned.Fix}
	brokenChain  = &Rule{"broken-chain", Error, unsigned.Fix}
	badSignature = &Rule{"bad-signature", Error, signAgain}
	expiring     = &Rule{"expiring", Warning, signAgain}
)

func (c *checker) dnssec() {
	var keys []*dnssec.Key
	hasADT := false
	for r := range c.Apex().RRset(dns.TypeDNSKEY).All() {
		if record, ok := r.RR().(*dns.DNSKEY); ok {
			hasADT = hasADT || record.Flags&deleg.FlagADT != 0
			if key, err := dnssec.NewKey(record); err == nil {
				keys = append(keys, key)
			}
		}
	}
	// A zone that only a dnskeyref key signs has no DNSKEY here to carry the flag.
	warnOfADT := !hasADT && c.Apex().RRset(dns.TypeDNSKEY).Len() > 0
	if c.MaxVerified == 0 {
		c.chain()
	}
	done, verified := 0, 0
	for n := range c.Nodes() {
		if n.IsCut() && n.Has(zone.DELEGCut) {
			c.bitmap(n)
			if set := n.RRset(c.Dialect.DELEG()); warnOfADT && set.Len() > 0 { // deleg §6.5
				c.report(noADT, set.First().Position, "%s has DELEG records, but no DNSKEY with the ADT flag, so they can be stripped unnoticed", c.Origin)
				warnOfADT = false
			}
		}
		for t := range n.Types() {
			done += n.RRset(t).Len() + n.Signatures(t).Len()
			if !n.IsAuthoritative(t) {
				continue
			}
			verified++
			c.signatures(n, t, keys, c.MaxVerified == 0 || verified <= c.MaxVerified)
			if c.Progress != nil && verified%1024 == 0 {
				c.Progress(done, c.Len())
			}
		}
	}
}

// chain wants each NSEC or NSEC3 record to point to the next, and under NSEC one at every name.
func (c *checker) chain() {
	t := dns.TypeNSEC
	if c.Apex().RRset(dns.TypeNSEC3PARAM).Len() > 0 {
		t = dns.TypeNSEC3
	}
	nodes := slices.Collect(c.Order(func(n zone.Node) bool {
		return n.RRset(t).Len() > 0 && n.IsAuthoritative(t) || t == dns.TypeNSEC && n.Has(zone.Exists) && !n.Has(zone.Occluded) && !n.IsEmpty()
	}).All())
	for i, n := range nodes {
		var next string
		var at zonefile.Position
		for r := range n.Records() {
			switch rr := r.RR().(type) {
			case *dns.NSEC:
				next = rr.NextDomain
			case *dns.NSEC3:
				next = dnsname.Join(rr.NextDomain, c.Origin)
			}
			if at.File == "" || r.Type == t {
				at = r.Position
			}
		}
		if want := nodes[(i+1)%len(nodes)].Name(); dnsname.Lower(next) != want {
			c.report(brokenChain, at, "%s needs an %s record that points to %s", n.Name(), dns.Type(t), want)
		}
	}
}

// bitmap wants an NSEC or NSEC3 at the cut that lists its delegation types (delext §6.2, §6.4).
func (c *checker) bitmap(cut zone.Node) {
	var listed []uint16
	for r := range cut.RRset(dns.TypeNSEC).All() {
		if nsec, ok := r.RR().(*dns.NSEC); ok {
			listed = nsec.TypeBitMap
		}
	}
	for r := range c.Apex().RRset(dns.TypeNSEC3PARAM).All() {
		if param, ok := r.RR().(*dns.NSEC3PARAM); ok {
			listed = append(listed, c.nsec3Types(cut.Name(), param)...)
		}
	}
	for t := range cut.Types() {
		if c.Dialect.IsDelegationType(t) && !slices.Contains(listed, t) {
			c.report(badBitmap, cut.RRset(t).First().Position, "no NSEC or NSEC3 lists %s at %s", c.Dialect.TypeName(t), cut.Name())
		}
	}
}

func (c *checker) nsec3Types(name string, param *dns.NSEC3PARAM) []uint16 {
	salt, _ := hex.DecodeString(param.Salt)
	if n, ok := c.Find(dnsname.Join(dnssec.HashName(name, salt, param.Iterations).String(), c.Origin)); ok {
		for r := range n.RRset(dns.TypeNSEC3).All() {
			if nsec3, ok := r.RR().(*dns.NSEC3); ok {
				return nsec3.TypeBitMap
			}
		}
	}
	return nil
}

// signatures wants one good signature (RFC 6840 §5.4). One by a key in another zone, or of an
// unknown algorithm, is taken on trust.
func (c *checker) signatures(n zone.Node, t uint16, keys []*dnssec.Key, verify bool) {
	set, typeName := n.RRset(t), c.Dialect.TypeName(t)
	if n.Signatures(t).Len() == 0 {
		c.report(unsigned, set.First().Position, "%s %s has no signature", n.Name(), typeName)
		return
	}
	var latest *dns.RRSIG
	var at zonefile.Position
	fault := "is malformed"
	for r := range n.Signatures(t).All() {
		sig, ok := r.RR().(*dns.RRSIG)
		if !ok {
			continue
		}
		isOwn := dnsname.Lower(sig.SignerName) == c.Origin && dnssec.SupportsAlgorithm(sig.Algorithm)
		switch {
		case dnssec.Until(sig.Inception, c.Now) > 0:
			fault = "is not valid until " + dns.TimeToString(sig.Inception)
		case isOwn && verify && !slices.ContainsFunc(keys, func(key *dnssec.Key) bool {
			return key.MayHaveMade(sig) && key.Verify(sig, n.Name(), set.RDATAs())
		}):
			fault = "does not verify with any DNSKEY of the zone"
		case latest == nil || dnssec.Until(sig.Expiration, c.Now) > dnssec.Until(latest.Expiration, c.Now):
			latest, at = sig, r.Position
		}
	}
	if latest == nil {
		c.report(badSignature, n.Signatures(t).First().Position, "the signature of %s %s %s", n.Name(), typeName, fault)
		return
	}
	left := dnssec.Until(latest.Expiration, c.Now)
	if till := c.Now.Add(left); c.SignedTill.IsZero() || till.Before(c.SignedTill) {
		c.SignedTill = till
	}
	if left < 0 {
		c.report(badSignature, at, "the signature of %s %s expired at %s", n.Name(), typeName, dns.TimeToString(latest.Expiration))
	} else if left < expiryWarning {
		c.report(expiring, at, "the signature of %s %s expires at %s", n.Name(), typeName, dns.TimeToString(latest.Expiration))
	}
}
