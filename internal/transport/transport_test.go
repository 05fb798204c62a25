package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func answer(query *dns.Msg, address string) *dns.Msg {
	m := new(dns.Msg).SetReply(query)
	rr, _ := dns.NewRR(query.Question[0].Name + " A " + address)
	m.Answer = []dns.RR{rr}
	return m
}

func listenUDP(t *testing.T) net.PacketConn {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestForgedRepliesAreIgnored(t *testing.T) {
	server, stranger := listenUDP(t), listenUDP(t)
	const rounds = 20
	ports, ids := map[string]bool{}, map[uint16]bool{}
	var serving sync.WaitGroup
	serving.Go(func() {
		for range rounds {
			buf, query := make([]byte, 512), new(dns.Msg)
			n, client, err := server.ReadFrom(buf)
			if err != nil || query.Unpack(buf[:n]) != nil {
				return
			}
			ports[client.String()], ids[query.Id] = true, true
			send := func(from net.PacketConn, address string, spoil func(*dns.Msg)) {
				m := answer(query, address)
				spoil(m)
				wire, _ := m.Pack()
				_, _ = from.WriteTo(wire, client)
			}
			send(stranger, "192.0.2.66", func(*dns.Msg) {})
			send(server, "192.0.2.66", func(m *dns.Msg) { m.Id++ })
			send(server, "192.0.2.66", func(m *dns.Msg) { m.Question[0].Name = "other." })
			send(server, "192.0.2.66", func(m *dns.Msg) { m.Question[0].Qtype++ })
			send(server, "192.0.2.66", func(m *dns.Msg) { m.Question = nil })
			send(server, "192.0.2.66", func(m *dns.Msg) { m.Response = false })
			_, _ = server.WriteTo([]byte{1}, client)
			send(server, "192.0.2.1", func(*dns.Msg) {})
		}
	})
	to := Endpoint{Addr: netip.MustParseAddrPort(server.LocalAddr().String()), Protocol: UDP}
	for range rounds {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		m, err := NewClient(nil).Exchange(ctx, to, new(dns.Msg).SetQuestion("a.", dns.TypeA))
		if cancel(); err != nil || m.Answer[0].(*dns.A).A.String() != "192.0.2.1" {
			t.Fatalf("got %v, %v", m, err)
		}
	}
	if serving.Wait(); len(ports) < rounds-2 || len(ids) < rounds-2 {
		t.Errorf("%d queries used %d ports and %d IDs", rounds, len(ports), len(ids))
	}
}

func TestStreamSurvivesAServerThatHangsUp(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var clients sync.Map
	server := &dns.Server{Listener: listener, MaxTCPQueries: 5, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
		clients.Store(w.RemoteAddr().String(), true)
		_ = w.WriteMsg(answer(q, "192.0.2.1"))
	})}
	go func() { _ = server.ActivateAndServe() }()
	client := NewClient(nil)
	for range 20 {
		to := Endpoint{Addr: netip.MustParseAddrPort(listener.Addr().String()), Protocol: TCP}
		if _, err := client.Exchange(t.Context(), to, new(dns.Msg).SetQuestion("a.", dns.TypeA)); err != nil {
			t.Error(err)
		}
	}
	client.Close()
	connections := 0
	for range clients.Range {
		connections++
	}
	if err := server.Shutdown(); err != nil || connections != 4 {
		t.Errorf("20 queries took %d connections, %v", connections, err)
	}
}

type countedSession struct{ open *sync.WaitGroup }

func (countedSession) roundTrip(_ context.Context, query []byte) ([]byte, error) { return query, nil }
func (s countedSession) close()                                                  { s.open.Done() }

func TestPoolIsBoundedAndClosesAll(t *testing.T) {
	var open sync.WaitGroup
	var dials atomic.Int32
	p := pool{dial: func(_ context.Context, to Endpoint) (session, error) {
		if dials.Add(1); to.Addr.Port() == 0 {
			return nil, errors.New("refused")
		}
		open.Add(1)
		return countedSession{&open}, nil
	}}
	for port := range uint16(2 * maxConnections) {
		for range 2 {
			if _, err := p.roundTrip(t.Context(), Endpoint{Addr: netip.AddrPortFrom(netip.IPv6Loopback(), port)}, nil); (err != nil) != (port == 0) {
				t.Fatalf("port %d: %v", port, err)
			}
		}
	}
	if len(p.open) != maxConnections || dials.Load() != 2*maxConnections+1 {
		t.Errorf("%d are open after %d dials", len(p.open), dials.Load())
	}
	p.close()
	open.Wait()
}

func TestMalformedSVCBSpoilsOnlyItself(t *testing.T) {
	query := new(dns.Msg).SetQuestion("a.", dns.TypeSVCB)
	m := answer(query, "192.0.2.1")
	m.Answer = append(m.Answer, &dns.RFC3597{Hdr: dns.RR_Header{Name: "a.", Rrtype: dns.TypeSVCB, Class: dns.ClassINET}, Rdata: "0001000004000101"}, m.Answer[0])
	wire, _ := m.SetEdns0(1232, true).Pack()
	if got, err := Match(query, wire); err != nil || len(got.Answer) != 3 || got.IsEdns0() == nil {
		t.Errorf("got %v, %v", got, err)
	}
}

func FuzzMatch(f *testing.F) {
	query := new(dns.Msg).SetQuestion("a.", dns.TypeA)
	query.Id = 0
	wire, _ := answer(query, "192.0.2.1").SetEdns0(1232, true).Pack()
	f.Add(wire)
	f.Fuzz(func(t *testing.T, wire []byte) {
		m, err := Match(query, wire)
		if err == nil && (m.Id != 0 || len(m.Answer) > 0 && !strings.EqualFold(m.Question[0].Name, "a.")) {
			t.Fatalf("accepted %v", m)
		}
	})
}
