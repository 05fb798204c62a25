// Package dnssec is the arithmetic of DNSSEC that the signer and the validator share: canonical
// form, signatures, digests and NSEC3 hashes. miekg/dns's own verifier refuses keys and signers that
// dnskeyref needs, and RSA exponents that real zones have used.
package dnssec

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// embeddedNames says where the names start that canonical form puts in lower case, and how many
// there are (RFC 4034 §6.2, as corrected by RFC 6840 §5.1).
func embeddedNames(t uint16, rdata []byte) (offset, count int) {
	switch t {
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypePTR, dns.TypeDNAME, dns.TypeNXT:
		return 0, 1
	case dns.TypeSOA, dns.TypeMINFO, dns.TypeRP:
		return 0, 2
	case dns.TypeMX, dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		return 2, 1
	case dns.TypePX:
		return 2, 2
	case dns.TypeSRV:
		return 6, 1
	case dns.TypeSIG, dns.TypeRRSIG:
		return 18, 1
	case dns.TypeNAPTR:
		offset = 4
		for i := 0; i < 3 && offset < len(rdata); i++ {
			offset += 1 + int(rdata[offset])
		}
		return offset, 1
	}
	return 0, 0
}

// CanonicalRDATA returns rdata itself if it is already canonical, or else a copy.
func CanonicalRDATA(t uint16, rdata []byte) []byte {
	copied := false
	for off, count := embeddedNames(t, rdata); count > 0 && off < len(rdata); {
		end := min(off+1+int(rdata[off]), len(rdata))
		if rdata[off] == 0 {
			count--
		}
		for off++; off < end; off++ {
			if c := rdata[off]; c >= 'A' && c <= 'Z' {
				if !copied {
					rdata, copied = bytes.Clone(rdata), true
				}
				rdata[off] = c | 0x20
			}
		}
	}
	return rdata
}

// SignedLabels is the Labels field for an RRset at owner (RFC 4034 §3.1.3).
func SignedLabels(owner string) uint8 {
	if dnsname.IsWildcard(owner) {
		owner = dnsname.Parent(owner)
	}
	return uint8(dnsname.Labels(owner))
}

// appendSignatureFields appends the RDATA of sig without the signature itself.
func appendSignatureFields(data []byte, sig *dns.RRSIG) ([]byte, error) {
	data = append(binary.BigEndian.AppendUint16(data, sig.TypeCovered), sig.Algorithm, sig.Labels)
	for _, n := range [...]uint32{sig.OrigTtl, sig.Expiration, sig.Inception} {
		data = binary.BigEndian.AppendUint32(data, n)
	}
	return dnsname.AppendWire(binary.BigEndian.AppendUint16(data, sig.KeyTag), dnsname.Lower(sig.SignerName))
}

// appendRRset appends the records as RFC 4035 §5.3.2 reconstructs them.
func appendRRset(data []byte, sig *dns.RRSIG, owner string, rdatas [][]byte) ([]byte, error) {
	if int(sig.Labels) < dnsname.Labels(owner) {
		owner = dnsname.Join("*", dnsname.Suffix(owner, int(sig.Labels)))
	}
	var buf [dnsname.MaxLength + 8]byte
	header, err := dnsname.AppendWire(buf[:0], owner)
	if err != nil {
		return nil, err
	}
	header = binary.BigEndian.AppendUint16(header, sig.TypeCovered)
	header = binary.BigEndian.AppendUint16(header, dns.ClassINET)
	header = binary.BigEndian.AppendUint32(header, sig.OrigTtl)

	sorted := make([][]byte, len(rdatas))
	for i, rdata := range rdatas {
		sorted[i] = CanonicalRDATA(sig.TypeCovered, rdata)
	}
	slices.SortFunc(sorted, bytes.Compare)
	for _, rdata := range slices.CompactFunc(sorted, bytes.Equal) {
		data = binary.BigEndian.AppendUint16(append(data, header...), uint16(len(rdata)))
		data = append(data, rdata...)
	}
	return data, nil
}
