package zonefile

import (
	"bytes"
	"encoding/hex"
	"errors"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// A Record is of class IN, with a canonical owner and uncompressed RDATA.
type Record struct {
	Owner string
	TTL   uint32
	Type  uint16
	RDATA []byte
	Position
}

// IsStructured reports whether records of type t are always taken apart: because DNS itself reads
// them, or because they may hold compressed names (RFC 3597 §4).
func IsStructured(t uint16) bool {
	switch t {
	case dns.TypeA, dns.TypeAAAA, dns.TypeTXT, dns.TypeNS, dns.TypeCNAME, dns.TypeDNAME, dns.TypeSOA, dns.TypePTR, dns.TypeMX, dns.TypeSRV,
		dns.TypeDS, dns.TypeDNSKEY, dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3, dns.TypeNSEC3PARAM, dns.TypeOPT, dns.TypeTSIG,
		dns.TypeMD, dns.TypeMF, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypeMINFO, dns.TypeRP, dns.TypeAFSDB, dns.TypeRT,
		dns.TypeSIG, dns.TypePX, dns.TypeNXT, dns.TypeNAPTR, dns.TypeKX:
		return true
	}
	return false
}

// RR returns the record as miekg/dns has it, sharing no memory with RDATA. Data that miekg/dns would
// refuse or change, such as CAA with a backslash, stays opaque, so that signatures over it hold.
func (r Record) RR() dns.RR {
	header := dns.RR_Header{Name: r.Owner, Rrtype: r.Type, Class: dns.ClassINET, Ttl: r.TTL, Rdlength: uint16(len(r.RDATA))}
	if len(r.RDATA) > 0 {
		if rr, _, err := dns.UnpackRRWithHeader(header, r.RDATA, 0); err == nil && (IsStructured(r.Type) || r.isPackedFrom(rr)) {
			return rr
		}
	}
	return &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString(r.RDATA)}
}

func (r Record) isPackedFrom(rr dns.RR) bool {
	again, err := deleg.RDATA(rr)
	return err == nil && bytes.Equal(again, r.RDATA)
}

// FromRR is the inverse of Record.RR.
func FromRR(rr dns.RR) (Record, error) {
	header := rr.Header()
	owner, err := dnsname.Parse(header.Name, ".")
	if err != nil {
		return Record{}, err
	}
	rdata, err := deleg.RDATA(rr)
	return Record{Owner: owner, TTL: header.Ttl, Type: header.Rrtype, RDATA: rdata}, err
}

// leastOctets is the size of a type's fixed fields and shortest names. miekg/dns accepts less.
var leastOctets = map[uint16]int{
	dns.TypeSOA: 22, dns.TypeRRSIG: 19, dns.TypeNSEC3: 6, dns.TypeNSEC3PARAM: 5, dns.TypeMX: 3, dns.TypeSRV: 7,
}

// Check fails if a record of a structured type is malformed. Any other spoils only itself.
func (r Record) Check() error {
	if r.Owner = "."; !IsStructured(r.Type) {
		return nil
	}
	rr := r.RR()
	if _, isOpaque := rr.(*dns.RFC3597); isOpaque || len(r.RDATA) < leastOctets[r.Type] || !r.isPackedFrom(rr) {
		return errors.New("the data is missing, or malformed for this type")
	}
	return nil
}
