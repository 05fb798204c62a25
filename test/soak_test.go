package test

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

var soak = flag.Duration("soak", 0, "how long to run the soak test")

const soakCuts = 2000

// soakZone has its version in each record of a reply, so that a mix of two would show.
func soakZone(version int) string {
	return fmt.Sprintf(`$TTL 300
@ SOA ns h %[1]d 1 1 1 300
$GENERATE 1-%[2]d a$ CNAME v%[1]d.c$
$GENERATE 1-%[2]d c$ DELEG server-name=v%[1]d.test.
$GENERATE 1-%[2]d c$ NS ns.test.
`, version, soakCuts)
}

var versionInReply = regexp.MustCompile(`CNAME/(v\d+)\..*server-name=(v\d+)\.`)

// A tally counts queries. Those that overlap a Corefile reload are apart, since CoreDNS closes its
// sockets then.
type tally struct {
	sent, lost, lostInReload, wrong atomic.Int64
	reloads                         atomic.Int64 // odd during one
}

func (c *tally) ask(l *lab.Lab, n int, question string, isRight func(*dns.Msg) bool) {
	before := c.reloads.Load()
	m, _, err := (&dns.Client{Timeout: 3 * time.Second}).Exchange(lab.Question(question), l.At(n))
	switch c.sent.Add(1); {
	case (err != nil || m.Rcode == dns.RcodeServerFailure) && (before%2 == 1 || c.reloads.Load() != before):
		c.lostInReload.Add(1)
	case err != nil:
		c.lost.Add(1)
	case !isRight(m) && c.wrong.Add(1) < 5:
		l.Errorf("%s: %s", question, lab.Describe(m))
	}
}

// usage returns the goroutines, and the heap in MiB after a collection.
func usage(l *lab.Lab, n int) (goroutines, heap float64) {
	l.Get(fmt.Sprintf("#%d:6053/debug/pprof/heap?gc=1", n))
	_, scrape := l.Get(fmt.Sprintf("#%d:9153/metrics", n))
	return lab.Metric(scrape, "go_goroutines"), lab.Metric(scrape, "go_memstats_heap_alloc_bytes ") / (1 << 20)
}

func peakMemory(l *lab.Lab, p *lab.Process) string {
	return regexp.MustCompile(`VmHWM:\s*(.*)`).FindStringSubmatch(read(l, fmt.Sprintf("/proc/%d/status", p.Process.Pid)))[1]
}

func soakLab(t *testing.T) *lab.Lab {
	if *soak == 0 {
		t.Skip("run make soak")
	}
	return lab.New(t)
}

func TestSoakWithReloads(t *testing.T) {
	l := soakLab(t)
	path := l.Write("zone", soakZone(1))
	l.Write("whole", soakZone(1))
	l.CoreDNS(lab.Block(".", 1, l.Authority(lab.Zone{Origin: ".", At: []int{1}, Signed: true, Text: "* A 192.0.2.80"})))
	server := l.CoreDNS(lab.Block("p.", 2, "prometheus #2:9153", "pprof #2:6053", "delegmetrics", lab.Plugin("idelegauth", "file zone", "reload 100ms", "sign %KEY(p.)")) +
		lab.Block("p.", 3, "idelegauth {\nreload 100ms\n}", lab.Plugin("file whole", "reload 100ms")) + lab.Block(".", 4, l.ResolverPlugin("cache_size 1M")))
	l.Client(3).Await("a1.p. +de", "v1.test")

	var counts tally
	var versions sync.Map
	var load sync.WaitGroup
	end := time.Now().Add(*soak)
	for _, n := range []int{2, 2, 3, 4} {
		load.Go(func() {
			for i := 0; time.Now().Before(end); i++ {
				if n == 4 {
					counts.ask(l, n, fmt.Sprintf("n%d.", i), func(m *dns.Msg) bool { return l.Matches(m, lab.Found, "+ad") })
					continue
				}
				counts.ask(l, n, fmt.Sprintf("a%d.p. +de +do", 1+i%soakCuts), func(m *dns.Msg) bool {
					found := versionInReply.FindStringSubmatch(lab.Describe(m))
					if found != nil && n == 2 {
						versions.Store(found[1], true)
					}
					return found != nil && found[1] == found[2]
				})
			}
		})
	}
	var goroutines, heaps []float64
	for version := 2; time.Now().Before(end); version++ {
		text := soakZone(version)
		// A writer that stops at the end of a line for a moment, or in a record for a long time.
		cutAt, pause := strings.Index(text, ".c$\n")+len(".c$\n"), 100*time.Millisecond
		if version%3 == 0 {
			cutAt, pause = strings.Index(text, "er-name"), 700*time.Millisecond
		}
		l.Must(os.WriteFile(path, []byte(text[:cutAt]), 0o644))
		time.Sleep(pause)
		l.Must(os.WriteFile(path, []byte(text), 0o644))
		l.Write("whole", text)
		l.Client(2).Await("a1.p. +de", fmt.Sprintf("=v%d.test", version))
		if version%5 == 0 {
			g, heap := usage(l, 2)
			goroutines, heaps = append(goroutines, g), append(heaps, heap)
			if counts.reloads.Add(1); !server.Reload() {
				t.Error("a reload failed")
			}
			counts.reloads.Add(1)
		}
	}
	load.Wait()
	seen := 0
	for range versions.Range {
		seen++
	}
	t.Logf("%d queries, %d lost to a zone swap, %d lost or failed in %d Corefile reloads, %d wrong; %d signed versions served; peak memory %s",
		counts.sent.Load(), counts.lost.Load(), counts.lostInReload.Load(), counts.reloads.Load()/2, counts.wrong.Load(), seen, peakMemory(l, server))
	if counts.lost.Load() > 0 || len(heaps) < 4 {
		t.Fatal("queries were lost, or the run was too short to show a trend")
	}
	for name, values := range map[string][]float64{"goroutines": goroutines, "heap in MiB": heaps} {
		early, late := slices.Min(values[:len(values)/2]), slices.Min(values[len(values)*3/4:])
		if t.Logf("%s: %.1f early, %.1f late", name, early, late); late > 1.1*early+3 {
			t.Errorf("%s grew: %.1f", name, values)
		}
	}
}

func TestSoakKeepsTheCacheWithinItsSize(t *testing.T) {
	const cacheMiB, names = 8, 150_000
	l := soakLab(t)
	l.CoreDNS(lab.Block(".", 1, l.Authority(lab.Zone{Origin: ".", At: []int{1}, Signed: true, Text: "* A 192.0.2.80"})))
	server := l.CoreDNS(lab.Block(".", 4, "prometheus #4:9153", "pprof #4:6053", l.ResolverPlugin(fmt.Sprintf("cache_size %dM", cacheMiB))))
	_, before := usage(l, 4)
	var counts tally
	var load sync.WaitGroup
	for worker := range 4 {
		load.Go(func() {
			for i := worker; i < names; i += 4 {
				counts.ask(l, 4, fmt.Sprintf("n%d.sub%d.", i, i), func(m *dns.Msg) bool { return l.Matches(m, lab.Found, "+ad") })
			}
		})
	}
	load.Wait()
	_, after := usage(l, 4)
	held := 0
	for i := range names {
		if l.Client(4).Exchange(lab.Question(fmt.Sprintf("n%d.sub%d. +nord", i, i))).Rcode == dns.RcodeSuccess {
			held++
		}
	}
	t.Logf("%d names, %d lost, %d held; the heap grew by %.1f MiB under cache_size %dM; peak memory %s", names, counts.lost.Load(), held, after-before, cacheMiB, peakMemory(l, server))
	if after-before > cacheMiB || held == 0 || 10*held > names || counts.lost.Load() > 0 {
		t.Fail()
	}
}
