// Package scrub keeps what a server is entitled to say, and works out what that amounts to.
package scrub

import (
	"bytes"
	"math"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// An RRset refers to records of a message that other lookups may share. Nobody changes them.
type RRset struct {
	Name       string // canonical
	Type       uint16
	TTL        uint32 // the lowest of the records' (RFC 2181 §5.2)
	Records    []dns.RR
	Signatures []*dns.RRSIG
}

// AppendTo appends the records and then their signatures.
func (s *RRset) AppendTo(records []dns.RR) []dns.RR {
	records = append(records, s.Records...)
	for _, sig := range s.Signatures {
		records = append(records, sig)
	}
	return records
}

// A Section is RRsets in the order of their first records.
type Section []*RRset

// Find returns nil if there are no such records.
func (s Section) Find(name string, t uint16) *RRset {
	for _, set := range s {
		if set.Type == t && set.Name == name && len(set.Records) > 0 {
			return set
		}
	}
	return nil
}

// Signatures returns those of the RRsets whose type keep accepts.
func (s Section) Signatures(keep func(t uint16) bool) []*dns.RRSIG {
	var all []*dns.RRSIG
	for _, set := range s {
		if keep(set.Type) {
			all = append(all, set.Signatures...)
		}
	}
	return all
}

// maxRRsets bounds the work of grouping one section. An honest reply has far fewer.
const maxRRsets = 128

// maxCompared is the size up to which an RRset is searched for repeats.
const maxCompared = 64

func group(records []dns.RR, zone string) Section {
	var section Section
	for _, rr := range records {
		header := rr.Header()
		name, t := dnsname.Lower(header.Name), header.Rrtype
		if header.Class != dns.ClassINET || t == dns.TypeOPT || t >= 128 && t <= 255 || !dnsname.Within(name, zone) || isHollow(rr) {
			continue
		}
		sig, isSignature := rr.(*dns.RRSIG)
		if isSignature {
			t = sig.TypeCovered
		}
		i := slices.IndexFunc(section, func(set *RRset) bool { return set.Type == t && set.Name == name })
		if i < 0 {
			if i = len(section); i == maxRRsets {
				continue
			}
			section = append(section, &RRset{Name: name, Type: t, TTL: math.MaxInt32})
		}
		switch set := section[i]; {
		case isSignature:
			set.Signatures = append(set.Signatures, sig)
		case len(set.Records) > maxCompared || !slices.ContainsFunc(set.Records, func(other dns.RR) bool { return isRepeat(rr, other) }):
			set.Records, set.TTL = append(set.Records, rr), min(set.TTL, TTL(rr))
		}
	}
	return section
}

// TTL reads one with the top bit set as zero (RFC 2181 §8).
func TTL(rr dns.RR) uint32 {
	if ttl := rr.Header().Ttl; ttl <= math.MaxInt32 {
		return ttl
	}
	return 0
}

func isRepeat(a, b dns.RR) bool {
	if _, ok := a.(*dns.PrivateRR); !ok {
		return dns.IsDuplicate(a, b)
	}
	dataA, _ := deleg.RDATA(a)
	dataB, _ := deleg.RDATA(b)
	return bytes.Equal(dataA, dataB)
}

// isHollow finds records that miekg/dns accepts although their data is missing or cut short.
func isHollow(rr dns.RR) bool {
	switch rr := rr.(type) {
	case *dns.PrivateRR, *dns.RFC3597, *dns.NULL, *dns.APL:
		return false
	case *dns.RRSIG:
		return rr.SignerName == ""
	case *dns.SOA:
		return rr.Mbox == ""
	case *dns.MX:
		return rr.Mx == ""
	case *dns.SRV:
		return rr.Target == ""
	}
	return rr.Header().Rdlength == 0
}

// A Reply holds only the records that lie within the zone that the server was asked about.
type Reply struct {
	dns.MsgHdr
	Answer, Authority, Additional Section
}

// New scrubs m.
func New(m *dns.Msg, zone string) *Reply {
	return &Reply{m.MsgHdr, group(m.Answer, zone), group(m.Ns, zone), group(m.Extra, zone)}
}
