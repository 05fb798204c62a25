//go:build linux

package bench

import (
	"fmt"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

const (
	children      = 100
	namesPerChild = 100
	names         = children * namesPerChild
)

// serveTree has NSD serve a signed root, parent and children from the sender's core.
func (b *bench) serveTree() {
	b.Launcher = "taskset -c " + senderCPU
	defer func() { b.Launcher = "taskset -c " + serverCPU }()
	for _, origin := range []string{".", "p."} {
		b.MakeKey(origin, dns.ECDSAP256SHA256, dns.ZONE|dns.SEP) // NSD cannot keep the promise of ADT
	}
	parent := lab.Parent(true, "")
	var files []lab.ZoneFile
	for i := range children {
		origin := fmt.Sprintf("c%d.p.", i)
		parent.Text += fmt.Sprintf("%s NS ns.%[1]s\nns.%[1]s A #3\n%%DS(%[1]s)\n", origin)
		files = append(files, b.Generic(lab.Zone{Origin: origin, At: []int{3}, Signed: true, Text: fmt.Sprintf("$GENERATE 0-%d n$ A 192.0.2.80", namesPerChild-1)}))
	}
	b.NSD(1, "", b.Generic(lab.Root(true)))
	b.NSD(2, "", b.Generic(parent))
	b.NSD(3, "", files...)
	b.Client(3).Await("n0.c0.p.", lab.Found)
}

// upstreamQueries returns how many the tree has had since the last call.
func (b *bench) upstreamQueries() (total float64) {
	for n := 1; n <= 3; n++ {
		stats := b.Run(fmt.Sprintf("nsd-control -c peer%d/config stats", n))
		total += lab.Metric(strings.ReplaceAll(stats, "=", " "), "num.queries")
	}
	return total
}

func (b *bench) addResolvers() {
	if !wanted("cache hits", "stock cache hits", "Unbound cache hits", "misses", "Unbound misses") {
		return
	}
	b.serveTree()
	question := func(i int) string { i = i * 7919 % names; return fmt.Sprintf("n%d.c%d.p.", i/children, i%children) }
	all := newLoad(b.Lab, names, question)
	all.answers, all.wantsAD = 1, true
	popular := all
	popular.queries = all.queries[:1000]

	ours := func() (int, *lab.Process) { return b.coreDNS(".", b.ResolverPlugin()) }
	unbound := func() (int, *lab.Process) {
		n := b.nextServer()
		return n, b.Unbound(n, "msg-cache-size: 32m", "rrset-cache-size: 32m")
	}
	stock := func() (int, *lab.Process) {
		n, _ := unbound()
		return b.coreDNS(".", "cache", fmt.Sprintf("forward . #%d", n))
	}
	for _, c := range []struct {
		name  string
		start func() (int, *lab.Process)
	}{{"stock cache hits", stock}, {"cache hits", ours}, {"Unbound cache hits", unbound}} {
		if wanted(c.name) {
			n, _ := c.start()
			popular.send(b.Lab, b.At(n), 0, len(popular.queries), time.Minute)
			b.add(c.name, n, popular, question, lab.Found, "+ad")
		}
	}
	if !wanted("misses", "Unbound misses") {
		return
	}
	var counts [2][]float64
	for i, start := range []func() (int, *lab.Process){ours, unbound} {
		name := []string{"misses", "Unbound misses"}[i]
		b.contenders = append(b.contenders, &contender{name: name, measure: func(round int) (s sample) {
			n, p := start() // with an empty cache
			defer p.Stop()
			b.upstreamQueries()
			measure := func() { s = all.send(b.Lab, b.At(n), 0, names, time.Minute) }
			if *profile != "" && round == 0 {
				b.takeProfile(name, n, measure)
			} else {
				measure()
			}
			if counts[i] = append(counts[i], b.upstreamQueries()); len(counts[0])+len(counts[1]) == 2**rounds {
				per := func(i int) float64 { return median(*rounds, func(r int) float64 { return counts[i][r] }) }
				b.addCost("Upstream queries", "in a round", per(0), "Unbound", per(1), 1)
			}
			return s
		}})
	}
}
