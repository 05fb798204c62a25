package test

import (
	"crypto/tls"
	"net"
	"regexp"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

func TestEncryptedTransports(t *testing.T) {
	for alpn, scheme := range map[string]string{"dot": "tls", "doq": "quic", "h2": "https", "h3": "https3"} {
		t.Run(alpn, func(t *testing.T) {
			l := newLab(t)
			l.Certificate("host.op")
			l.Certificate("other.op")
			endpoint := " alpn=smoke," + alpn + " port=8853 dohpath=/dns-query{?dns} ipv4hint=#3\n"
			children := []string{"good.p.", "bad.p.", "spare.p."}
			zones, plugins := []lab.Zone{lab.Root(false), lab.Parent(false, "good._deleg IDELEG 1 host.op."+endpoint+"good._deleg IDELEG 2 x ipv4hint=#3\n"+
				"bad._deleg IDELEG 1 other.op."+endpoint+"spare._deleg IDELEG 1 other.op."+endpoint+"spare._deleg IDELEG 2 x ipv4hint=#3\n")}, ""
			for _, origin := range children {
				zones, plugins = append(zones, lab.Child(false, origin)), plugins+l.Authority(lab.Child(false, origin))+"\n"
			}
			l.Serve(zones...)
			server := l.CoreDNS(scheme + "://.:8853 {\nbind #3\ntls host.op.crt host.op.key\nlog . \"from {port} size {size}\"\n" + plugins + "}")
			l.Write("both.crt", read(l, "%DIR/host.op.crt")+read(l, "%DIR/other.op.crt"))

			c := l.Resolver("tls_ca both.crt")
			c.Expect("www.good.p.", lab.Found)
			c.Expect("a.good.p.", "NXDOMAIN")
			c.Expect("b.good.p.", "NXDOMAIN")
			var lines []string
			l.Eventually("the log", func() bool { lines = logged.FindAllString(server.Log(), -1); return len(lines) == 3 })
			if lines[0] != lines[1] || lines[0] != lines[2] || !strings.HasSuffix(lines[0], "size 128") {
				t.Errorf("want one connection and padded queries, got %q", lines)
			}
			c.Expect("www.bad.p.", "SERVFAIL", "certificate is valid for host.op, not other.op")
			l.Resolver("tls_ca other.op.crt").Expect("www.bad.p.", "SERVFAIL", "certificate")
			if queries := l.Queries(); lab.Count(queries, "#3") > 0 {
				t.Errorf("a query went out in the clear: %v", queries)
			}
			c.Expect("www.spare.p.", lab.Found)
			l.Resolver("tls_ca both.crt", "transport opportunistic").Expect("www.bad.p.", lab.Found)
		})
	}
}

var logged = regexp.MustCompile(`from \d+ size \d+`)

func TestDoTToNSD(t *testing.T) {
	l := newLab(t)
	l.Certificate("host.op")
	l.NSD(3, "ip-address: #5@8853\ntls-port: 8853\ntls-service-pem: %DIR/host.op.crt\ntls-service-key: %DIR/host.op.key", l.Generic(lab.Child(true, "c.p.")))
	l.Serve(lab.Root(true), lab.Parent(true, "c._deleg IDELEG 1 host.op. alpn=dot port=8853 ipv4hint=#5 %PARAM(c.p.)"))
	l.Resolver("tls_ca host.op.crt").Expect("www.c.p.", lab.Found, "+ad")
}

func TestTLSSessionsAreResumed(t *testing.T) {
	l := newLab(t)
	l.Certificate("up.test")
	certificate, err := tls.LoadX509KeyPair(l.Dir+"/up.test.crt", l.Dir+"/up.test.key")
	l.Must(err)
	listener, err := net.Listen("tcp", l.Expand("#3:8853"))
	if err != nil {
		l.Missing("more addresses on loopback")
	}
	defer listener.Close()
	resumed := make(chan bool, 10)
	server := &dns.Server{Listener: tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{certificate}}), MaxTCPQueries: 1}
	server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
		resumed <- w.(dns.ConnectionStater).ConnectionState().DidResume
		m := new(dns.Msg).SetReply(q)
		m.Answer = []dns.RR{l.RR(q.Question[0].Name + " A 192.0.2.80")}
		_ = w.WriteMsg(m)
	})
	go func() { _ = server.ActivateAndServe() }()
	c := l.Resolver("forward . tls://up.test@#3:8853", "tls_ca up.test.crt")
	for i, name := range []string{"a.", "b."} {
		if c.Expect(name, lab.Found); t.Failed() || <-resumed != (i > 0) {
			t.Fatalf("connection %d: wrong resumption", i)
		}
	}
}
