package deleg

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

const maxNameLength = 255

var errRelativeName = errors.New("a relative name needs an origin")

func isNumber(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

// unescape decodes the body of a character string (RFC 9460 appendix A). An escaped octet that is
// listed in keep stays escaped, for the next level of decoding.
func unescape(s, keep string) (string, error) {
	if !strings.Contains(s, `\`) {
		return s, nil
	}
	var out strings.Builder
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '\\' {
			if i++; i == len(s) {
				return "", errors.New("ends in a lone backslash")
			}
			if c = s[i]; c >= '0' && c <= '9' {
				n, err := strconv.ParseUint(s[i:min(i+3, len(s))], 10, 8)
				if err != nil || i+3 > len(s) {
					return "", errors.New(`a \DDD escape needs three digits, 000 to 255`)
				}
				c = byte(n)
				i += 2
			}
			if strings.IndexByte(keep, c) >= 0 {
				out.WriteByte('\\')
			}
		}
		out.WriteByte(c)
	}
	return out.String(), nil
}

// escape is the inverse of unescape. It leaves spaces alone: the caller adds quotes.
func escape(s string) string {
	var out strings.Builder
	for _, c := range []byte(s) {
		switch {
		case c == '\\':
			out.WriteString(`\\`)
		case c < ' ' || c > '~' || strings.IndexByte(`";()`, c) >= 0:
			fmt.Fprintf(&out, `\%03d`, c)
		default:
			out.WriteByte(c)
		}
	}
	return out.String()
}

// splitList decodes a comma-separated list (RFC 9460 appendix A.1); keep is as for unescape.
func splitList(text, keep string) ([]string, error) {
	value, err := unescape(text, keep)
	if err != nil {
		return nil, err
	}
	var items []string
	item := make([]byte, 0, 64)
	for i := 0; i <= len(value); i++ {
		if i == len(value) || value[i] == ',' {
			if len(item) == 0 {
				return nil, errors.New("has an empty list item")
			}
			items, item = append(items, string(item)), item[:0]
			continue
		}
		if value[i] == '\\' && i+1 < len(value) && (value[i+1] == ',' || value[i+1] == '\\') {
			i++
		}
		item = append(item, value[i])
	}
	return items, nil
}

var listEscaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`)

func joinList(items []string) string {
	escaped := make([]string, len(items))
	for i, item := range items {
		escaped[i] = listEscaper.Replace(item)
	}
	return escape(strings.Join(escaped, ","))
}

// appendName appends the uncompressed wire form of name.
func appendName(wire []byte, name, origin string) ([]byte, error) {
	if _, err := unescape(name, ""); err != nil {
		return nil, fmt.Errorf("name %q: %w", name, err)
	}
	switch {
	case dns.IsFqdn(name):
	case origin == "":
		return nil, errRelativeName
	case name == "@":
		name = origin
	case origin == ".":
		name += "."
	default:
		name += "." + origin
	}
	var buf [maxNameLength]byte
	n, err := dns.PackDomainName(name, buf[:], 0, nil, false)
	if err != nil || n > maxNameLength {
		return nil, fmt.Errorf("%q is not a domain name", name)
	}
	return append(wire, buf[:n]...), nil
}

// nameLength returns the length of the uncompressed name that starts wire, or 0 if there is none.
func nameLength(wire []byte) int {
	for off := 0; off < min(len(wire), maxNameLength) && wire[off] < 64; off += 1 + int(wire[off]) {
		if wire[off] == 0 {
			return off + 1
		}
	}
	return 0
}

// unpackNames reads names that nameLength has accepted.
func unpackNames(wire []byte) []string {
	var names []string
	for off := 0; off < len(wire); {
		name, next, err := dns.UnpackDomainName(wire, off)
		if err != nil {
			break
		}
		names, off = append(names, name), next
	}
	return names
}
