package lab

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

var corefiles atomic.Uint32

// CoreDNS starts our binary, and waits until it serves or has refused to.
func (l *Lab) CoreDNS(corefile string) *Process {
	l.Helper()
	p := l.Start(l.Command("coredns -conf " + l.Write(fmt.Sprint("Corefile", corefiles.Add(1)), corefile)))
	l.Eventually("CoreDNS", func() bool { return strings.Contains(p.Log(), "CoreDNS-") || p.HasExited() })
	return p
}

// Block is a server block for zones on address #n.
func Block(zones string, n int, lines ...string) string {
	keys := strings.Join(strings.Fields(zones), ":%PORT ") + ":%PORT"
	return fmt.Sprintf("%s {\nbind #%d\nerrors\n%s\n}\n", keys, n, strings.Join(lines, "\n"))
}

// Plugin is a plugin's block.
func Plugin(name string, options ...string) string {
	return name + " {\n" + strings.Join(options, "\n") + "\n}"
}

// Authority is the idelegauth block that holds z.
func (l *Lab) Authority(z Zone) string {
	options := []string{"file " + l.WriteZone(z), "dialect " + z.Dialect.String(), "reload 50ms"}
	if keys := l.signing(z).Keys; keys != nil {
		options = append(options, "sign "+strings.Join(keys, " "))
	}
	for option, isSet := range map[string]bool{"ideleg off": z.Unaware, "derive_ns off": z.NoDeriveNS, "nsec3": z.NSEC3, "nsec3 optout": z.OptOut} {
		if isSet {
			options = append(options, option)
		}
	}
	return Plugin("idelegauth "+z.Origin, options...)
}

// behind is added to a server's number to give the address of the CoreDNS behind its proxy.
const behind = 100

// Serve starts one CoreDNS for the zones. In front of each address is a proxy that logs queries and
// runs hooks.
func (l *Lab) Serve(zones ...Zone) *Process {
	l.Helper()
	var corefile string
	servers := map[int]bool{}
	for _, z := range zones {
		for _, n := range z.At {
			corefile += Block(z.Origin, n+behind, l.Authority(z))
			servers[n] = true
		}
	}
	p := l.CoreDNS(corefile)
	if p.HasExited() {
		l.FailNow()
	}
	for n := range servers {
		l.Proxy(n, n+behind)
	}
	return p
}

// Proxy listens on #n, and passes queries on to #to.
func (l *Lab) Proxy(n, to int) { l.proxy(n, l.At(to)) }

func (l *Lab) proxy(n int, to string) {
	l.Helper()
	l.needAddresses()
	handler := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		network := w.LocalAddr().Network()
		reply := l.receive(n, query, network == "tcp", func(query *dns.Msg) *dns.Msg {
			reply, _, _ := (&dns.Client{Net: network, Timeout: 15 * time.Second}).Exchange(query, to)
			return reply
		})
		if reply != nil {
			reply.Compress = true
			_ = w.WriteMsg(reply)
		}
	})
	conn, err := net.ListenPacket("udp", l.At(n))
	l.Must(err)
	listener, err := net.Listen("tcp", l.At(n))
	l.Must(err)
	for _, server := range []*dns.Server{{PacketConn: conn, Handler: handler}, {Listener: listener, Handler: handler}} {
		go func() { _ = server.ActivateAndServe() }()
	}
	l.Cleanup(func() {
		conn.Close()
		listener.Close()
	})
}

// Client asks #n, over TCP if the reply is truncated.
func (l *Lab) Client(n int) Client {
	return Client{l, func(query *dns.Msg) (reply *dns.Msg) {
		for _, network := range []string{"udp", "tcp"} {
			if reply, _, _ = (&dns.Client{Net: network, Timeout: 20 * time.Second}).Exchange(query, l.At(n)); reply == nil || !reply.Truncated {
				break
			}
		}
		return reply
	}}
}

// Await asks until the reply matches.
func (c Client) Await(question string, wants ...string) {
	c.Helper()
	c.Eventually(fmt.Sprintf("%s to give %q", question, wants), func() bool { return c.Matches(c.Exchange(Question(question)), wants...) })
}

// ResolverPlugin is a delegresolve block that stays inside the lab. It validates if the root has a key.
func (l *Lab) ResolverPlugin(options ...string) string {
	trust := "dnssec off"
	if _, isSigned := l.keys["."]; isSigned {
		trust = "trust_anchor " + l.Write("anchor", "%DS(.)")
	}
	return Plugin("delegresolve", append([]string{"hints %DIR/hints", "port %PORT", "allow_servers #0/24", trust}, options...)...)
}

// Resolver starts a CoreDNS with an empty cache, and returns a client of it.
func (l *Lab) Resolver(options ...string) Client {
	l.Helper()
	l.resolvers++
	n := 50 + l.resolvers
	if l.CoreDNS(Block(".", n, l.ResolverPlugin(options...))).HasExited() {
		l.FailNow()
	}
	return l.Client(n)
}

// Get returns the status and body at an address and path; the status is 0 if nothing listens.
func (l *Lab) Get(url string) (int, string) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + l.Expand(url))
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

// Metric returns the sum of the series in a scrape whose line starts with prefix.
func Metric(scrape, prefix string) (sum float64) {
	for line := range strings.Lines(scrape) {
		if strings.HasPrefix(line, prefix) {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			sum += value
		}
	}
	return sum
}
