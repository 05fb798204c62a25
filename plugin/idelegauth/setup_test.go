package idelegauth

import (
	"slices"
	"strings"
	"testing"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
)

func parseBlock(body string) ([]*stanza, error) {
	return parse(caddy.NewTestController("dns", "idelegauth Example {\n"+body+"\n}"))
}

func TestBadOptionsNameTheirCause(t *testing.T) {
	for body, want := range map[string]string{
		"file":                       "write file PATH",
		"file a\ndelegations b":      "exclude each other",
		"delegations a\nsign k":      "needs the whole zone",
		"sign k\nnsec3 salt":         "not optout",
		"reload soon":                "duration",
		"dialect draft-99":           "iana, testbed, draft-02",
		"rdap 8080":                  "HOST:PORT",
		"}\nidelegauth example. {\n": "example. is given twice",
	} {
		if _, err := parseBlock(body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", body, err, want)
		}
	}
}

func TestUnsafeOrderIsRefused(t *testing.T) {
	stock := dnsserver.Directives
	defer func() { dnsserver.Directives = stock }()
	for at, want := range map[int]string{len(stock): "after cache", 0: "before acl"} {
		dnsserver.Directives = slices.Insert(slices.Clone(stock), at, pluginName)
		err := setup(caddy.NewTestController("dns", "idelegauth example."))
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "put it right before cache") {
			t.Errorf("got %v", err)
		}
	}
}

func FuzzOptions(f *testing.F) {
	f.Add("file a\nsign k1 k2\nnsec3 optout\nreload 1s\nideleg always\nderive_ns off\ndialect testbed\nrdap :80")
	f.Add("}\nidelegauth 10.0.0.0/9 {\ndelegations d")
	f.Fuzz(func(t *testing.T, body string) {
		stanzas, _ := parseBlock(body)
		for _, s := range stanzas {
			if s.reload < 0 || s.file != "" && s.delegations != "" {
				t.Fatalf("accepted %+v", s)
			}
		}
	})
}
