package deleg

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// Keys of deleg §8.2.2.
const (
	keyServerIPv4 = 1
	keyServerIPv6 = 2
	keyServerName = 3
	keyInclude    = 4
)

var infoKeys = newRegistry(
	keyDefinition{keyServerIPv4, []string{"server-ipv4", "server-ip4"}, addressList("IPv4", 4)},
	keyDefinition{keyServerIPv6, []string{"server-ipv6", "server-ip6"}, addressList("IPv6", 16)},
	keyDefinition{keyServerName, []string{"server-name"}, nameList},
	keyDefinition{keyInclude, []string{"include-delegparam", "include-name", "include-delegi"}, nameList},
)

// Info is the well-formed data of one DELEG or DELEGPARAM record.
type Info struct{ params params }

// UnpackInfo checks rdata and keeps a reference to it.
func UnpackInfo(rdata []byte) (Info, error) {
	if err := infoKeys.check(rdata); err != nil {
		return Info{}, err
	}
	return Info{rdata}, nil
}

func (i Info) String() string { return strings.Join(infoKeys.format(i.params), " ") }

// Servers is what one record adds to a resolver's list of servers. Only one field is set.
type Servers struct {
	Addresses []netip.Addr
	Names     []string // of servers
	Includes  []string // of DELEGPARAM RRsets
}

// Servers applies deleg §5.1.2 to a record that serves the delegation of child. The error says why
// a resolver must skip the record.
func (i Info) Servers(d Dialect, child string) (Servers, error) {
	known := func(key uint16) bool { return infoKeys.find(key) != nil }
	if err := infoKeys.checkMandatory(i.params, known); err != nil {
		return Servers{}, err
	}
	addrs := appendAddresses(appendAddresses(nil, i.params.get(keyServerIPv4), 4), i.params.get(keyServerIPv6), 16)
	names, includes := unpackNames(i.params.get(keyServerName)), unpackNames(i.params.get(keyInclude))
	if d != Draft02 {
		if min(len(addrs), 1)+min(len(names), 1)+min(len(includes), 1) > 1 {
			return Servers{}, errors.New("the record mixes addresses, server-name and include-delegparam")
		}
		for _, name := range slices.Concat(names, includes) {
			if dns.IsSubDomain(child, name) {
				return Servers{}, fmt.Errorf("%s lies inside the delegated zone %s", name, child)
			}
		}
	}
	switch {
	case addrs != nil:
		return Servers{Addresses: addrs}, nil
	case names != nil:
		return Servers{Names: names}, nil
	case includes != nil:
		return Servers{Includes: includes}, nil
	}
	return Servers{}, errors.New("the record names no server")
}
