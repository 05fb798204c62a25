package deleg

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode"

	"github.com/miekg/dns"
)

// A syntax converts one kind of parameter value. Text is escaped but not quoted.
type syntax struct {
	parse  func(text, origin string) ([]byte, error)
	format func(wire []byte) string
	valid  func(wire []byte) bool
}

var opaqueValue = syntax{
	parse: func(text, _ string) ([]byte, error) {
		value, err := unescape(text, "")
		return []byte(value), err
	},
	format: func(wire []byte) string { return escape(string(wire)) },
	valid:  func([]byte) bool { return true },
}

var noValue = syntax{
	parse:  opaqueValue.parse,
	format: opaqueValue.format,
	valid:  func(wire []byte) bool { return len(wire) == 0 },
}

var base64Value = syntax{
	parse:  func(text, _ string) ([]byte, error) { return base64.StdEncoding.DecodeString(text) },
	format: base64.StdEncoding.EncodeToString,
	valid:  func(wire []byte) bool { return len(wire) > 0 },
}

var portValue = syntax{
	parse: func(text, _ string) ([]byte, error) {
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil {
			return nil, fmt.Errorf("%q is not a port number", text)
		}
		return binary.BigEndian.AppendUint16(nil, uint16(port)), nil
	},
	format: func(wire []byte) string { return strconv.Itoa(int(binary.BigEndian.Uint16(wire))) },
	valid:  func(wire []byte) bool { return len(wire) == 2 },
}

// parseList returns a parser for a comma-separated list whose items add appends to the wire form.
func parseList(keep string, add func(wire []byte, item, origin string) ([]byte, error)) func(text, origin string) ([]byte, error) {
	return func(text, origin string) ([]byte, error) {
		items, err := splitList(text, keep)
		var wire []byte
		for i := 0; err == nil && i < len(items); i++ {
			wire, err = add(wire, items[i], origin)
		}
		return wire, err
	}
}

func addressList(family string, size int) syntax {
	return syntax{
		parse: parseList("", func(wire []byte, item, _ string) ([]byte, error) {
			addr, err := netip.ParseAddr(item)
			if err != nil || addr.BitLen() != 8*size || addr.Zone() != "" {
				return nil, fmt.Errorf("%q is not an %s address", item, family)
			}
			return addr.AppendBinary(wire)
		}),
		format: func(wire []byte) string {
			var items []string
			for _, addr := range appendAddresses(nil, wire, size) {
				items = append(items, addr.String())
			}
			return strings.Join(items, ",")
		},
		valid: func(wire []byte) bool { return len(wire) > 0 && len(wire)%size == 0 },
	}
}

func appendAddresses(addrs []netip.Addr, wire []byte, size int) []netip.Addr {
	for ; len(wire) >= size; wire = wire[size:] {
		addr, _ := netip.AddrFromSlice(wire[:size])
		addrs = append(addrs, addr)
	}
	return addrs
}

// nameList reads a comma or dot that is escaped once as part of a label, like the example in deleg
// §3.4, and one that is escaped at each level, as RFC 9460 appendix A.1 has it. It writes the latter.
var nameList = syntax{
	parse:  parseList(",.", appendName),
	format: func(wire []byte) string { return joinList(unpackNames(wire)) },
	valid: func(wire []byte) bool {
		for n := nameLength(wire); n > 0; n = nameLength(wire) {
			if wire = wire[n:]; len(wire) == 0 {
				return true
			}
		}
		return false
	},
}

// keyRefList is separated by spaces (ideleg-dnssec §2.2).
var keyRefList = syntax{
	parse: func(text, origin string) (wire []byte, err error) {
		escaped := false
		for _, name := range strings.FieldsFunc(text, func(c rune) bool {
			separates := !escaped && c < unicode.MaxASCII && unicode.IsSpace(c)
			escaped = !escaped && c == '\\'
			return separates
		}) {
			if wire, err = appendName(wire, name, origin); err != nil {
				return nil, err
			}
		}
		return wire, nil
	},
	format: func(wire []byte) string { return strings.Join(unpackNames(wire), " ") },
	valid:  nameList.valid,
}

// splitPrefixed splits items that each follow a length octet. It returns nil if one is cut short
// or has fewer than least octets.
func splitPrefixed(wire []byte, least int) []string {
	var items []string
	for len(wire) > 0 {
		n := int(wire[0])
		if n < least || n >= len(wire) {
			return nil
		}
		items, wire = append(items, string(wire[1:1+n])), wire[1+n:]
	}
	return items
}

func appendPrefixed(wire []byte, item, _ string) ([]byte, error) {
	if len(item) > 255 {
		return nil, errors.New("has an item longer than 255 octets")
	}
	return append(append(wire, byte(len(item))), item...), nil
}

var alpnList = syntax{
	parse:  parseList("", appendPrefixed),
	format: func(wire []byte) string { return joinList(splitPrefixed(wire, 1)) },
	valid:  func(wire []byte) bool { return splitPrefixed(wire, 1) != nil },
}

// leastDS is a key tag, an algorithm, a digest type and one octet of digest.
const leastDS = 5

// dsList is defined by ideleg-dnssec §2.1.
var dsList = syntax{
	parse: func(text, _ string) (wire []byte, err error) {
		for _, item := range strings.Fields(text) {
			rdata, ok := parseDS(item)
			if !ok {
				return nil, fmt.Errorf("%q is not KEYTAG:ALGORITHM:DIGESTTYPE:DIGEST", item)
			}
			if wire, err = appendPrefixed(wire, string(rdata), ""); err != nil {
				return nil, err
			}
		}
		return wire, nil
	},
	format: func(wire []byte) string {
		var items []string
		for _, ds := range unpackDS(wire) {
			items = append(items, fmt.Sprintf("%d:%d:%d:%s", ds.KeyTag, ds.Algorithm, ds.DigestType, ds.Digest))
		}
		return strings.Join(items, " ")
	},
	valid: func(wire []byte) bool { return splitPrefixed(wire, leastDS) != nil },
}

func parseDS(item string) ([]byte, bool) {
	parts := strings.Split(item, ":")
	if len(parts) != 4 {
		return nil, false
	}
	if number, ok := dns.StringToAlgorithm[strings.ToUpper(parts[1])]; ok {
		parts[1] = strconv.Itoa(int(number))
	}
	tag, errTag := strconv.ParseUint(parts[0], 10, 16)
	algorithm, errAlgorithm := strconv.ParseUint(parts[1], 10, 8)
	digestType, errType := strconv.ParseUint(parts[2], 10, 8)
	digest, errDigest := hex.DecodeString(parts[3])
	rdata := append([]byte{byte(tag >> 8), byte(tag), byte(algorithm), byte(digestType)}, digest...)
	return rdata, len(rdata) >= leastDS && errors.Join(errTag, errAlgorithm, errType, errDigest) == nil
}

func unpackDS(wire []byte) []*dns.DS {
	var set []*dns.DS
	for _, item := range splitPrefixed(wire, leastDS) {
		set = append(set, &dns.DS{
			Hdr:    dns.RR_Header{Rrtype: dns.TypeDS, Class: dns.ClassINET},
			KeyTag: binary.BigEndian.Uint16([]byte(item)), Algorithm: item[2], DigestType: item[3],
			Digest: fmt.Sprintf("%X", item[4:]),
		})
	}
	return set
}
