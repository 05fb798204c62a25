package deleg

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/miekg/dns"
)

func init() {
	for t, name := range map[uint16]string{TypeDELEG: "DELEG", TypeDELEGPARAM: "DELEGPARAM", TypeIDELEG: "IDELEG"} {
		dns.PrivateHandle(name, t, func() dns.PrivateRdata { return &rdata{rrtype: t} })
		newRR := dns.TypeToRR[t]
		dns.TypeToRR[t] = func() dns.RR {
			rr := newRR()
			dataOf(rr).header = rr.Header()
			return rr
		}
	}
	dns.StringToType["DELEGI"] = TypeDELEGPARAM
}

var parseErrorHandler atomic.Pointer[func(error)]

// OnParseError has report called with the cause whenever miekg/dns's zone parser refuses one of
// these records. That parser gives the file and the line, but drops the cause.
func OnParseError(report func(error)) { parseErrorHandler.Store(&report) }

// rdata keeps a record in wire form, so that a malformed one spoils only itself, and so that
// signatures over it survive.
type rdata struct {
	rrtype uint16
	wire   []byte         // never changed in place
	fields []string       // the text, while a relative name waits for Complete
	header *dns.RR_Header // lets Parse see the owner and correct the type
}

func dataOf(rr dns.RR) *rdata {
	if private, ok := rr.(*dns.PrivateRR); ok {
		data, _ := private.Data.(*rdata)
		return data
	}
	return nil
}

func (r *rdata) String() string {
	if r.fields != nil {
		return strings.Join(r.fields, " ")
	}
	return IANA.Format(r.rrtype, r.wire)
}

func (r *rdata) Parse(tokens []string) error {
	if r.header == nil {
		r.header = &dns.RR_Header{}
	}
	fields := restoreQuotes(tokens)
	t, wire, err := IANA.Parse(r.header.Name, r.rrtype, fields, "")
	if errors.Is(err, errRelativeName) {
		r.fields = fields
		t, wire, err = IANA.Parse(r.header.Name, r.rrtype, fields, ".")
	}
	if err != nil {
		err = fmt.Errorf("%s %s: %w", r.header.Name, IANA.TypeName(t), err)
		if report := parseErrorHandler.Load(); report != nil {
			(*report)(err)
		}
		return err
	}
	r.rrtype, r.header.Rrtype, r.wire = t, t, wire
	return nil
}

// restoreQuotes undoes miekg/dns's lexer, which gives k="a b" as two tokens, `k=` and `a b`, and
// k="" as `k=`. After a key that may be empty, a token that starts like a parameter is taken as one.
func restoreQuotes(tokens []string) []string {
	keys := infoKeys
	if len(tokens) > 0 && isNumber(tokens[0]) {
		keys = serviceKeys
	}
	var fields []string
	for i := 0; i < len(tokens); i++ {
		field := tokens[i]
		name, value, isPair := strings.Cut(field, "=")
		if _, syntax, err := keys.lookup(name); err == nil && isPair && value == "" && i+1 < len(tokens) {
			next := tokens[i+1]
			nextName, _, _ := strings.Cut(next, "=")
			if _, _, err := keys.lookup(nextName); err != nil || !syntax.valid(nil) || strings.Contains(next, " ") {
				field += `"` + next + `"`
				i++
			}
		}
		fields = append(fields, field)
	}
	return fields
}

// Pack refuses a relative name, since a guess at its origin would send resolvers to the wrong place.
func (r *rdata) Pack(buf []byte) (int, error) {
	if r.fields != nil {
		return 0, r.relativeError()
	}
	if len(buf) < len(r.wire) {
		return 0, dns.ErrBuf
	}
	return copy(buf, r.wire), nil
}

func (r *rdata) relativeError() error {
	return fmt.Errorf("%s %s: %w: end it with a dot, or serve the zone with idelegauth", IANA.TypeName(r.rrtype), r, errRelativeName)
}

func (r *rdata) Unpack(buf []byte) (int, error) {
	r.wire, r.fields = bytes.Clone(buf), nil
	return len(buf), nil
}

func (r *rdata) Copy(dest dns.PrivateRdata) error {
	other, ok := dest.(*rdata)
	if !ok {
		return dns.ErrRdata
	}
	*other = rdata{rrtype: r.rrtype, wire: r.wire, fields: r.fields}
	return nil
}

func (r *rdata) Len() int { return len(r.wire) }

// Complete returns rr with its relative names completed with origin, and whether it had any.
// miekg/dns's zone parser does not give registered types the origin, so such a record cannot be
// packed until it has been through here. Other records are returned as they are.
func Complete(rr dns.RR, origin string) (dns.RR, bool, error) {
	data := dataOf(rr)
	if data == nil || data.fields == nil {
		return rr, false, nil
	}
	_, wire, err := IANA.Parse(rr.Header().Name, data.rrtype, data.fields, origin)
	if err != nil {
		return nil, true, err
	}
	rr = dns.Copy(rr)
	*dataOf(rr) = rdata{rrtype: data.rrtype, wire: wire}
	return rr, true, nil
}

// RDATA returns the uncompressed wire form of the data of any record. Callers must not change it.
func RDATA(rr dns.RR) ([]byte, error) {
	if data := dataOf(rr); data != nil && data.fields == nil {
		return data.wire, nil
	}
	// dns.PackRR writes to the record's header, which other goroutines may be reading.
	wire, err := (&dns.Msg{Answer: []dns.RR{rr}}).Pack()
	if err != nil {
		return nil, err
	}
	const messageHeader, recordHeader = 12, 10
	return wire[messageHeader+nameLength(wire[messageHeader:])+recordHeader:], nil
}
