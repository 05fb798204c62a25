package delegmetrics

import (
	"context"
	"fmt"
	"math"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"
)

func TestDistinctResolversAreEstimatedAndForgotten(t *testing.T) {
	for _, count := range []int{1, 1000, 200_000} {
		z := newBook().zone("p.")
		for i := range 2 * count {
			n := i % count
			z.count(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), n%2 == 0, false)
		}
		// Six standard errors, since the hash has a random seed.
		got, now := z.resolvers(time.Now()), time.Now()
		if math.Abs(float64(got.Total)/float64(count)-1) > 0.2 || math.Abs(float64(got.DE)/float64((count+1)/2)-1) > 0.2 || got.IDELEG != 0 {
			t.Errorf("%d resolvers: got %+v", count, got)
		}
		if z.resolvers(now.Add(window)) != got || z.resolvers(now.Add(2*window)).Total != 0 {
			t.Error("a resolver must count for one more window, and no longer")
		}
	}
}

func TestReportIsBoundedAndKeepsBusyCuts(t *testing.T) {
	b := newBook()
	for i := range 20 * maxCuts {
		b.cut(fmt.Sprint(i, ".p.")).queries.Add(1)
		b.cut("busy.p.").queries.Add(1)
	}
	b.cuts.CleanUp()
	if cuts := b.report(time.Now()).Delegations; len(cuts) > maxCuts || cuts[0].Name != "busy.p." || cuts[0].Queries.Total != 20*maxCuts {
		t.Errorf("%d rows, first %+v", len(cuts), cuts[0])
	}
}

func TestVerdicts(t *testing.T) {
	withDELEG := map[string]uint64{"deleg": 1}
	for want, c := range map[string]cutReport{
		"too few queries":      {Queries: shares{Total: 99, DE: 99}, Referrals: withDELEG},
		"keep NS":              {Queries: shares{Total: 1000, DE: 998}, Referrals: withDELEG},
		"NS can go":            {Queries: shares{Total: 1000, DE: 999}, Referrals: withDELEG},
		"add DELEG first":      {Queries: shares{Total: 1000, DE: 1000}},
		"turning clients away": {TurnedAway: 1},
	} {
		if got := c.verdict(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

type sink struct {
	dns.ResponseWriter
	from net.Addr
}

func (s sink) RemoteAddr() net.Addr  { return s.from }
func (sink) WriteMsg(*dns.Msg) error { return nil }

func TestPassingThroughAllocatesOnlyWriters(t *testing.T) {
	h := newHandler(plugin.HandlerFunc(func(_ context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) { return 0, w.WriteMsg(r) }), []string{"p."})
	var w dns.ResponseWriter = sink{from: &net.UDPAddr{IP: net.IPv6loopback}}
	query := new(dns.Msg).SetQuestion("www.p.", dns.TypeA)
	if got := testing.AllocsPerRun(100, func() { _, _ = h.ServeDNS(context.Background(), w, query) }); got > 2 {
		t.Errorf("%v allocations", got)
	}
}
