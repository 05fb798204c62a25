package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/miekg/dns"
	"golang.org/x/net/idna"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// parseName reads a name from the command line, where it may be in Unicode.
func parseName(text string) (name string, err error) {
	name = text
	if strings.ContainsFunc(text, func(r rune) bool { return r > '~' }) {
		name, err = idna.New(idna.MapForLookup(), idna.StrictDomainName(false)).ToASCII(text)
	}
	if err == nil {
		name, err = dnsname.Parse(name, ".")
	}
	if err != nil || text == "" {
		return "", usageError(fmt.Sprintf("%q is not a domain name", text))
	}
	return name, nil
}

// newQuery reads NAME [TYPE].
func newQuery(args []string, dialect deleg.Dialect) (*dns.Msg, error) {
	if len(args) < 1 || len(args) > 2 {
		return nil, usageError("give a NAME, and perhaps a TYPE")
	}
	name, err := parseName(args[0])
	qtype, ok := dns.TypeA, true
	if len(args) == 2 {
		qtype, ok = dialect.ParseType(args[1])
	}
	if !ok {
		return nil, usageError(fmt.Sprintf("%q is not a record type", args[1]))
	}
	query := new(dns.Msg).SetQuestion(name, qtype)
	query.AuthenticatedData = true
	return query, err
}

// A message is a reply as query and trace show it.
type message struct {
	Status     string          `json:"status"`
	Flags      []string        `json:"flags"`
	Errors     []extendedError `json:"extended_errors"`
	Answer     []record        `json:"answer"`
	Authority  []record        `json:"authority"`
	Additional []record        `json:"additional"`
}

type extendedError struct {
	Code    uint16 `json:"code"`
	Purpose string `json:"purpose"`
	Text    string `json:"text"`
}

type record struct {
	Name string `json:"name"`
	TTL  uint32 `json:"ttl"`
	Type string `json:"type"`
	Data string `json:"data"`
}

func rcodeName(rcode int) string { return cmp.Or(dns.RcodeToString[rcode], fmt.Sprint("RCODE", rcode)) }

func describe(m *dns.Msg, dialect deleg.Dialect) message {
	format := zonefile.Format{Dialect: dialect}
	records := func(section []dns.RR) []record {
		shown := []record{}
		for _, rr := range section {
			if r, err := zonefile.FromRR(rr); err == nil && r.Type != dns.TypeOPT {
				shown = append(shown, record{rr.Header().Name, r.TTL, format.TypeName(r.Type), format.Data(r)})
			}
		}
		return shown
	}
	d := message{rcodeName(m.Rcode), nil, []extendedError{}, records(m.Answer), records(m.Ns), records(m.Extra)}
	opt := cmp.Or(m.IsEdns0(), &dns.OPT{})
	isSet := []bool{m.Response, m.Authoritative, m.Truncated, m.RecursionDesired, m.RecursionAvailable, m.AuthenticatedData, m.CheckingDisabled, opt.Do(), deleg.DE(m)}
	for i, flag := range strings.Fields("qr aa tc rd ra ad cd do de") {
		if isSet[i] {
			d.Flags = append(d.Flags, flag)
		}
	}
	for _, option := range opt.Option {
		if ede, ok := option.(*dns.EDNS0_EDE); ok {
			purpose := cmp.Or(dns.ExtendedErrorCodeToString[ede.InfoCode], "Unknown")
			if ede.InfoCode == deleg.ExtendedErrorNewDelegationOnly {
				purpose = "New Delegation Only"
			}
			d.Errors = append(d.Errors, extendedError{ede.InfoCode, purpose, ede.ExtraText})
		}
	}
	return d
}

func (m message) print(w io.Writer) {
	fmt.Fprintf(w, ";; status: %s, flags: %s\n", m.Status, strings.Join(m.Flags, " "))
	for _, e := range m.Errors {
		fmt.Fprintln(w, strings.TrimSuffix(fmt.Sprintf(";; extended error %d (%s): %s", e.Code, e.Purpose, printable(e.Text)), ": "))
	}
	for i, section := range [][]record{m.Answer, m.Authority, m.Additional} {
		if len(section) > 0 {
			fmt.Fprintf(w, "\n;; %s\n", []string{"ANSWER", "AUTHORITY", "ADDITIONAL"}[i])
		}
		for _, r := range section {
			fmt.Fprintf(w, "%s\t%d\tIN\t%s\t%s\n", r.Name, r.TTL, r.Type, printable(r.Data))
		}
	}
}
