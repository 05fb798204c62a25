package deleg

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strconv"
	"strings"
)

const (
	keyMandatory = 0
	keyReserved  = 65535
)

// ErrUnsupportedKey marks a well-formed record that needs a key which this package cannot honour.
var ErrUnsupportedKey = errors.New("not supported")

// params is a list of key=value pairs in the wire form of RFC 9460 §2.2.
type params []byte

// all yields the pairs of a list that registry.check has accepted.
func (p params) all() iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for rest := p; len(rest) > 0; {
			end := 4 + int(binary.BigEndian.Uint16(rest[2:]))
			if !yield(binary.BigEndian.Uint16(rest), rest[4:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}

// get returns nil if the key is absent.
func (p params) get(key uint16) []byte {
	for k, value := range p.all() {
		if k == key {
			return value
		}
	}
	return nil
}

type keyDefinition struct {
	number uint16
	names  []string // today's spelling comes first
	syntax syntax
}

// A registry holds the keys of one family of records.
type registry struct{ keys []keyDefinition }

func newRegistry(keys ...keyDefinition) *registry {
	r := &registry{}
	mandatory := syntax{parse: r.parseMandatory, format: r.formatMandatory, valid: validMandatory}
	r.keys = slices.Concat(keys, []keyDefinition{{keyMandatory, []string{"mandatory"}, mandatory}})
	return r
}

func (r *registry) find(key uint16) *keyDefinition {
	for i := range r.keys {
		if r.keys[i].number == key {
			return &r.keys[i]
		}
	}
	return nil
}

func (r *registry) name(key uint16) string {
	if def := r.find(key); def != nil {
		return def.names[0]
	}
	return "key" + strconv.Itoa(int(key))
}

func (r *registry) syntax(key uint16) syntax {
	if def := r.find(key); def != nil {
		return def.syntax
	}
	return opaqueValue
}

// lookup finds a key by name. The value of keyNNNNN is its wire form, known or not (RFC 9460 §2.1).
func (r *registry) lookup(name string) (uint16, syntax, error) {
	name = strings.ToLower(name)
	for _, def := range r.keys {
		if slices.Contains(def.names, name) {
			return def.number, def.syntax, nil
		}
	}
	digits, ok := strings.CutPrefix(name, "key")
	key, err := strconv.ParseUint(digits, 10, 16)
	if ok && err == nil && key != keyReserved && digits == strconv.FormatUint(key, 10) {
		return uint16(key), opaqueValue, nil
	}
	var known []string
	for _, def := range r.keys {
		known = append(known, def.names[0])
	}
	return 0, syntax{}, fmt.Errorf("unknown key %q: use %s or keyNNNNN", name, strings.Join(known, ", "))
}

// parse appends the wire form of fields to rdata.
func (r *registry) parse(rdata []byte, fields []string, origin string) ([]byte, error) {
	type pair struct {
		key   uint16
		value []byte
	}
	pairs := make([]pair, 0, 8)
	size := len(rdata)
	for _, field := range fields {
		name, text, _ := strings.Cut(field, "=")
		key, syntax, err := r.lookup(name)
		if err != nil {
			return nil, err
		}
		if len(text) >= 2 && text[0] == '"' && text[len(text)-1] == '"' {
			text = text[1 : len(text)-1]
		}
		var value []byte
		if text != "" {
			if value, err = syntax.parse(text, origin); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
		}
		pairs = append(pairs, pair{key, value})
		size += 4 + len(value)
	}
	if size > math.MaxUint16 {
		return nil, fmt.Errorf("the record has %d octets of data; the limit is %d", size, math.MaxUint16)
	}
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(a.key, b.key) })
	start := len(rdata)
	rdata = slices.Grow(rdata, size-start)
	for _, p := range pairs {
		rdata = binary.BigEndian.AppendUint16(rdata, p.key)
		rdata = binary.BigEndian.AppendUint16(rdata, uint16(len(p.value)))
		rdata = append(rdata, p.value...)
	}
	return rdata, r.check(rdata[start:])
}

// check applies the rules of RFC 9460 §2.2.
func (r *registry) check(wire []byte) error {
	for previous := -1; len(wire) > 0; {
		if len(wire) < 4 || len(wire) < 4+int(binary.BigEndian.Uint16(wire[2:])) {
			return errors.New("the data ends inside a parameter")
		}
		key, end := binary.BigEndian.Uint16(wire), 4+int(binary.BigEndian.Uint16(wire[2:]))
		valid := r.syntax(key).valid(wire[4:end])
		switch {
		case key == keyReserved:
			return errors.New("key65535 is reserved")
		case int(key) == previous:
			return fmt.Errorf("%s is given twice: put its values in one list", r.name(key))
		case int(key) < previous:
			return fmt.Errorf("%s is out of order", r.name(key))
		case !valid && end == 4:
			return fmt.Errorf("%s needs a value", r.name(key))
		case !valid:
			return fmt.Errorf("%s has a malformed value", r.name(key))
		}
		previous, wire = int(key), wire[end:]
	}
	return nil
}

// texts yields each key's name and its escaped, unquoted value.
func (r *registry) texts(p params) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for key, value := range p.all() {
			if !yield(r.name(key), r.syntax(key).format(value)) {
				return
			}
		}
	}
}

func (r *registry) format(p params) []string {
	var fields []string
	for name, text := range r.texts(p) {
		switch {
		case text == "":
			fields = append(fields, name)
		case strings.Contains(text, " "):
			fields = append(fields, name+`="`+text+`"`)
		default:
			fields = append(fields, name+"="+text)
		}
	}
	return fields
}

func (r *registry) parseMandatory(text, _ string) ([]byte, error) {
	names, err := splitList(text, "")
	if err != nil {
		return nil, err
	}
	keys := make([]uint16, len(names))
	for i, name := range names {
		if keys[i], _, err = r.lookup(name); err != nil {
			return nil, err
		}
	}
	slices.Sort(keys)
	return binary.Append(nil, binary.BigEndian, keys)
}

func (r *registry) formatMandatory(wire []byte) string {
	var names []string
	for key := range slices.Chunk(wire, 2) {
		names = append(names, r.name(binary.BigEndian.Uint16(key)))
	}
	return strings.Join(names, ",")
}

// validMandatory wants keys in rising order, without "mandatory" itself (RFC 9460 §8).
func validMandatory(wire []byte) bool {
	previous := uint16(keyMandatory)
	for pair := range slices.Chunk(wire, 2) {
		if len(pair) < 2 {
			return false
		}
		key := binary.BigEndian.Uint16(pair)
		if key <= previous || key == keyReserved {
			return false
		}
		previous = key
	}
	return len(wire) > 0
}

// checkMandatory fails unless each mandatory key is present and supported (deleg §3.5).
func (r *registry) checkMandatory(p params, supported func(key uint16) bool) error {
	for pair := range slices.Chunk(p.get(keyMandatory), 2) {
		key := binary.BigEndian.Uint16(pair)
		if p.get(key) == nil {
			return fmt.Errorf("mandatory lists %s, which the record lacks", r.name(key))
		}
		if !supported(key) {
			return fmt.Errorf("mandatory lists %s, which is %w", r.name(key), ErrUnsupportedKey)
		}
	}
	return nil
}
