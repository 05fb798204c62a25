package transport

import (
	"encoding/binary"
	"encoding/hex"

	"github.com/miekg/dns"
)

const headerSize = 12

// unpack is dns.Msg.Unpack, except that an SVCB or HTTPS record that miekg/dns refuses spoils only
// itself, and that a truncated message may end anywhere after its question.
func unpack(wire []byte) (*dns.Msg, error) {
	m := new(dns.Msg)
	err := m.Unpack(wire)
	switch {
	case err == nil:
		return m, nil
	case len(m.Question) != 1:
		return nil, err
	}
	m.Answer, m.Ns, m.Extra = nil, nil, nil
	if m.Truncated {
		return m, nil
	}
	_, off, err := dns.UnpackDomainName(wire, headerSize)
	off += 4
	for i, section := range []*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
		for count := binary.BigEndian.Uint16(wire[6+2*i:]); err == nil && count > 0; count-- {
			var rr dns.RR
			rr, off, err = unpackRecord(wire, off)
			*section = append(*section, rr)
		}
	}
	if err != nil {
		return nil, err
	}
	if opt := m.IsEdns0(); opt != nil {
		m.Rcode = int(wire[3]&0xf) | opt.ExtendedRcode()
	}
	return m, nil
}

func unpackRecord(wire []byte, start int) (dns.RR, int, error) {
	name, off, err := dns.UnpackDomainName(wire, start)
	if err != nil || off+10 > len(wire) {
		return nil, 0, dns.ErrBuf
	}
	rr, end, err := dns.UnpackRR(wire, start)
	header := dns.RR_Header{
		Name: name, Rrtype: binary.BigEndian.Uint16(wire[off:]), Class: binary.BigEndian.Uint16(wire[off+2:]),
		Ttl: binary.BigEndian.Uint32(wire[off+4:]), Rdlength: binary.BigEndian.Uint16(wire[off+8:]),
	}
	rdata := wire[off+10:]
	if err != nil && (header.Rrtype == dns.TypeSVCB || header.Rrtype == dns.TypeHTTPS) && int(header.Rdlength) <= len(rdata) {
		return &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString(rdata[:header.Rdlength])}, off + 10 + int(header.Rdlength), nil
	}
	return rr, end, err
}
