package dnssec

import (
	"bytes"
	"crypto/sha1"
	"encoding/base32"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// FlagOptOut is the one flag of an NSEC3 record (RFC 5155 §3.1.2.1).
const FlagOptOut = 1

// A Hash is a hashed owner name (RFC 5155 §5).
type Hash [sha1.Size]byte

var hashText = base32.HexEncoding.WithPadding(base32.NoPadding)

// HashName hashes a canonical name.
func HashName(name string, salt []byte, iterations uint16) Hash {
	var buf [2 * dnsname.MaxLength]byte
	n, _ := dns.PackDomainName(name, buf[:], 0, nil, false)
	sum := sha1.Sum(append(buf[:n], salt...))
	for range iterations {
		sum = sha1.Sum(append(append(buf[:0], sum[:]...), salt...))
	}
	return sum
}

// ParseHash reads the first label of text, in any letter case.
func ParseHash(text string) (Hash, bool) {
	var h Hash
	label, _, _ := strings.Cut(text, ".")
	if len(label) != hashText.EncodedLen(len(h)) {
		return h, false
	}
	_, err := hashText.Decode(h[:], []byte(strings.ToUpper(label)))
	return h, err == nil
}

func (h Hash) String() string { return strings.ToLower(hashText.EncodeToString(h[:])) }

// Compare orders hashes as the NSEC3 chain does.
func (h Hash) Compare(other Hash) int { return bytes.Compare(h[:], other[:]) }

// Between reports whether h lies strictly inside the span from owner to next, which may wrap around.
func (h Hash) Between(owner, next Hash) bool {
	if owner.Compare(next) < 0 {
		return owner.Compare(h) < 0 && h.Compare(next) < 0
	}
	return owner.Compare(h) < 0 || h.Compare(next) < 0
}
