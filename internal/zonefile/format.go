package zonefile

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
)

// A Format writes records one to a line: owner, TTL, class, type and data.
type Format struct {
	Dialect deleg.Dialect
	// Generic writes the new types in the form of RFC 3597, for servers that do not know them.
	Generic bool
}

// Line returns r without a final newline.
func (f Format) Line(r Record) string {
	owner := r.Owner
	if strings.HasPrefix(owner, "$") { // or it would be read as a directive
		owner = `\` + owner
	}
	return fmt.Sprintf("%s\t%d\tIN\t%s\t%s", owner, r.TTL, f.TypeName(r.Type), f.Data(r))
}

// TypeName returns the mnemonic of t, or TYPEnnn.
func (f Format) TypeName(t uint16) string {
	if f.Generic && f.Dialect.IsNewType(t) {
		return genericType(t)
	}
	return f.Dialect.TypeName(t)
}

// Data returns the presentation form of r's RDATA.
func (f Format) Data(r Record) string {
	generic := func() string { return f.Dialect.Format(dns.TypeNone, r.RDATA) }
	switch {
	case f.Generic && (f.Dialect.IsNewType(r.Type) || r.Type == dns.TypeSVCB && hasKeyParams(r.RDATA)):
		return generic()
	case f.Dialect.IsNewType(r.Type) || r.Type == dns.TypeSVCB:
		return f.Dialect.Format(r.Type, r.RDATA)
	}
	r.Owner = "."
	rr := r.RR()
	switch rr.(type) {
	case *dns.RFC3597, *dns.PrivateRR, *dns.NULL, *dns.OPT:
		return generic()
	}
	data := strings.TrimPrefix(rr.String(), rr.Header().String())
	if fields := strings.Split(data, " "); r.Type == dns.TypeRRSIG || r.Type == dns.TypeNSEC || r.Type == dns.TypeNSEC3 || r.Type == dns.TypeCSYNC {
		f.renameTypes(rr, fields)
		data = strings.Join(fields, " ")
	}
	if !printsFaithfully(rr) && !f.readsBack(r, data) {
		return generic()
	}
	return data
}

// printsFaithfully vouches for the usual records of types that are too frequent to read back each time.
func printsFaithfully(rr dns.RR) bool {
	switch rr := rr.(type) {
	case *dns.A, *dns.AAAA, *dns.NS, *dns.NSEC:
		return true
	case *dns.DS:
		return rr.Digest != ""
	case *dns.RRSIG:
		return rr.Signature != ""
	case *dns.NSEC3:
		return len(rr.NextDomain) == hashDigits
	}
	return false
}

// readsBack guards against rare types whose text miekg/dns cannot read again, or reads differently.
func (f Format) readsBack(r Record, data string) bool {
	same := false
	reader := Reader{Origin: ".", Dialect: f.Dialect, NoInclude: true, Add: func(again Record) error {
		same = bytes.Equal(again.RDATA, r.RDATA)
		return nil
	}}
	return reader.Read(strings.NewReader(". "+genericType(r.Type)+" "+data), "") == nil && same
}

func (f Format) renameTypes(rr dns.RR, fields []string) {
	var bitmap []uint16
	switch rr := rr.(type) {
	case *dns.RRSIG:
		fields[0] = f.TypeName(rr.TypeCovered)
	case *dns.NSEC:
		bitmap = rr.TypeBitMap
	case *dns.NSEC3:
		bitmap = rr.TypeBitMap
	case *dns.CSYNC:
		bitmap = rr.TypeBitMap
	}
	for i, t := range bitmap {
		fields[len(fields)-len(bitmap)+i] = f.TypeName(t)
	}
}

func hasKeyParams(rdata []byte) bool {
	service, err := deleg.UnpackService(rdata)
	return err == nil && service.HasKeys()
}
