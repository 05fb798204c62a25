// Package dnsname works on domain names in canonical text: absolute, in lower case, and escaped the
// way miekg/dns escapes a name that it reads from the wire. Two such names are equal if their
// strings are.
package dnsname

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// MaxLength is the size limit of a name in wire form.
const MaxLength = 255

// Parse returns the canonical text of name, which is completed with origin if it is relative.
func Parse(name, origin string) (string, error) {
	name = Absolute(name, origin)
	if isPlain(name) {
		return Lower(name), nil
	}
	var buf [MaxLength]byte
	wire, err := AppendWire(buf[:0], name)
	if err != nil {
		return "", err
	}
	return FromWire(wire), nil
}

// Absolute completes a relative name, or "@", with origin.
func Absolute(name, origin string) string {
	switch {
	case name == "@":
		return origin
	case dns.IsFqdn(name):
		return name
	}
	return Join(name, origin)
}

// isPlain reports whether name is valid and needs no escapes.
func isPlain(name string) bool {
	length := 0
	for _, c := range []byte(name) {
		switch {
		case c == '.' && length > 0 && length < 64:
			length = 0
		case c|0x20 >= 'a' && c|0x20 <= 'z', c >= '0' && c <= '9', c == '-', c == '_', c == '*':
			length++
		default:
			return false
		}
	}
	return length == 0 && name != "" && len(name) < MaxLength
}

// Lower returns the canonical text of a name that miekg/dns read from the wire.
func Lower(name string) string { return strings.ToLower(name) }

// AppendWire appends the uncompressed wire form of an absolute name, keeping its letter case.
func AppendWire(wire []byte, name string) ([]byte, error) {
	var buf [MaxLength]byte
	n, err := dns.PackDomainName(name, buf[:], 0, nil, false)
	if err != nil || n == 0 || n > MaxLength || hasBadEscape(name) {
		return nil, fmt.Errorf(`%q is not a domain name: labels have 1 to 63 octets, names at most 255, and escapes are \X or \DDD`, name)
	}
	return append(wire, buf[:n]...), nil
}

// hasBadEscape finds what miekg/dns would misread: \DDD with too few digits, or above 255.
func hasBadEscape(name string) bool {
	for {
		_, rest, found := strings.Cut(name, `\`)
		if !found || rest == "" {
			return found
		}
		digits := rest[:min(3, len(rest))]
		if rest[0] >= '0' && rest[0] <= '9' && (len(digits) < 3 || digits > "255" || strings.Trim(digits, "0123456789") != "") {
			return true
		}
		name = rest[1:]
	}
}

// FromWire returns the canonical text of the name that starts wire, or "" if there is none.
func FromWire(wire []byte) string {
	name, _, err := dns.UnpackDomainName(wire, 0)
	if err != nil {
		return ""
	}
	return Lower(name)
}

// Join puts labels, which have no final dot, in front of name.
func Join(labels, name string) string {
	if name == "." {
		return labels + "."
	}
	return labels + "." + name
}

// Parent removes the first label. The root is its own parent.
func Parent(name string) string {
	for i := 0; i < len(name)-1; i++ {
		switch name[i] {
		case '\\':
			i++
		case '.':
			return name[i+1:]
		}
	}
	return "."
}

// Labels counts the labels of name; the root has none.
func Labels(name string) int {
	n := 0
	for ; name != "."; name = Parent(name) {
		n++
	}
	return n
}

// Suffix returns the last n labels of name.
func Suffix(name string, n int) string {
	for extra := Labels(name) - n; extra > 0; extra-- {
		name = Parent(name)
	}
	return name
}

// Toward returns the name one label below ancestor on the way to name.
func Toward(name, ancestor string) string { return Suffix(name, Labels(ancestor)+1) }

// Within reports whether name is zone or lies below it.
func Within(name, zone string) bool {
	if zone == "." || name == zone {
		return true
	}
	labels, found := strings.CutSuffix(name, zone)
	if !found || !strings.HasSuffix(labels, ".") {
		return false
	}
	return !strings.HasSuffix(labels, `\.`) || dns.IsFqdn(labels)
}

// Below reports whether name lies strictly below zone.
func Below(name, zone string) bool { return name != zone && Within(name, zone) }

// CommonAncestor returns the longest name that both a and b are within.
func CommonAncestor(a, b string) string {
	for !Within(b, a) {
		a = Parent(a)
	}
	return a
}

// IsWildcard reports whether the first label is an asterisk.
func IsWildcard(name string) bool { return strings.HasPrefix(name, "*.") }

// Substitute applies a DNAME at owner to a name below it (RFC 6672 §2.2). It reports false if the
// result is too long.
func Substitute(name, owner, target string) (string, bool) {
	if owner != "." {
		name = name[:len(name)-len(owner)]
	}
	result, err := Parse(Join(name[:len(name)-1], target), ".")
	return result, err == nil
}
