package delegresolve

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	engine "github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

func prefixes(into *[]netip.Prefix) host.Option {
	return host.Option{Usage: "CIDR...", Repeats: true, Set: func(args []string) error {
		for _, arg := range args {
			prefix, err := netip.ParsePrefix(arg)
			if addr, errAddr := netip.ParseAddr(arg); errAddr == nil {
				prefix, err = addr.Prefix(addr.BitLen())
			}
			if err != nil {
				return fmt.Errorf("%q is not an address or a CIDR block", arg)
			}
			*into = append(*into, prefix)
		}
		return nil
	}}
}

func parsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("%q is not a port from 1 to 65535", text)
	}
	return uint16(port), nil
}

const (
	minCacheSize = 64 << 10
	maxCacheSize = 1 << 40
)

var sizeSyntax = regexp.MustCompile(`^(\d{1,13})(?:([KMG])I?)?B?$`)

func parseSize(text string) (int64, error) {
	if parts := sizeSyntax.FindStringSubmatch(strings.ToUpper(text)); parts != nil {
		number, _ := strconv.ParseInt(parts[1], 10, 64)
		shift := map[string]int{"K": 10, "M": 20, "G": 30}[parts[2]]
		if number <= maxCacheSize>>shift && number<<shift >= minCacheSize {
			return number << shift, nil
		}
	}
	return 0, fmt.Errorf("%q is not a size from 64K to 1024G, like 64M", text)
}

var errNotAnAddress = errors.New("is not an IP address with an optional port")

// parseServer reads ADDRESS[:PORT], or tls://[NAME@]ADDRESS[:PORT]. Without a name, the certificate
// must hold the address.
func parseServer(text string) ([]engine.Server, error) {
	rest, isTLS := strings.CutPrefix(text, "tls://")
	port, name := uint16(53), ""
	if isTLS {
		port = 853
		if before, after, hasName := strings.Cut(rest, "@"); hasName {
			name, rest = before, after
		}
	}
	rest = strings.TrimPrefix(rest, "dns://")
	addrPort, err := netip.ParseAddrPort(rest)
	if addr, errAddr := netip.ParseAddr(strings.Trim(rest, "[]")); errAddr == nil {
		addrPort, err = netip.AddrPortFrom(addr, port), nil
	}
	if err != nil || addrPort.Port() == 0 {
		return nil, fmt.Errorf("%q %w", text, errNotAnAddress)
	}
	server := engine.Server{Addr: netip.AddrPortFrom(addrPort.Addr().Unmap(), addrPort.Port())}
	if isTLS {
		server.TLSName = cmp.Or(strings.TrimSuffix(name, "."), server.Addr.Addr().String())
	}
	return []engine.Server{server}, nil
}

func readResolvConf(path string) ([]engine.Server, error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%q %w, nor a resolv.conf file", path, errNotAnAddress)
	}
	config, err := dns.ClientConfigFromFile(path)
	if err != nil {
		return nil, err
	}
	var servers []engine.Server
	for _, address := range config.Servers {
		server, err := parseServer(address)
		if err != nil {
			return nil, fmt.Errorf("%s: nameserver %w", path, err)
		}
		servers = append(servers, server...)
	}
	if servers == nil {
		return nil, fmt.Errorf("%s has no nameserver line", path)
	}
	return servers, nil
}
