// Package reply builds responses the way both engines need: EDNS flags copied, extended errors, and
// truncation that never splits an RRset.
package reply

import (
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
)

const (
	// UDPSize is the largest UDP message sent or asked for. It avoids IP fragments (RFC 9715).
	UDPSize = 1232
	// maxErrorText keeps a failure within the smallest EDNS buffer, for all but very long names.
	maxErrorText = 400
	flagDO       = 0x8000
)

// New returns an empty response to request. Its OPT record is its own, with DO and DE copied
// (delext §4), since CoreDNS would otherwise edit and reuse the request's.
func New(request *dns.Msg) *dns.Msg {
	// One allocation holds the parts that every response has.
	parts := &struct {
		msg      dns.Msg
		question [1]dns.Question
		extra    [4]dns.RR
		opt      dns.OPT
	}{}
	m := &parts.msg
	m.Id, m.Opcode, m.Response = request.Id, request.Opcode, true
	m.RecursionDesired, m.CheckingDisabled = request.RecursionDesired, request.CheckingDisabled
	m.Question = parts.question[:copy(parts.question[:], request.Question)]
	m.Extra = parts.extra[:0]
	if opt := request.IsEdns0(); opt != nil {
		parts.opt.Hdr = dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: UDPSize, Ttl: opt.Hdr.Ttl & (flagDO | deleg.FlagDE)}
		m.Extra = append(m.Extra, &parts.opt)
	}
	return m
}

// DO reports whether m asks for DNSSEC records.
func DO(m *dns.Msg) bool {
	opt := m.IsEdns0()
	return opt != nil && opt.Do()
}

// AddError adds an extended error (RFC 8914), if the response has EDNS.
func AddError(m *dns.Msg, code uint16, text string) {
	if len(text) > maxErrorText {
		// The start says where it went wrong, and the end says why.
		text = strings.ToValidUTF8(text[:maxErrorText/3]+" ... "+text[len(text)-maxErrorText*2/3+5:], "")
	}
	if opt := m.IsEdns0(); opt != nil {
		opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: code, ExtraText: text})
	}
}

// HasError reports whether m carries that extended error.
func HasError(m *dns.Msg, code uint16) bool {
	if opt := m.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if ede, ok := option.(*dns.EDNS0_EDE); ok && ede.InfoCode == code {
				return true
			}
		}
	}
	return false
}

// Limit returns the size that a response to request may have.
func Limit(request *dns.Msg, overUDP bool) int {
	opt := request.IsEdns0()
	switch {
	case !overUDP:
		return dns.MaxMsgSize
	case opt == nil:
		return dns.MinMsgSize
	}
	return min(max(int(opt.UDPSize()), dns.MinMsgSize), UDPSize)
}

// Fit makes m at most limit octets long. It first drops the last optional records of the additional
// section, which need no TC (RFC 2181 §9, RFC 9471 §3.2), then the text of an extended error. If that
// is not enough, it drops all records and sets TC.
func Fit(m *dns.Msg, limit, optional int) {
	if m.Len() <= limit {
		return
	}
	if m.Compress = true; m.Len() <= limit {
		return
	}
	if m.Extra = m.Extra[:len(m.Extra)-optional]; m.Len() <= limit {
		return
	}
	opt := m.IsEdns0()
	if opt != nil {
		for _, option := range opt.Option {
			if ede, ok := option.(*dns.EDNS0_EDE); ok {
				ede.ExtraText = ""
			}
		}
		if m.Len() <= limit {
			return
		}
	}
	m.Truncated, m.Answer, m.Ns, m.Extra = true, nil, nil, nil
	if opt != nil {
		m.Extra = []dns.RR{opt}
	}
}
