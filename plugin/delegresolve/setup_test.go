package delegresolve

import (
	"fmt"
	"strings"
	"testing"

	"github.com/coredns/caddy"
)

func parseBlock(body string) (*settings, error) {
	return parse(caddy.NewTestController("dns", "delegresolve . {\n"+body+"\n}"))
}

const manyOptions = `stub 10.0.0.0/8 192.0.2.1 [2001:db8::1]:54
forward Corp tls://dns.test@192.0.2.2 tls://192.0.2.3:8853
cache_size 2M
limit include 5
allow_clients 192.0.2.9 2001:db8::/32
ideleg parallel
serve_stale 1h`

func TestOptions(t *testing.T) {
	s, err := parseBlock(manyOptions)
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(s.Routes, s.CacheSize, s.Limits, s.clients)
	want := "[{10.in-addr.arpa. false [{192.0.2.1:53 } {[2001:db8::1]:54 }]} {corp. true [{192.0.2.2:853 dns.test} {192.0.2.3:8853 192.0.2.3}]}] " +
		"2097152 map[include:5] [192.0.2.9/32 2001:db8::/32]"
	if got != want {
		t.Errorf("got %s", got)
	}
}

func TestBadOptionsNameLineAndCause(t *testing.T) {
	for body, want := range map[string]string{
		"dnsec off":                       `:2 - Error during parsing: unknown option "dnsec"`,
		"\ndnssec maybe":                  `:3 - Error during parsing: dnssec: "maybe" is not one of off|on`,
		"port 1\nport 2":                  "given twice",
		"forward 192.0.2.1:53 ::1":        "is an address, where a zone",
		"stub tls://a.test@192.0.2.1 ::1": "is an address, where a zone",
		"insecure 192.0.2.1":              "is an address, where a zone",
		"port 0":                          "not a port",
		"stub example.":                   "write stub ZONE ADDRESS...",
		"stub example. ns.example":        "not an IP address",
		"forward . absent":                "nor a resolv.conf",
		"stub . ::1\nforward . ::1":       "already has",
		"cache_size 1K":                   "from 64K",
		"cache_size 9999999999999G":       "from 64K",
		"limit include 0":                 "from 1 to 32",
		"limit everything 1":              "use one of queries, time",
		"validate_at 2026":                "YYYYMMDDHHMMSS",
		"allow_servers localhost":         "CIDR",
		"serve_stale -1h":                 "duration",
		"tls_ca setup_test.go":            "no PEM certificate",
		"}\ndelegresolve {\nport 5353\n":  "once",
	} {
		if _, err := parseBlock(body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", body, err, want)
		}
	}
}

func FuzzOptions(f *testing.F) {
	f.Add(manyOptions)
	f.Add("insecure a b\nvalidate_at 20260101000000\ndialect testbed\nport 53")
	f.Fuzz(func(t *testing.T, body string) {
		if strings.Contains(body, "tls_ca") || strings.Contains(body, "forward") && strings.ContainsAny(strings.ReplaceAll(body, "://", ""), "/") {
			return // these would open files that the fuzzer names
		}
		if s, err := parseBlock(body); err == nil && (len(s.clients) == 0 || s.CacheSize < 0 || s.ServeStale < 0) {
			t.Fatalf("accepted %+v", s)
		}
	})
}
