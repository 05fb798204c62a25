// Package deleg is the vocabulary of extensible DNS delegation: the DELEG, DELEGPARAM and IDELEG
// records, their flags and their names. Importing it registers the three types with miekg/dns.
//
// Comments cite draft-ietf-deleg-11 as "deleg", draft-ietf-dnsop-delext-10 as "delext",
// draft-homburg-deleg as "ideleg" and draft-homburg-deleg-incremental-dnssec-00 as "ideleg-dnssec".
package deleg

import (
	"strings"

	"github.com/miekg/dns"
)

// Record types. DELEG and DELEGPARAM have other numbers in other dialects.
const (
	TypeDELEG      uint16 = 61440
	TypeDELEGPARAM uint16 = 54
	TypeIDELEG     uint16 = 65280
)

const (
	// FlagDE is the EDNS flag by which a client says that it understands DELEG (delext §5.1).
	FlagDE = 0x2000
	// FlagADT is the DNSKEY flag by which a zone promises a type bitmap in each referral (delext §6.1).
	FlagADT = 0x0002
	// ExtendedErrorNewDelegationOnly tells an unaware client that a cut has no NS (deleg §5.2.2.1).
	ExtendedErrorNewDelegationOnly uint16 = 34
)

// DE reports whether m has the DE flag set.
func DE(m *dns.Msg) bool {
	opt := m.IsEdns0()
	return opt != nil && opt.Hdr.Ttl&FlagDE != 0
}

const label = "_deleg."

// Root returns the name below which zone keeps its IDELEG records.
func Root(zone string) string {
	if zone == "." {
		return label
	}
	return label + zone
}

// Point returns the name at which parent keeps the IDELEG records for child, a name strictly below
// it. It reports false if that name would be too long to exist (ideleg, "Limitations").
func Point(child, parent string) (string, bool) {
	if parent != "." {
		child = child[:len(child)-len(parent)]
	}
	point := child + Root(parent)
	if len(point) < maxNameLength {
		return point, true
	}
	_, err := appendName(nil, point, "")
	return point, err == nil
}

// Child is the inverse of Point, for lower-case names. It reports false if point is not strictly
// below Root(parent).
func Child(point, parent string) (string, bool) {
	root := Root(parent)
	labels, found := strings.CutSuffix(point, root)
	if !found || labels == "" || !dns.IsFqdn(labels) {
		return "", false
	}
	return labels + root[len(label):], true
}

func hasDelegLabel(name string) bool {
	for off, end := 0, false; !end; off, end = dns.NextLabel(name, off) {
		if len(name)-off >= len(label) && strings.EqualFold(name[off:off+len(label)], label) {
			return true
		}
	}
	return false
}
