package deleg

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// A Dialect is a set of code points and rules for DELEG. The zero value is IANA.
type Dialect uint8

const (
	// IANA is draft-ietf-deleg-11 with the early allocation of October 2026.
	IANA Dialect = iota
	// Testbed has the same rules, with the DELEGPARAM number in use before that allocation.
	Testbed
	// Draft02 is draft-ietf-deleg-02, with private-use numbers.
	Draft02
)

var dialectNames = []string{IANA: "iana", Testbed: "testbed", Draft02: "draft-02"}

// ParseDialect returns the dialect called name.
func ParseDialect(name string) (Dialect, error) {
	i := slices.Index(dialectNames, name)
	if i < 0 {
		return IANA, fmt.Errorf("unknown dialect %q: use %s", name, strings.Join(dialectNames, ", "))
	}
	return Dialect(i), nil
}

func (d Dialect) String() string { return dialectNames[d] }

// DELEG returns the dialect's number for the DELEG type.
func (d Dialect) DELEG() uint16 {
	if d == Draft02 {
		return 65432
	}
	return TypeDELEG
}

// DELEGPARAM returns the dialect's number for the DELEGPARAM type.
func (d Dialect) DELEGPARAM() uint16 {
	if d == IANA {
		return TypeDELEGPARAM
	}
	return 65433
}

// IsDelegationType reports whether records of type t make a zone cut and belong to its parent
// side (delext §3). NS and DS are not delegation types.
func (d Dialect) IsDelegationType(t uint16) bool {
	if d == Draft02 {
		return t == d.DELEG()
	}
	return t >= 0xF000 && t <= 0xF1FF
}

// IsParentSide reports whether the parent of a cut answers for type t at the cut (delext §5.3).
func (d Dialect) IsParentSide(t uint16) bool { return t == dns.TypeDS || d.IsDelegationType(t) }

// IsNewType reports whether t is DELEG, DELEGPARAM or IDELEG.
func (d Dialect) IsNewType(t uint16) bool {
	return t == d.DELEG() || t == d.DELEGPARAM() || t == TypeIDELEG
}

// TypeName returns the mnemonic of t, or TYPEnnn if it has none in this dialect.
func (d Dialect) TypeName(t uint16) string {
	switch t {
	case d.DELEG():
		return "DELEG"
	case d.DELEGPARAM():
		return "DELEGPARAM"
	case TypeDELEG, TypeDELEGPARAM, dns.TypeNone, dns.TypeReserved:
		return "TYPE" + strconv.Itoa(int(t))
	}
	return dns.Type(t).String()
}

// ParseType reads a mnemonic or TYPEnnn, in any letter case.
func (d Dialect) ParseType(name string) (uint16, bool) {
	name = strings.ToUpper(name)
	switch name {
	case "DELEG":
		return d.DELEG(), true
	case "DELEGPARAM", "DELEGI":
		return d.DELEGPARAM(), true
	}
	if t, ok := dns.StringToType[name]; ok {
		return t, true
	}
	digits, ok := strings.CutPrefix(name, "TYPE")
	t, err := strconv.ParseUint(digits, 10, 16)
	return uint16(t), ok && err == nil
}

// Parse turns the presentation form of a DELEG, DELEGPARAM, IDELEG or SVCB record into RDATA.
// Each field keeps its quotes and escapes; relative names are completed with origin. The type that
// it returns differs from t in one case: DELEG with a priority below _deleg is IDELEG, which is how
// ideleg-dnssec §5 spells it.
func (d Dialect) Parse(owner string, t uint16, fields []string, origin string) (uint16, []byte, error) {
	if t == d.DELEG() && len(fields) > 0 && isNumber(fields[0]) {
		if !hasDelegLabel(owner) {
			return t, nil, fmt.Errorf("DELEG has no priority (%s): write key=value pairs, or use IDELEG below _deleg", fields[0])
		}
		t = TypeIDELEG
	}
	switch t {
	case d.DELEG(), d.DELEGPARAM():
		rdata, err := infoKeys.parse(nil, fields, origin)
		return t, rdata, err
	case TypeIDELEG, dns.TypeSVCB:
		rdata, err := parseService(fields, origin)
		return t, rdata, err
	}
	return t, nil, fmt.Errorf("%s is not a delegation record", d.TypeName(t))
}

// Format is the inverse of Parse. RDATA that is empty, malformed or of another type comes out in
// the form of RFC 3597.
func (d Dialect) Format(t uint16, rdata []byte) string {
	switch t {
	case d.DELEG(), d.DELEGPARAM():
		if info, err := UnpackInfo(rdata); err == nil && len(rdata) > 0 {
			return info.String()
		}
	case TypeIDELEG, dns.TypeSVCB:
		if service, err := UnpackService(rdata); err == nil {
			return service.String()
		}
	}
	return strings.TrimSpace(fmt.Sprintf(`\# %d %x`, len(rdata), rdata))
}
