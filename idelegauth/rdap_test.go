package idelegauth_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/coredns-deleg/coredns-deleg/idelegauth"
)

// The first four children match the four deleg_delegInfo examples of the RDAP draft.
const registry = apex + `
one._deleg   IDELEG 0 config1.example.net.
two._deleg   IDELEG 0 config1.example.net.
two._deleg   IDELEG 0 config1.example.org.
three._deleg IDELEG 1 config3.example.net. ipv6hint=2001:db8:2423::3
four._deleg  IDELEG 1 ns1.example.com. ipv4hint=192.0.2.1 ipv6hint=2001:db8::1
four._deleg  IDELEG 1 ns2.example.net. ipv4hint=192.0.2.2 ipv6hint=2001:db8::2
keyed._deleg IDELEG 1 ns ds=7:13:2:AB
new DELEG server-ipv4=192.0.2.1,192.0.2.2
new DELEG server-name=ns
new DELEG include-delegparam=x.test.
xn--bcher-kva NS ns
xn--bcher-kva DS 1 13 2 cd
`

func rdapHandler(t testing.TB) http.Handler {
	z := hold(t, registry, idelegauth.Config{})
	return idelegauth.RDAP(func() []*idelegauth.Zone { return []*idelegauth.Zone{z} })
}

func TestRDAP(t *testing.T) {
	handler := rdapHandler(t)
	for _, c := range []struct {
		request string
		status  int
		want    string
	}{
		{"GET /domain/one.p", 200, `"deleg_delegInfo":[{"priority":0,"target":"config1.example.net"}]`},
		{"GET /domain/two.p", 200, `"deleg_delegInfo":[{"priority":0,"target":"config1.example.net"},{"priority":0,"target":"config1.example.org"}]`},
		{"GET /domain/THREE.P.", 200, `"deleg_delegInfo":[{"priority":1,"target":"config3.example.net","params":{"ipv6hint":"2001:db8:2423::3"}}]`},
		{"GET /domain/four.p", 200, `"deleg_delegInfo":[{"priority":1,"target":"ns1.example.com","params":{"ipv4hint":"192.0.2.1","ipv6hint":"2001:db8::1"}},` +
			`{"priority":1,"target":"ns2.example.net","params":{"ipv4hint":"192.0.2.2","ipv6hint":"2001:db8::2"}}]`},
		{"GET /domain/new.p", 200, `[{"priority":1,"target":".","params":{"ipv4hint":"192.0.2.1,192.0.2.2"}},{"priority":1,"target":"ns.p"},{"priority":0,"target":"x.test"}]`},
		{"GET /domain/p", 200, `"secureDNS":{"zoneSigned":false}`},
		{"GET /domain/keyed.p", 200, `"delegationSigned":true,"dsData":[{"keyTag":7,`},
		{"GET /domain/B%C3%9Ccher.p", 200, `"ldhName":"xn--bcher-kva.p","unicodeName":"bücher.p"`},
		{"GET /domain/xn--bcher-kva.p", 200, `"nameservers":[{"objectClassName":"nameserver","ldhName":"ns.p","ipAddresses":{"v4":["192.0.2.53"]}}]`},
		{"HEAD /domain/p", 200, ""},
		{"GET /help", 200, `"notices"`},
		{"GET /domain/ns.p", 404, `"errorCode":404`},
		{"GET /domain/x.new.p", 404, `"title":"Not Found"`},
		{"GET /domain/a..p", 400, `"errorCode":400`},
		{"GET /entity/x", 501, `"errorCode":501`},
		{"POST /help", 405, `"errorCode":405`},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(method, path, nil))
		body, header := w.Body.String(), w.Header()
		if w.Code != c.status || !strings.Contains(body, c.want) || !strings.Contains(body, `"rdapConformance":["rdap_level_0","deleg"]`) ||
			header.Get("Content-Type") != "application/rdap+json" || header.Get("Access-Control-Allow-Origin") != "*" {
			t.Errorf("%s: %d %v %s", c.request, w.Code, header, body)
		}
	}
}

func FuzzRDAPPath(f *testing.F) {
	for _, path := range []string{"/domain/one.p", "/domain/bücher.p", `/domain/\046.p`, "/help"} {
		f.Add(path)
	}
	handler := rdapHandler(f)
	f.Fuzz(func(t *testing.T, path string) {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, &http.Request{Method: http.MethodGet, URL: &url.URL{Path: path}})
		if !json.Valid(w.Body.Bytes()) || w.Code == http.StatusInternalServerError {
			t.Fatalf("%d %s", w.Code, w.Body)
		}
	})
}
