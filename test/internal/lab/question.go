package lab

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
)

// Question reads "NAME [TYPE]" and any of +de, +do, +cd, +noad, +nord and +noedns.
func Question(text string) *dns.Msg {
	words, qtype := strings.Fields(text), dns.TypeA
	if len(words) > 1 && words[1][0] != '+' {
		qtype, _ = deleg.IANA.ParseType(words[1])
	}
	has := func(flag string) bool { return slices.Contains(words, flag) }
	m := new(dns.Msg).SetQuestion(words[0], qtype)
	m.CheckingDisabled, m.AuthenticatedData, m.RecursionDesired = has("+cd"), !has("+noad"), !has("+nord")
	if !has("+noedns") {
		if m.SetEdns0(1232, has("+do")); has("+de") {
			m.IsEdns0().Hdr.Ttl |= deleg.FlagDE
		}
	}
	return m
}

// Describe puts a reply on one line: its status, the flags aa, ad, tc and de, each extended error,
// and each record as SECTION:OWNER/TYPE/DATA.
func Describe(m *dns.Msg) string {
	if m == nil {
		return "no reply"
	}
	parts := []string{dns.RcodeToString[m.Rcode]}
	for i, isSet := range []bool{m.Authoritative, m.AuthenticatedData, m.Truncated, deleg.DE(m)} {
		if isSet {
			parts = append(parts, []string{"+aa", "+ad", "+tc", "+de"}[i])
		}
	}
	for i, section := range [][]dns.RR{m.Answer, m.Ns, m.Extra} {
		for _, rr := range section {
			h := rr.Header()
			if opt, ok := rr.(*dns.OPT); !ok {
				parts = append(parts, fmt.Sprintf("%s:%s/%s/%s", []string{"an", "ns", "ar"}[i], h.Name, dns.Type(h.Rrtype), strings.TrimPrefix(rr.String(), h.String())))
			} else {
				for _, option := range opt.Option {
					if ede, ok := option.(*dns.EDNS0_EDE); ok {
						parts = append(parts, fmt.Sprintf("ede%d(%s)", ede.InfoCode, ede.ExtraText))
					}
				}
			}
		}
	}
	return strings.Join(parts, " ")
}

// Matches reports whether the reply's description holds each of wants, and none that starts with "!".
func (l *Lab) Matches(m *dns.Msg, wants ...string) bool {
	got := Describe(m)
	return !slices.ContainsFunc(wants, func(want string) bool {
		text, isUnwanted := strings.CutPrefix(l.Expand(want), "!")
		return strings.Contains(got, text) == isUnwanted
	})
}

// Found is in the description of an answer that holds WWW.
const Found = "/A/192.0.2.80"

// A Client asks one server or resolver.
type Client struct {
	*Lab
	Exchange func(*dns.Msg) *dns.Msg
}

// Expect asks, and fails the test unless the reply matches.
func (c Client) Expect(question string, wants ...string) *dns.Msg {
	c.Helper()
	m := c.Exchange(Question(question))
	if !c.Matches(m, wants...) {
		c.Errorf("%s\n got %s\nwant %q", question, Describe(m), wants)
	}
	return m
}
