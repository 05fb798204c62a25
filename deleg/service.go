package deleg

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// Keys of RFC 9460, 9461 and 9540. The last two have no number yet, so these are private-use.
const (
	keyALPN          = 1
	keyNoDefaultALPN = 2
	keyPort          = 3
	keyIPv4Hint      = 4
	keyECH           = 5
	keyIPv6Hint      = 6
	keyDoHPath       = 7
	keyOHTTP         = 8
	keyDS            = 65280
	keyDNSKEYRef     = 65281
)

var serviceKeys = newRegistry(
	keyDefinition{keyALPN, []string{"alpn"}, alpnList},
	keyDefinition{keyNoDefaultALPN, []string{"no-default-alpn"}, noValue},
	keyDefinition{keyPort, []string{"port"}, portValue},
	keyDefinition{keyIPv4Hint, []string{"ipv4hint"}, addressList("IPv4", 4)},
	keyDefinition{keyECH, []string{"ech"}, base64Value},
	keyDefinition{keyIPv6Hint, []string{"ipv6hint"}, addressList("IPv6", 16)},
	keyDefinition{keyDoHPath, []string{"dohpath"}, opaqueValue},
	keyDefinition{keyOHTTP, []string{"ohttp"}, noValue},
	keyDefinition{keyDS, []string{"ds"}, dsList},
	keyDefinition{keyDNSKEYRef, []string{"dnskeyref"}, keyRefList},
)

// Service is the well-formed data of one IDELEG or SVCB record.
type Service struct {
	Priority uint16 // 0 is AliasMode
	Target   string
	params   params
}

// UnpackService checks rdata and keeps a reference to it.
func UnpackService(rdata []byte) (Service, error) {
	n := nameLength(rdata[min(2, len(rdata)):])
	if n == 0 {
		return Service{}, errors.New("the priority or the target is missing or malformed")
	}
	if err := serviceKeys.check(rdata[2+n:]); err != nil {
		return Service{}, err
	}
	target, _, err := dns.UnpackDomainName(rdata, 2)
	return Service{binary.BigEndian.Uint16(rdata), target, rdata[2+n:]}, err
}

func parseService(fields []string, origin string) ([]byte, error) {
	if len(fields) < 2 {
		return nil, errors.New("a priority and a target are required")
	}
	priority, err := strconv.ParseUint(fields[0], 10, 16)
	if err != nil {
		return nil, fmt.Errorf("priority %q is not a number from 0 to 65535", fields[0])
	}
	name, _, isPair := strings.Cut(fields[1], "=")
	if _, _, err := serviceKeys.lookup(name); isPair && err == nil {
		return nil, fmt.Errorf(`the target is missing before %s=: give a name, or "."`, name)
	}
	rdata, err := appendName(binary.BigEndian.AppendUint16(nil, uint16(priority)), fields[1], origin)
	if err != nil {
		return nil, err
	}
	return serviceKeys.parse(rdata, fields[2:], origin)
}

func (s Service) String() string {
	return strings.Join(append([]string{strconv.Itoa(int(s.Priority)), s.Target}, serviceKeys.format(s.params)...), " ")
}

// Params yields the name of each parameter and its value in presentation form, without quotes.
func (s Service) Params() iter.Seq2[string, string] { return serviceKeys.texts(s.params) }

// IsLegacy reports whether the record is "0 .", which tells resolvers to use NS.
func (s Service) IsLegacy() bool { return s.Priority == 0 && s.Target == "." }

// CheckMandatory says why a resolver must skip the record, if a mandatory key is missing or unsupported.
func (s Service) CheckMandatory() error {
	return serviceKeys.checkMandatory(s.params, func(key uint16) bool {
		return serviceKeys.find(key) != nil && key != keyECH && key != keyOHTTP
	})
}

// ALPN returns the protocols that the endpoint offers. None means plain DNS.
func (s Service) ALPN() []string { return splitPrefixed(s.params.get(keyALPN), 1) }

// Port returns the endpoint's port, if it has one.
func (s Service) Port() (uint16, bool) {
	if wire := s.params.get(keyPort); wire != nil {
		return binary.BigEndian.Uint16(wire), true
	}
	return 0, false
}

// Hints returns the addresses in ipv4hint and ipv6hint.
func (s Service) Hints() []netip.Addr {
	return appendAddresses(appendAddresses(nil, s.params.get(keyIPv4Hint), 4), s.params.get(keyIPv6Hint), 16)
}

// DoHPath returns the URI template of RFC 9461, or "".
func (s Service) DoHPath() string { return string(s.params.get(keyDoHPath)) }

// HasKeys reports whether the record has ds or dnskeyref.
func (s Service) HasKeys() bool {
	return s.params.get(keyDS) != nil || s.params.get(keyDNSKEYRef) != nil
}

// DS returns the contents of the ds parameter, as records without an owner.
func (s Service) DS() []*dns.DS { return unpackDS(s.params.get(keyDS)) }

// KeyRefs returns the names in the dnskeyref parameter.
func (s Service) KeyRefs() []string { return unpackNames(s.params.get(keyDNSKEYRef)) }

var servicePrefix = regexp.MustCompile(`^(_\d+\.)?_dns\.`)

// AliasName returns the lower-case name at which to look up an AliasMode record's target: with the
// prefix of RFC 9461 §3, unless it has one.
func (s Service) AliasName() string {
	target := strings.ToLower(s.Target)
	if Host(target) != target {
		return target
	}
	return "_dns." + target
}

// Host returns a lower-case name without the prefix of RFC 9461 §3, _dns or _PORT._dns.
func Host(name string) string {
	if prefix := servicePrefix.FindString(name); prefix != name {
		return name[len(prefix):]
	}
	return name
}
