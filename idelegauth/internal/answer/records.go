package answer

import (
	"bytes"
	"crypto/sha1"
	"encoding/base32"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"math/bits"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// appendSet appends new copies of the records, under owner.
func (s *Snapshot) appendSet(section []dns.RR, owner string, set zone.RRset) []dns.RR {
	if section == nil && set.Len() > 0 {
		size := 4
		if s.Signed() {
			size = 10
		}
		section = make([]dns.RR, 0, size)
	}
	for i := range set.Len() {
		header, rdata := set.At(i)
		header.Name = owner
		section = append(section, s.newRR(header, rdata))
	}
	return section
}

// newRR is zonefile.Record.RR with fewer allocations for the types that fill referrals. The data
// was checked when it was loaded.
func (s *Snapshot) newRR(header dns.RR_Header, rdata []byte) dns.RR {
	const signerAt = 18
	switch header.Rrtype {
	case dns.TypeA:
		a := &struct {
			dns.A
			octets [4]byte
		}{A: dns.A{Hdr: header}, octets: [4]byte(rdata)}
		a.A.A = a.octets[:]
		return &a.A
	case dns.TypeNS:
		if name, ok := plainName(rdata); ok {
			return &dns.NS{Hdr: header, Ns: name}
		}
	case dns.TypeDS:
		if len(rdata) > 4 {
			var text [96]byte
			digest := string(hex.AppendEncode(text[:0], rdata[4:]))
			return &dns.DS{Hdr: header, KeyTag: binary.BigEndian.Uint16(rdata), Algorithm: rdata[2], DigestType: rdata[3], Digest: digest}
		}
	case dns.TypeNSEC3:
		if rest, ok := bytes.CutPrefix(rdata[4:], []byte{0, sha1.Size}); ok && len(rest) >= sha1.Size { // no salt
			var text [32]byte
			base32.HexEncoding.Encode(text[:], rest[:sha1.Size])
			return &dns.NSEC3{
				Hdr: header, Hash: rdata[0], Flags: rdata[1], Iterations: binary.BigEndian.Uint16(rdata[2:]),
				HashLength: sha1.Size, NextDomain: string(text[:]), TypeBitMap: bitmapTypes(rest[sha1.Size:]),
			}
		}
	case dns.TypeRRSIG:
		if signature, ok := bytes.CutPrefix(rdata[signerAt:], s.originWire); ok {
			var text [128]byte
			return &dns.RRSIG{
				Hdr: header, TypeCovered: binary.BigEndian.Uint16(rdata), Algorithm: rdata[2], Labels: rdata[3],
				OrigTtl: binary.BigEndian.Uint32(rdata[4:]), Expiration: binary.BigEndian.Uint32(rdata[8:]),
				Inception: binary.BigEndian.Uint32(rdata[12:]), KeyTag: binary.BigEndian.Uint16(rdata[16:]),
				SignerName: s.Origin, Signature: string(base64.StdEncoding.AppendEncode(text[:0], signature)),
			}
		}
	}
	return zonefile.Record{Owner: header.Name, TTL: header.Ttl, Type: header.Rrtype, RDATA: rdata}.RR()
}

// bitmapTypes reads the field of RFC 4034 §4.1.2.
func bitmapTypes(wire []byte) []uint16 {
	types := make([]uint16, 0, 4)
	for ; len(wire) > 2; wire = wire[2+wire[1]:] {
		for i, octet := range wire[2:][:wire[1]] {
			for ; octet != 0; octet &^= 0x80 >> bits.LeadingZeros8(octet) {
				types = append(types, uint16(wire[0])<<8|uint16(8*i+bits.LeadingZeros8(octet)))
			}
		}
	}
	return types
}

// plainName converts a name that needs no escapes.
func plainName(wire []byte) (string, bool) {
	var buf [255]byte
	text := buf[:copy(buf[:], wire[1:])]
	end := int(wire[0])
	for i, c := range text {
		if i == end {
			text[i], end = '.', end+1+int(c)
		} else if (c|0x20 < 'a' || c|0x20 > 'z') && (c < '0' || c > '9') && c != '-' {
			return "", false
		}
	}
	return string(text), len(text) > 0
}
