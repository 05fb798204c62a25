package delegresolve

import (
	"crypto/x509"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
)

// IDELEGMode says how the resolver looks for IDELEG records that a referral does not carry.
type IDELEGMode uint8

const (
	// IDELEGOn asks after a referral, and uses NS if that query fails in a zone not known to have _deleg.
	IDELEGOn IDELEGMode = iota
	// IDELEGParallel asks beside every query, and so also finds cuts that have no NS.
	IDELEGParallel
	// IDELEGStrict is like IDELEGOn, but any failed query is SERVFAIL.
	IDELEGStrict
	// IDELEGOff ignores IDELEG.
	IDELEGOff
)

// A Route sends the names in a zone to fixed servers.
type Route struct {
	Zone string // canonical
	// Forward means that the servers are resolvers, and not authoritative.
	Forward bool
	Servers []Server
}

// A Server with a TLSName is reached by DNS over TLS.
type Server struct {
	Addr    netip.AddrPort
	TLSName string
}

// Config's zero value is a validating resolver on the Internet's root servers and root keys.
type Config struct {
	// HintsFile and AnchorFiles replace the built-in root servers and trust anchors.
	HintsFile   string
	AnchorFiles []string
	Routes      []Route
	// Insecure lists canonical zones that are not validated.
	Insecure []string
	NoDNSSEC bool
	// ValidateAt, if set, is the time as of which signatures are checked.
	ValidateAt time.Time
	NoMinimise bool
	IDELEG     IDELEGMode
	// IDELEGAsSVCB asks for SVCB at delegation points, as the first IDELEG draft did.
	IDELEGAsSVCB bool
	Dialect      deleg.Dialect
	// Opportunistic allows plain DNS to a server whose encrypted endpoints all fail.
	Opportunistic bool
	// RootCAs replaces the system's certificate authorities.
	RootCAs *x509.CertPool
	// Port is where learned servers listen for plain DNS; 0 means 53.
	Port uint16
	// AllowServers lists loopback, link-local, multicast and zero addresses that may be contacted.
	AllowServers []netip.Prefix
	// CacheSize is in bytes; 0 means 64 MiB.
	CacheSize int64
	// ServeStale is how long after its expiry an answer may stand in for a failure (RFC 8767).
	ServeStale time.Duration
	// Limits overrides defaults by name; see CheckLimit.
	Limits map[string]int

	// Warn receives remarks on the configuration.
	Warn     func(string)
	Observer observe.Resolver
	// Trace makes the observer's reports complete, at some cost.
	Trace bool
	// Network and Now replace the real network and clock.
	Network transport.Exchanger
	Now     func() time.Time
}

// Bounds on how long anything is cached.
const (
	maxPositiveTTL = 86400
	maxNegativeTTL = 3600
)

type limit uint8

const (
	limitQueries limit = iota
	limitTime
	limitCNAME
	limitDepth
	limitSignatures
	limitRRsetSignatures
	limitHashes
	limitServers
	limitNames
	limitAliases
	limitInclude
	limitIterations
	limitKeysPerTag
	limitInflight
	limitCount
)

var limitTable = [limitCount]struct {
	name, counts   string
	standard, most int
}{
	limitQueries:         {"queries", "upstream queries for one client query", 128, 10_000},
	limitTime:            {"time", "seconds for one client query", 10, 120},
	limitCNAME:           {"cname", "CNAME and DNAME steps", 11, 100},
	limitDepth:           {"depth", "nested lookups for servers", 7, 32},
	limitSignatures:      {"signatures", "signature checks for one client query", 64, 10_000},
	limitRRsetSignatures: {"rrset_signatures", "signature checks for one RRset", 8, 100},
	limitHashes:          {"nsec3_hashes", "NSEC3 hashes for one client query", 128, 10_000},
	limitServers:         {"servers", "servers for one cut", 32, 1000},
	limitNames:           {"names", "server names looked up for one cut", 8, 100},
	limitAliases:         {"aliases", "aliases followed for one IDELEG RRset", 8, 100},
	limitInclude:         {"include", "steps in an include chain", 3, 32},
	limitIterations:      {"nsec3_iterations", "NSEC3 iterations", 50, 2500},
	limitKeysPerTag:      {"keys_per_tag", "keys tried for one key tag", 4, 64},
	limitInflight:        {"inflight", "resolutions in flight", 1000, 1_000_000},
}

type limits [limitCount]int

// CheckLimit says why Config.Limits cannot hold that name and value.
func CheckLimit(name string, value int) error {
	return new(limits).set(name, value)
}

func (l *limits) set(name string, value int) error {
	for i, row := range limitTable {
		least := 1
		if limit(i) == limitIterations {
			least = 0
		}
		switch {
		case row.name != name:
		case value < least || value > row.most:
			return fmt.Errorf("limit %s must be from %d to %d", name, least, row.most)
		default:
			l[i] = value
			return nil
		}
	}
	return fmt.Errorf("unknown limit %q: use one of %s", name, strings.Join(LimitNames(), ", "))
}

// LimitNames returns the keys that Config.Limits can have.
func LimitNames() []string {
	var names []string
	for _, row := range limitTable {
		names = append(names, row.name)
	}
	return names
}

func newLimits(overrides map[string]int) (l limits, err error) {
	for i, row := range limitTable {
		l[i] = row.standard
	}
	for name, value := range overrides {
		if err := l.set(name, value); err != nil {
			return l, err
		}
	}
	return l, nil
}
