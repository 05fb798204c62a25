package dnsname

import (
	"bytes"

	"github.com/miekg/dns"
)

// AppendSortKey appends octets that sort as name does in the canonical order of RFC 4034 §6.1.
func AppendSortKey(key []byte, name string) []byte {
	var wire [MaxLength]byte
	if _, err := dns.PackDomainName(name, wire[:], 0, nil, false); err != nil {
		return key
	}
	starts := make([]uint8, 0, MaxLength/2+1)
	for off := 0; off < MaxLength && wire[off] != 0; off += 1 + int(wire[off]) {
		starts = append(starts, uint8(off))
	}
	// Each label ends with 0, so the octets 0 and 1 move out of the way.
	for i := len(starts) - 1; i >= 0; i-- {
		for _, c := range wire[starts[i]+1:][:wire[starts[i]]] {
			if c <= 1 {
				key = append(key, 1)
			}
			key = append(key, c)
		}
		key = append(key, 0)
	}
	return key
}

// Compare orders names as RFC 4034 §6.1 does.
func Compare(a, b string) int {
	var bufA, bufB [MaxLength]byte
	return bytes.Compare(AppendSortKey(bufA[:0], a), AppendSortKey(bufB[:0], b))
}
