package transport

import (
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

const headerSize = 12

// unpack is dns.Msg.Unpack, except that a record which DNS itself does not read keeps its octets and
// spoils only itself, and that a truncated message may end anywhere after its question.
func unpack(wire []byte) (*dns.Msg, error) {
	m := new(dns.Msg)
	if len(wire) < headerSize || m.Unpack(wire[:headerSize]) != nil {
		return nil, dns.ErrBuf
	}
	count := func(section int) uint16 { return binary.BigEndian.Uint16(wire[4+2*section:]) }
	if count(0) != 1 || len(wire) == headerSize {
		return m, nil
	}
	name, off, err := dns.UnpackDomainName(wire, headerSize)
	if off += 4; err != nil || off > len(wire) {
		return nil, dns.ErrBuf
	}
	m.Question = []dns.Question{{Name: name, Qtype: binary.BigEndian.Uint16(wire[off-4:]), Qclass: binary.BigEndian.Uint16(wire[off-2:])}}
	if m.Truncated {
		return m, nil
	}
	for i, section := range [...]*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
		for range count(1 + i) {
			var rr dns.RR
			if rr, off, err = unpackRecord(wire, off); err != nil {
				return nil, err
			}
			*section = append(*section, rr)
		}
	}
	if opt := m.IsEdns0(); opt != nil {
		m.Rcode |= opt.ExtendedRcode()
	}
	return m, nil
}

func unpackRecord(wire []byte, off int) (dns.RR, int, error) {
	name, off, err := dns.UnpackDomainName(wire, off)
	if err != nil || off+10 > len(wire) {
		return nil, 0, dns.ErrBuf
	}
	header := dns.RR_Header{
		Name: name, Rrtype: binary.BigEndian.Uint16(wire[off:]), Class: binary.BigEndian.Uint16(wire[off+2:]),
		Ttl: binary.BigEndian.Uint32(wire[off+4:]), Rdlength: binary.BigEndian.Uint16(wire[off+8:]),
	}
	start, end := off+10, off+10+int(header.Rdlength)
	switch {
	case end > len(wire):
		return nil, 0, dns.ErrBuf
	case zonefile.IsStructured(header.Rrtype):
		return dns.UnpackRRWithHeader(header, wire[:end], start)
	}
	rr := zonefile.Record{Owner: name, Type: header.Rrtype, RDATA: wire[start:end]}.RR()
	*rr.Header() = header
	return rr, end, nil
}
