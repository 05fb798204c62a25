package zonefile

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// maxRDATA leaves room in a message for the header, the question, the owner and EDNS.
const maxRDATA = math.MaxUint16 - 1024

func (r *Reader) parseRDATA(record *Record, fields []string, origin string) (err error) {
	switch t := record.Type; {
	case len(fields) > 0 && fields[0] == `\#`:
		record.RDATA, err = parseGeneric(t, fields[1:])
	case r.Dialect.IsNewType(t) || t == dns.TypeSVCB:
		record.Type, record.RDATA, err = r.Dialect.Parse(record.Owner, t, fields, origin)
	case len(fields) == 0 && t != dns.TypeAPL:
		err = errors.New("the record has no data")
	default:
		var ok bool
		if r.buf, ok = appendCommon(r.buf[:0], t, fields, origin); ok {
			record.RDATA = r.buf
		} else {
			record.RDATA, err = r.parseWithLibrary(t, fields, origin)
		}
	}
	if err == nil && len(record.RDATA) > maxRDATA {
		return fmt.Errorf("the record has %d octets of data; the limit is %d", len(record.RDATA), maxRDATA)
	}
	return err
}

// appendCommon is a fast path for the types that fill a large parent zone. It leaves all that it
// cannot read, and so all messages, to parseWithLibrary.
func appendCommon(buf []byte, t uint16, fields []string, origin string) ([]byte, bool) {
	switch {
	case len(fields) == 1 && (t == dns.TypeA || t == dns.TypeAAAA):
		addr, err := netip.ParseAddr(fields[0])
		if err != nil || addr.Is4() != (t == dns.TypeA) || addr.Zone() != "" {
			return buf, false
		}
		buf, err = addr.AppendBinary(buf)
		return buf, err == nil
	case len(fields) == 1 && (t == dns.TypeNS || t == dns.TypeCNAME) && fields[0][0] != '"':
		wire, err := dnsname.AppendWire(buf, dnsname.Absolute(fields[0], origin))
		return wire, err == nil
	case len(fields) == 4 && t == dns.TypeDS:
		tag, errTag := strconv.ParseUint(fields[0], 10, 16)
		algorithm, errAlgorithm := strconv.ParseUint(fields[1], 10, 8)
		digestType, errType := strconv.ParseUint(fields[2], 10, 8)
		buf = append(binary.BigEndian.AppendUint16(buf, uint16(tag)), byte(algorithm), byte(digestType))
		buf, errDigest := hex.AppendDecode(buf, []byte(fields[3]))
		return buf, errors.Join(errTag, errAlgorithm, errType, errDigest) == nil
	}
	return buf, false
}

// typeFields returns the fields of a record of type t that name types.
func typeFields(t uint16, fields []string) []string {
	switch t {
	case dns.TypeRRSIG:
		return fields[:min(1, len(fields))]
	case dns.TypeNSEC:
		return fields[min(1, len(fields)):]
	case dns.TypeCSYNC:
		return fields[min(2, len(fields)):]
	case dns.TypeNSEC3:
		return fields[min(5, len(fields)):]
	}
	return nil
}

// leastFields lists types that miekg/dns accepts with fields missing, as in a half-written file.
var leastFields = map[uint16]int{
	dns.TypeSOA: 7, dns.TypeRRSIG: 9, dns.TypeDS: 4, dns.TypeDNSKEY: 4, dns.TypeNSEC3: 5, dns.TypeNSEC3PARAM: 4,
}

// hashDigits is the length of a SHA-1 hash in base 32. miekg/dns assumes it of every NSEC3 record.
const hashDigits = 32

var libraryWording = regexp.MustCompile(`^dns: | at line: \d+:\d+$`)

func (r *Reader) parseWithLibrary(t uint16, fields []string, origin string) ([]byte, error) {
	if len(fields) < leastFields[t] {
		return nil, fmt.Errorf("the record has %d fields of data, and needs %d", len(fields), leastFields[t])
	}
	if t == dns.TypeNSEC3 && len(fields[4]) != hashDigits {
		return nil, fmt.Errorf("the next hash has %d characters, and needs %d", len(fields[4]), hashDigits)
	}
	if _, known := dns.TypeToRR[t]; !known || t == deleg.TypeDELEG || t == deleg.TypeDELEGPARAM {
		return nil, errors.New(`write the data of an unknown type as \# LENGTH HEX`)
	}
	if err := r.numberTypes(typeFields(t, fields)); err != nil {
		return nil, err
	}
	text := ". 0 IN " + dns.Type(t).String() + " " + strings.Join(fields, " ") + "\n"
	parser := dns.NewZoneParser(strings.NewReader(text), origin, "")
	rr, ok := parser.Next()
	if !ok {
		return nil, errors.New(libraryWording.ReplaceAllString(strings.Replace(fmt.Sprint(parser.Err()), "bad "+dns.Type(t).String()+" ", "bad field ", 1), ""))
	}
	rdata, err := deleg.RDATA(rr)
	if err != nil {
		return nil, fmt.Errorf("the data is malformed or too long: %w", err)
	}
	return rdata, Record{Type: t, RDATA: rdata}.Check()
}

// numberTypes rewrites mnemonics as TYPEnnn of this dialect, in the order that a bitmap needs.
func (r *Reader) numberTypes(fields []string) error {
	types := make([]uint16, len(fields))
	for i, field := range fields {
		var ok bool
		if types[i], ok = r.Dialect.ParseType(field); !ok {
			return fmt.Errorf("%q is not a record type", field)
		}
	}
	slices.Sort(types)
	for i, t := range types {
		fields[i] = genericType(t)
	}
	return nil
}

func genericType(t uint16) string { return "TYPE" + strconv.Itoa(int(t)) }

// parseGeneric reads the form of RFC 3597 §5.
func parseGeneric(t uint16, fields []string) ([]byte, error) {
	if len(fields) == 0 {
		return nil, errors.New(`\# needs a length`)
	}
	rdata, err := hex.DecodeString(strings.Join(fields[1:], ""))
	if err != nil {
		return nil, errors.New(`\# needs a length and then pairs of hex digits`)
	}
	if length, err := strconv.Atoi(fields[0]); err != nil || length != len(rdata) {
		return nil, fmt.Errorf(`\# gives the length %q, but %d octets follow`, fields[0], len(rdata))
	}
	return rdata, Record{Type: t, RDATA: rdata}.Check()
}
