package deleg_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
)

func mustRDATA(t testing.TB, text string) []byte {
	t.Helper()
	rr, err := dns.NewRR(text)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	rdata, err := deleg.RDATA(rr)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return rdata
}

// The first six are from deleg appendix B, and the next five from RFC 9460 appendix D.
var vectors = []struct{ text, wire string }{
	{`DELEG mandatory=server-ipv4 server-ipv4=192.0.2.1,192.0.2.2`, "00000002000100010008c0000201c0000202"},
	{`DELEG key0=\000\001 key1=\192\000\002\001\192\000\002\002`, "00000002000100010008c0000201c0000202"},
	{`DELEG server-ipv6="2001:db8::1,2001:db8::53:1"`, "0002002020010db800000000000000000000000120010db8000000000000000000530001"},
	{`DELEG server-name=NS2.EXAMPLE.NET.,ns3.example.org.`, "00030022034e5332074558414d504c45034e455400036e7333076578616d706c65036f726700"},
	{`DELEG server-name="NS2.EXAMPLE.NET.,ns3.example.org."`, "00030022034e5332074558414d504c45034e455400036e7333076578616d706c65036f726700"},
	{`DELEG include-delegparam=param.example.net.`, "0004001305706172616d076578616d706c65036e657400"},
	{`IDELEG 1 .`, "000100"},
	{`IDELEG 16 foo.example.com. port=53`, "001003666f6f076578616d706c6503636f6d00000300020035"},
	{`IDELEG 1 foo.example.com. key667="hello\210qoo"`, "000103666f6f076578616d706c6503636f6d00029b000968656c6c6fd2716f6f"},
	{`IDELEG 16 foo.example.org. alpn="f\\\\oo\\,bar,h2"`, "001003666f6f076578616d706c65036f7267000001000c08665c6f6f2c626172026832"},
	{`IDELEG 16 foo.example.org. alpn=f\\\092oo\092,bar,h2`, "001003666f6f076578616d706c65036f7267000001000c08665c6f6f2c626172026832"},
	{`IDELEG 1 . ds="1:13:2:AB 2:RSASHA256:2:cdef"`, "000100ff00000d0500010d02ab0600020802cdef"},
	{`IDELEG 0 a. dnskeyref="b. c."`, "0000016100ff010006016200016300"},
	{`DELEG server-name=a\027b\,c.,d.`, "0003000a05611b622c6300016400"},
	{`DELEG server-name=a\027b\\,c.,d.`, "0003000a05611b622c6300016400"},
	{`DELEG server-name=a\.b.`, "0003000503612e6200"},
	{`DELEG key65280="" server-ipv4=192.0.2.1`, "00010004c0000201ff000000"},
	{`DELEG key65280="a b" key65281="c"`, "ff000003612062ff01000163"},
	{`DELEGI SERVER-IP4=192.0.2.1`, "00010004c0000201"},
	{`DELEGPARAM server-ip6=::1`, "0002001000000000000000000000000000000001"},
	{`DELEG include-name=a.`, "00040003016100"},
	{`deleg include-delegi=a.`, "00040003016100"},
	{`DELEG \# 0`, ""},
	{`TYPE61440 \# 8 00010004c0000201`, "00010004c0000201"},
}

func TestVectors(t *testing.T) {
	for _, v := range vectors {
		if got := hex.EncodeToString(mustRDATA(t, "example. "+v.text)); got != v.wire {
			t.Errorf("%s\n got %s\nwant %s", v.text, got, v.wire)
		}
		rr, _ := dns.NewRR("example. " + v.text)
		if got := hex.EncodeToString(mustRDATA(t, dns.Copy(rr).String())); got != v.wire {
			t.Errorf("%s prints as %s, which reads as %s", v.text, rr, got)
		}
	}
}

func TestBadTextNamesItsCause(t *testing.T) {
	var reported error
	deleg.OnParseError(func(err error) { reported = err })
	for text, cause := range map[string]string{
		`DELEG mandatory`:                                    "mandatory needs a value",
		`DELEG mandatory=mandatory`:                          "malformed",
		`DELEG mandatory=key1,server-ipv4`:                   "malformed",
		`DELEG invalid`:                                      `unknown key "invalid"`,
		`DELEG key65535=a`:                                   "unknown key",
		`DELEG key01=a`:                                      "unknown key",
		`DELEG key1=abc`:                                     "server-ipv4 has a malformed value",
		`DELEG server-ipv4=::1`:                              "not an IPv4 address",
		`DELEG server-ipv6=fe80::1%eth0`:                     "not an IPv6 address",
		`DELEG server-ipv4=192.0.2.1,`:                       "empty list item",
		`DELEG server-ipv4=192.0.2.1 server-ip4=192.0.2.2`:   "given twice",
		`DELEG server-name=a..b.`:                            "not a domain name",
		`DELEG server-name=` + strings.Repeat("a.", 128):     "not a domain name",
		`DELEG key9=\256`:                                    "three digits",
		`DELEG 1 ns.example.`:                                "no priority",
		`IDELEG 1`:                                           "a priority and a target",
		`IDELEG 65536 .`:                                     "priority",
		`IDELEG 1 ipv4hint=192.0.2.1`:                        "target is missing",
		`IDELEG 1 . port=70000`:                              "not a port",
		`IDELEG 1 . ds=1:13:2`:                               "KEYTAG:ALGORITHM",
		`IDELEG 1 . no-default-alpn=x`:                       "malformed",
		`DELEG key9=` + strings.Repeat("a", 2000) + ` key9=`: "given twice",
	} {
		if _, err := dns.NewRR("example. " + text); err == nil || !strings.Contains(fmt.Sprint(reported), cause) {
			t.Errorf("%.60s: got %v, want %q", text, reported, cause)
		}
	}
}

func TestDELEGWithAPriorityBelowDelegIsIDELEG(t *testing.T) {
	rr, err := dns.NewRR(`a._deleg.example. DELEG 1 ns.example. port=53`)
	if err != nil || rr.Header().Rrtype != deleg.TypeIDELEG || !strings.HasSuffix(rr.String(), "IDELEG\t1 ns.example. port=53") {
		t.Errorf("got %v, %v", rr, err)
	}
}

func TestRelativeNamesWaitForAnOrigin(t *testing.T) {
	for text, want := range map[string]string{
		`DELEG server-name=ns,@,other.test.`: "server-name=ns.example.,example.,other.test.",
		`IDELEG 1 ns dnskeyref="a b."`:       `1 ns.example. dnskeyref="a.example. b."`,
	} {
		rr, _ := dns.NewRR("a.example. " + text)
		if _, err := deleg.RDATA(rr); err == nil {
			t.Errorf("%s was packed with a guessed origin", text)
		}
		complete, wasRelative, err := deleg.Complete(dns.Copy(rr), "example.")
		if err != nil || !wasRelative || !strings.HasSuffix(complete.String(), want) {
			t.Errorf("%s: got %v, %v, %v", text, complete, wasRelative, err)
		}
	}
}

func TestMalformedRecordSpoilsOnlyItself(t *testing.T) {
	m := new(dns.Msg)
	for _, wire := range []string{"0001000301", "00010004c0000201", "00020000", "00030002c00c"} {
		m.Ns = append(m.Ns, &dns.RFC3597{Hdr: dns.RR_Header{Name: "a.", Rrtype: deleg.TypeDELEG, Class: dns.ClassINET}, Rdata: wire})
	}
	sent, _ := m.Pack()
	if err := m.Unpack(sent); err != nil {
		t.Fatal(err)
	}
	for i, rr := range m.Ns {
		rdata, _ := deleg.RDATA(rr)
		if _, err := deleg.UnpackInfo(rdata); (err == nil) != (i == 1) {
			t.Errorf("record %d, %v: %v", i, rr, err)
		}
	}
	if again, _ := m.Pack(); !bytes.Equal(again, sent) {
		t.Error("the message changed on its way through")
	}
}

func TestServers(t *testing.T) {
	for _, c := range []struct{ text, current, draft02 string }{
		{`server-ipv4=192.0.2.1 server-ipv6=::2`, "{[192.0.2.1 ::2] [] []}", ""},
		{`server-name=ns.test. key9=x`, "{[] [ns.test.] []}", ""},
		{`include-delegparam=p.test.`, "{[] [] [p.test.]}", ""},
		{`server-ipv4=192.0.2.1 server-name=ns.test.`, "mixes", "{[192.0.2.1] [] []}"},
		{`server-name=ns.test. include-delegparam=p.test.`, "mixes", "{[] [ns.test.] []}"},
		{`server-name=NS.Child.`, "inside", "{[] [NS.Child.] []}"},
		{`include-delegparam=p.test.,child.`, "inside", "{[] [] [p.test. child.]}"},
		{`mandatory=key9 key9=x server-ipv4=192.0.2.1`, "not supported", ""},
		{`mandatory=server-ipv6 server-ipv4=192.0.2.1`, "lacks", ""},
		{`key9=x`, "no server", ""},
	} {
		info, err := deleg.UnpackInfo(mustRDATA(t, "child. DELEG "+c.text))
		if err != nil {
			t.Fatal(err)
		}
		for dialect, want := range map[deleg.Dialect]string{deleg.IANA: c.current, deleg.Testbed: c.current, deleg.Draft02: c.draft02} {
			if want == "" {
				want = c.current
			}
			if servers, err := info.Servers(dialect, "child."); !strings.Contains(fmt.Sprint(servers, err), want) {
				t.Errorf("%s in %s: got %v, %v; want %s", c.text, dialect, servers, err, want)
			}
		}
	}
}

func TestDialectNumbers(t *testing.T) {
	for name, want := range map[string][]uint16{"iana": {61440, 54, 54}, "testbed": {61440, 65433, 65433}, "draft-02": {65432, 65433, 65433}} {
		dialect, err := deleg.ParseDialect(name)
		var got []uint16
		for _, mnemonic := range []string{"DELEG", "delegparam", "DELEGI"} {
			number, _ := dialect.ParseType(mnemonic)
			got = append(got, number)
		}
		if err != nil || !slices.Equal(got, want) || dialect.TypeName(want[1]) != "DELEGPARAM" {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestPointAndChild(t *testing.T) {
	for _, c := range [][3]string{{"a.example.", "example.", "a._deleg.example."}, {"a.b.", ".", "a.b._deleg."}} {
		point, _ := deleg.Point(c[0], c[1])
		if child, ok := deleg.Child(c[2], c[1]); point != c[2] || child != c[0] || !ok {
			t.Errorf("%v: got %s and %s", c, point, child)
		}
	}
	for _, name := range []string{"_deleg.example.", "a_deleg.example.", `a\._deleg.example.`} {
		if child, ok := deleg.Child(name, "example."); ok {
			t.Errorf("%s delegates %s", name, child)
		}
	}
	for octets, want := range map[int]bool{248: true, 249: false} {
		child := strings.Repeat(strings.Repeat("a", 59)+".", 4) + strings.Repeat("b", octets-242) + "."
		if _, fits := deleg.Point(child, "."); fits != want {
			t.Errorf("a child of %d octets fits: %v", octets, fits)
		}
	}
}
