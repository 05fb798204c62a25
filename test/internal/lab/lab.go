// Package lab builds small DNS trees for tests: on loopback with real servers, or in memory.
package lab

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth"
)

// A Lab owns one /24 of loopback, so labs run side by side on the same ports.
//
// In all text that it is given, #N is its Nth address, %PORT its port for DNS, %DIR its directory,
// %DS(zone.) that zone's DS record, %PARAM(zone.) its ds= parameter and %KEY(zone.) its key's path.
type Lab struct {
	testing.TB
	Dir  string
	Port uint16
	// Launcher, if set, is a command that starts each server, such as taskset.
	Launcher string

	network   [3]byte
	resolvers int
	keys      map[string]idelegauth.Key

	mu      sync.Mutex
	queries []Query
	hooks   map[int]Hook
}

var labs atomic.Uint32

// New returns an empty lab whose root server, when it has one, is #1.
func New(t testing.TB) *Lab {
	n := labs.Add(1)
	dir, err := os.MkdirTemp("", "lab") // t.TempDir puts the test's name in the path, which some servers cannot read
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	l := &Lab{
		TB: t, Dir: dir, Port: 15353, network: [3]byte{127, byte(16 + os.Getpid()%40*4 + int(n>>8&3)), byte(n)},
		keys: map[string]idelegauth.Key{}, hooks: map[int]Hook{},
	}
	l.Write("hints", ". 3600 NS ns.\nns. 3600 A #1\n")
	return l
}

// Addr returns #n.
func (l *Lab) Addr(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{l.network[0], l.network[1], l.network[2], byte(n)})
}

// At returns #n with the lab's port.
func (l *Lab) At(n int) string { return netip.AddrPortFrom(l.Addr(n), l.Port).String() }

// Must stops the test on an error.
func (l *Lab) Must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

// MakeKey makes the key that Key returns for owner from then on.
func (l *Lab) MakeKey(owner string, algorithm uint8, flags uint16) idelegauth.Key {
	key, err := idelegauth.GenerateKey(l.Dir, owner, algorithm, flags)
	l.Must(err)
	l.keys[owner] = key
	return key
}

// Key returns owner's key. By default that is a P-256 key with ADT.
func (l *Lab) Key(owner string) idelegauth.Key {
	if key, ok := l.keys[owner]; ok {
		return key
	}
	return l.MakeKey(owner, dns.ECDSAP256SHA256, dns.ZONE|dns.SEP|deleg.FlagADT)
}

var placeholder = regexp.MustCompile(`#(\d+)|%(PORT|DIR|DS|PARAM|KEY)(?:\(([^)]*)\))?`)

// Expand fills in the placeholders.
func (l *Lab) Expand(text string) string {
	return placeholder.ReplaceAllStringFunc(text, func(match string) string {
		parts := placeholder.FindStringSubmatch(match)
		switch parts[2] {
		case "PORT":
			return strconv.Itoa(int(l.Port))
		case "DIR":
			return l.Dir
		case "DS":
			return l.Key(parts[3]).DS
		case "PARAM":
			return l.Key(parts[3]).Param
		case "KEY":
			return l.Key(parts[3]).Base
		}
		n, _ := strconv.Atoi(parts[1])
		return l.Addr(n).String()
	})
}

// Write replaces a file in the lab's directory in one step, and returns its path.
func (l *Lab) Write(name, text string) string {
	l.Helper()
	path := filepath.Join(l.Dir, name)
	l.Must(os.MkdirAll(filepath.Dir(path), 0o755))
	l.Must(os.WriteFile(path+"~", []byte(l.Expand(text)), 0o644))
	l.Must(os.Rename(path+"~", path))
	return path
}

// A Zone gets a SOA, NS and address at its apex before its Text.
type Zone struct {
	Origin string
	At     []int // the servers that hold it
	Text   string
	// Signed uses the origin's key, and Signers those of other names.
	Signed        bool
	Signers       []string
	NSEC3, OptOut bool
	// Unaware leaves IDELEG out of referrals.
	Unaware, NoDeriveNS bool
	Dialect             deleg.Dialect
	Serial              int
}

// WWW is a record that tells which zone answered.
const WWW = "www A 192.0.2.80\n"

// Root delegates p. to #2 and op. to #4 by NS, with DS records if it is signed.
func Root(signed bool) Zone {
	root := Zone{Origin: ".", At: []int{1}, Signed: signed, Text: "p NS ns.p\nns.p A #2\nop NS ns.op\nns.op A #4\n"}
	if signed {
		root.Text += "%DS(p.)\n%DS(op.)\n"
	}
	return root
}

// Parent is p. at #2.
func Parent(signed bool, text string) Zone {
	return Zone{Origin: "p.", At: []int{2}, Signed: signed, Text: text}
}

// Child is a zone at #3 that holds WWW.
func Child(signed bool, origin string) Zone {
	return Zone{Origin: origin, At: []int{3}, Signed: signed, Text: WWW}
}

// Operator is op. at #4. Its name host.op. has the address #3.
func Operator(signed bool, text string) Zone {
	return Zone{Origin: "op.", At: []int{4}, Signed: signed, Text: "host A #3\n" + text}
}

// WriteZone returns the path of the zone's file.
func (l *Lab) WriteZone(z Zone) string {
	text := fmt.Sprintf("$ORIGIN %s\n$TTL 3600\n@ SOA ns h %d 7200 900 1209600 300\n@ NS ns\n", z.Origin, cmp.Or(z.Serial, 1))
	for _, n := range z.At {
		text += fmt.Sprintf("ns A #%d\n", n)
	}
	return l.Write(fmt.Sprint("db.", z.Origin, z.At[0]), text+z.Text)
}

func (l *Lab) signing(z Zone) idelegauth.Signing {
	signing := idelegauth.Signing{NSEC3: z.NSEC3 || z.OptOut, OptOut: z.OptOut}
	if z.Signed {
		signing.Keys = append(signing.Keys, l.Key(z.Origin).Base)
	}
	for _, owner := range z.Signers {
		signing.Keys = append(signing.Keys, l.Key(owner).Base)
	}
	return signing
}

// A Query is one that a lab's server received.
type Query struct {
	Server int
	Name   string
	Type   uint16
	DE     bool
	TCP    bool
}

func (q Query) String() string { return fmt.Sprintf("#%d %s %s", q.Server, q.Name, dns.Type(q.Type)) }

// A Hook stands between a server and its clients. It may change the query before it calls next,
// and the reply after. If it returns nil, no reply is sent.
type Hook func(query *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg

// SetHook replaces the hook of server #n; nil removes it.
func (l *Lab) SetHook(n int, hook Hook) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hooks[n] = hook
}

// Drop is a dead server.
func Drop(*dns.Msg, func(*dns.Msg) *dns.Msg) *dns.Msg { return nil }

// Refuse is a lame server.
func Refuse(query *dns.Msg, _ func(*dns.Msg) *dns.Msg) *dns.Msg {
	return new(dns.Msg).SetRcode(query, dns.RcodeRefused)
}

// StripDE makes the server's clients seem unaware.
func StripDE(query *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
	if opt := query.IsEdns0(); opt != nil {
		opt.Hdr.Ttl &^= deleg.FlagDE
	}
	return next(query)
}

// Edit returns a hook that changes each reply.
func Edit(edit func(reply *dns.Msg)) Hook {
	return func(query *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
		reply := next(query)
		if reply != nil {
			edit(reply)
		}
		return reply
	}
}

// Strip removes the records of those types, and their signatures, from all sections.
func Strip(m *dns.Msg, types ...uint16) {
	for _, section := range []*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
		*section = slices.DeleteFunc(*section, func(rr dns.RR) bool {
			sig, isSignature := rr.(*dns.RRSIG)
			return slices.Contains(types, rr.Header().Rrtype) || isSignature && slices.Contains(types, sig.TypeCovered)
		})
	}
}

// RR parses one record.
func (l *Lab) RR(text string) dns.RR {
	rr, err := dns.NewRR(l.Expand(text))
	if err != nil {
		panic(err) // hooks call this from goroutines that cannot stop a test
	}
	return rr
}

// receive logs a query, and answers it through the server's hook.
func (l *Lab) receive(n int, query *dns.Msg, overTCP bool, next func(*dns.Msg) *dns.Msg) *dns.Msg {
	l.mu.Lock()
	l.queries = append(l.queries, Query{n, strings.ToLower(query.Question[0].Name), query.Question[0].Qtype, deleg.DE(query), overTCP})
	hook := l.hooks[n]
	l.mu.Unlock()
	if hook == nil {
		return next(query)
	}
	return hook(query, next)
}

// Queries returns those received since it was last called.
func (l *Lab) Queries() []Query {
	l.mu.Lock()
	defer l.mu.Unlock()
	queries := l.queries
	l.queries = nil
	return queries
}

// Count returns how many of the queries have text in their String.
func Count(queries []Query, text string) (n int) {
	for _, q := range queries {
		if strings.Contains(q.String(), text) {
			n++
		}
	}
	return n
}
