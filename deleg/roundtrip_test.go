package deleg_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"flag"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/coredns-deleg/coredns-deleg/deleg"
)

func init() { _, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "1000") }

// octet favours those that need escapes.
var octet = rapid.OneOf(rapid.Byte(), rapid.SampledFrom([]byte(`a=,.\" ;()@$`)))

func repeated(item *rapid.Generator[[]byte], least int) *rapid.Generator[[]byte] {
	return rapid.Map(rapid.SliceOfN(item, least, 3), func(items [][]byte) []byte { return bytes.Join(items, nil) })
}

func octets(least, most int) *rapid.Generator[[]byte] { return rapid.SliceOfN(octet, least, most) }

func prefixed(least int) *rapid.Generator[[]byte] {
	return rapid.Map(octets(least, 9), func(b []byte) []byte { return append([]byte{byte(len(b))}, b...) })
}

var wireName = rapid.Map(repeated(prefixed(1), 0), func(labels []byte) []byte { return append(labels, 0) })

func drawParams(t *rapid.T, values map[uint16]*rapid.Generator[[]byte]) (wire []byte) {
	var mandatory []byte
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if rapid.Bool().Draw(t, "present") {
			value := values[key].Draw(t, "value")
			wire = append(binary.BigEndian.AppendUint32(wire, uint32(key)<<16|uint32(len(value))), value...)
			if rapid.Bool().Draw(t, "mandatory") {
				mandatory = binary.BigEndian.AppendUint16(mandatory, key)
			}
		}
	}
	if mandatory != nil {
		wire = slices.Concat([]byte{0, 0, 0, byte(len(mandatory))}, mandatory, wire)
	}
	return wire
}

func TestWireSurvivesText(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		info := drawParams(rt, map[uint16]*rapid.Generator[[]byte]{
			1: repeated(octets(4, 4), 1), 2: repeated(octets(16, 16), 1), 3: repeated(wireName, 1), 4: repeated(wireName, 1),
			9: octets(0, 9), 65280: octets(0, 9),
		})
		service := slices.Concat(octets(2, 2).Draw(rt, "priority"), wireName.Draw(rt, "target"), drawParams(rt, map[uint16]*rapid.Generator[[]byte]{
			1: repeated(prefixed(1), 1), 2: octets(0, 0), 3: octets(2, 2), 4: repeated(octets(4, 4), 1), 5: octets(1, 9),
			6: repeated(octets(16, 16), 1), 7: octets(0, 9), 667: octets(0, 9), 65280: repeated(prefixed(5), 1), 65281: repeated(wireName, 1),
		}))
		for rrtype, wire := range map[uint16][]byte{deleg.TypeDELEG: info, deleg.TypeIDELEG: service} {
			text := deleg.IANA.Format(rrtype, wire)
			if len(wire) > 0 && strings.HasPrefix(text, `\#`) {
				rt.Fatalf("%x was taken as malformed", wire)
			}
			if again := mustRDATA(t, "a. "+deleg.IANA.TypeName(rrtype)+" "+text); !bytes.Equal(again, wire) {
				rt.Fatalf("%x prints as %s, which reads as %x", wire, text, again)
			}
		}
	})
}

func FuzzWire(f *testing.F) {
	for _, v := range vectors {
		wire, _ := hex.DecodeString(v.wire)
		f.Add(wire)
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		if len(wire) > 400 { // miekg/dns bounds the length of a token
			return
		}
		for _, rrtype := range []uint16{deleg.TypeDELEG, deleg.TypeIDELEG} {
			text := deleg.IANA.Format(rrtype, wire)
			if again := mustRDATA(t, "a. "+deleg.IANA.TypeName(rrtype)+" "+text); !bytes.Equal(again, wire) {
				t.Fatalf("%x prints as %s, which reads as %x", wire, text, again)
			}
		}
		if info, err := deleg.UnpackInfo(wire); err == nil {
			if s, err := info.Servers(deleg.IANA, "a."); (err == nil) != (len(s.Addresses)+len(s.Names)+len(s.Includes) > 0) {
				t.Fatalf("%x: %v, %v", wire, s, err)
			}
		}
	})
}

func FuzzText(f *testing.F) {
	for _, v := range vectors {
		_, data, _ := strings.Cut(v.text, " ")
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, asked := range []uint16{deleg.TypeDELEG, deleg.TypeIDELEG} {
			rrtype, wire, err := deleg.IANA.Parse("a._deleg.", asked, strings.Split(text, "\n"), "example.")
			if err == nil && strings.HasPrefix(deleg.IANA.Format(rrtype, wire), `\# `) {
				t.Fatalf("%q was accepted, but %x is malformed", text, wire)
			}
		}
	})
}
