// Package rdap shows a zone's delegations over HTTP, by RFC 7480, 9082 and 9083 and
// draft-albanna-regext-rdap-deleg-04.
package rdap

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

const mediaType = "application/rdap+json"

// maxName is in bytes of UTF-8, before conversion to A-labels.
const maxName = 1024

// Handler serves the zones that its function returns: those that are loaded now, and whether that
// is all of them.
type Handler func() (zones []*zone.Data, complete bool)

type response struct {
	Conformance []string `json:"rdapConformance"`
	*domain
	*failure
	Notices []notice `json:"notices,omitempty"`
}

type notice struct {
	Title       string   `json:"title"`
	Description []string `json:"description"`
}

type failure struct {
	ErrorCode int `json:"errorCode"`
	notice
}

func fail(status int, description string) response {
	return response{failure: &failure{status, notice{http.StatusText(status), []string{description}}}}
}

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Access-Control-Allow-Origin", "*") // RFC 7480 §5.6
	header.Set("Allow", "GET, HEAD, OPTIONS")
	if r.Method == http.MethodOptions {
		header.Set("Access-Control-Allow-Methods", "GET, HEAD")
		header.Set("Access-Control-Allow-Headers", "*")
		w.WriteHeader(http.StatusNoContent)
		return
	}
	body := h.respond(r)
	body.Conformance = []string{"rdap_level_0", "deleg"}
	text, err := json.Marshal(body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	header.Set("Content-Type", mediaType)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Content-Length", strconv.Itoa(len(text)+1))
	if body.failure != nil {
		w.WriteHeader(body.ErrorCode)
	}
	_, _ = w.Write(append(text, '\n')) // net/http drops the body of a reply to HEAD
}

func (h Handler) respond(r *http.Request) response {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return fail(http.StatusMethodNotAllowed, "RDAP is read with GET or HEAD.")
	}
	switch kind, name, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/"); kind {
	case "help":
		return response{Notices: []notice{{"Help", []string{
			"GET /domain/NAME shows how NAME is delegated by the zones on this server.",
			"DELEG and IDELEG records are in deleg_delegInfo, NS records in nameservers, and DS records in secureDNS.",
		}}}}
	case "domain":
		return h.lookUp(name, r)
	case "ip", "autnum", "nameserver", "entity", "domains", "nameservers", "entities": // RFC 9082 §1
		return fail(http.StatusNotImplemented, "This server answers only /domain/NAME and /help.")
	}
	return fail(http.StatusBadRequest, "The path is not an RDAP query. Try /domain/NAME or /help.")
}

// lookupProfile allows underscores, which zones may delegate.
var lookupProfile = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.StrictDomainName(false), idna.CheckHyphens(false))

func canonical(name string) (string, bool) {
	if name == "" || len(name) > maxName || !utf8.ValidString(name) || strings.ContainsAny(name, "/ ") {
		return "", false
	}
	var err error
	if utf8.RuneCountInString(name) != len(name) {
		if name, err = lookupProfile.ToASCII(name); err != nil {
			return "", false
		}
	}
	name, err = dnsname.Parse(name, ".")
	return name, err == nil
}

func (h Handler) lookUp(text string, r *http.Request) response {
	name, ok := canonical(text)
	if !ok {
		return fail(http.StatusBadRequest, "That is not a domain name.")
	}
	zones, complete := h()
	var found *domain
	for _, data := range zones {
		if dnsname.Below(name, data.Origin) && found == nil {
			found = describeChild(data, name)
		}
	}
	for _, data := range zones {
		if name == data.Origin && found == nil {
			found = describeApex(data)
		}
	}
	switch {
	case found != nil:
		self := (&url.URL{Scheme: "http", Host: r.Host, Path: "/domain/" + found.LDHName}).String()
		found.Links = []link{{Value: self, Rel: "self", Href: self, Type: mediaType}}
		return response{domain: found}
	case !complete:
		return fail(http.StatusServiceUnavailable, "A zone is not loaded yet.")
	}
	return fail(http.StatusNotFound, "No zone on this server delegates that name.")
}
