//go:build linux

// Package bench measures our plugins beside stock CoreDNS, Knot, NSD and Unbound. Run it with make bench.
package bench

import (
	"flag"
	"fmt"
	"math"
	"os"
	"regexp"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

var (
	rounds   = flag.Int("rounds", 15, "how often each contender is measured")
	duration = flag.Duration("round", 700*time.Millisecond, "how long one measurement lasts")
	only     = flag.String("only", "", "run only the contenders whose name matches this pattern")
	profile  = flag.String("profile", "", "write a CPU profile of each CoreDNS into this directory")
)

func TestMain(m *testing.M) {
	if flag.Parse(); flag.Lookup("test.bench").Value.String() != "" {
		os.Exit(lab.Main(m))
	}
}

const (
	serverCPU = "0"
	senderCPU = "1"
)

// A contender is one server under one load.
type contender struct {
	name    string
	measure func(round int) sample
	samples []sample
}

type bench struct {
	*lab.Lab
	contenders []*contender
	servers    int
	costs      []cost
}

func wanted(names ...string) bool {
	return slices.ContainsFunc(names, regexp.MustCompile(*only).MatchString)
}

// nextServer returns the number of an unused address.
func (b *bench) nextServer() int {
	b.servers++
	return 10 + b.servers
}

// coreDNS starts our binary on the server's core with one block.
func (b *bench) coreDNS(zone string, lines ...string) (int, *lab.Process) {
	n := b.nextServer()
	if *profile != "" {
		lines = append(lines, fmt.Sprintf("pprof #%d:6053", n))
	}
	p := b.CoreDNS(lab.Block(zone, n, lines...))
	if p.HasExited() {
		b.FailNow()
	}
	return n, p
}

// add checks a sample of the server's replies in full, and enters it for the rounds.
func (b *bench) add(name string, n int, ld load, question func(int) string, wants ...string) {
	b.Client(n).Await(question(0), wants...)
	for i := range 200 {
		b.Client(n).Expect(question(i), wants...)
	}
	if b.Failed() {
		b.FailNow()
	}
	// A Go server is slower until its heap has grown to its working size.
	ld.send(b.Lab, b.At(n), 0, 300_000, 10*time.Second)
	b.contenders = append(b.contenders, &contender{name: name, measure: func(round int) sample {
		return ld.send(b.Lab, b.At(n), round*70_001, math.MaxInt, *duration)
	}})
	b.takeProfile(name, n, func() { ld.send(b.Lab, b.At(n), 0, math.MaxInt, 4*time.Second) })
}

func (b *bench) takeProfile(name string, n int, work func()) {
	if *profile == "" {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		if status, body := b.Get(fmt.Sprintf("#%d:6053/debug/pprof/profile?seconds=4", n)); status == 200 {
			_ = os.WriteFile(*profile+"/"+regexp.MustCompile(`\W+`).ReplaceAllString(name, "-")+".prof", []byte(body), 0o644)
		}
	}()
	work()
	<-done
}

func (b *bench) find(name string) *contender {
	if i := slices.IndexFunc(b.contenders, func(c *contender) bool { return c.name == name }); i >= 0 {
		return b.contenders[i]
	}
	return nil
}

func median[T float64 | time.Duration](count int, value func(i int) T) T {
	values := make([]T, count)
	for i := range values {
		values[i] = value(i)
	}
	slices.Sort(values)
	return values[count/2]
}

// ratio compares within each round, so that a change in the machine's speed cancels out.
func (b *bench) ratio(name, other string) float64 {
	x, y := b.find(name), b.find(other)
	if x == nil || y == nil {
		return math.NaN()
	}
	return median(*rounds, func(i int) float64 { return x.samples[i].rate / y.samples[i].rate })
}

func BenchmarkTable(t *testing.B) {
	if runtime.NumCPU() < 2 {
		t.Skip("the benchmark needs two cores")
	}
	b := &bench{Lab: lab.New(t)}
	b.Port, b.Launcher = 53, "taskset -c "+serverCPU // Unbound asks no other port
	b.Run(fmt.Sprint("taskset -a -c -p ", senderCPU, " ", os.Getpid()))
	b.addAuthorities()
	b.addResolvers()
	for round := range *rounds {
		order := slices.Clone(b.contenders)
		if round%2 == 1 {
			slices.Reverse(order)
		}
		for _, c := range order {
			c.samples = append(c.samples, c.measure(round))
		}
	}
	fmt.Print("\n| Server and work | Queries/s | p99, ms | Lost |\n|---|--:|--:|--:|\n")
	for _, c := range b.contenders {
		lost := 0
		for _, s := range c.samples {
			lost += s.lost
		}
		fmt.Printf("| %s | %.0f | %.1f | %d |\n", c.name, math.Round(median(*rounds, func(i int) float64 { return c.samples[i].rate })/100)*100,
			median(*rounds, func(i int) time.Duration { return c.samples[i].p99 }).Seconds()*1000, lost)
	}
	fmt.Print("\n| Work | Against | Ratio | Target |\n|---|---|--:|---|\n")
	for _, c := range comparisons {
		printRatio(c.name, c.other, b.ratio(c.name, c.other), c.least, 0)
	}
	for _, c := range b.costs {
		printRatio(c.name, c.other, c.ratio, 0, c.most)
	}
	fmt.Println()
}

func printRatio(name, other string, ratio, least, most float64) {
	target := ""
	switch verdict := map[bool]string{true: "met", false: "**missed**"}; {
	case math.IsNaN(ratio):
		return
	case least > 0:
		target = fmt.Sprintf("≥ %g, %s", least, verdict[ratio >= least])
	case most > 0:
		target = fmt.Sprintf("≤ %g, %s", most, verdict[ratio <= most])
	}
	fmt.Printf("| %s | %s | %.2f | %s |\n", name, other, ratio, target)
}

// A cost compares two amounts of which less is better.
type cost struct {
	name, other string
	ratio, most float64
}

func (b *bench) addCost(work, unit string, ours float64, other string, theirs, most float64) {
	b.costs = append(b.costs, cost{fmt.Sprintf("%s: %g %s", work, math.Round(ours*10)/10, unit), fmt.Sprintf("%s: %g %s", other, math.Round(theirs*10)/10, unit), ours / theirs, most})
}

var comparisons = []struct {
	name, other string
	least       float64
}{
	{"DELEG, own file", "stock file, NS", 1.8}, {"DELEG, middleware", "stock file, NS", 1.8},
	{"IDELEG, own file", "stock file, NS", 1.8}, {"IDELEG, middleware", "stock file, NS", 1.8},
	{"DELEG, own file", "whoami", 0.8}, {"DELEG, middleware", "whoami", 0.8},
	{"IDELEG, own file", "whoami", 0.8}, {"IDELEG, middleware", "whoami", 0.8},
	{"DELEG, NSEC", "DELEG, own file", 0.7}, {"DELEG, NSEC3", "DELEG, own file", 0.7},
	{"IDELEG, NSEC", "IDELEG, own file", 0.7}, {"IDELEG, NSEC3", "IDELEG, own file", 0.7},
	{"answers, passing through", "stock file, answers", 0.95},
	{"cache hits", "stock cache hits", 1},
	{"misses", "Unbound misses", 0.6},
	{"DELEG, a million", "DELEG, own file", 0.9},
	{"DELEG, own file", "Knot, NS", 0}, {"IDELEG, own file", "Knot, NS", 0}, {"DELEG, own file", "NSD, NS", 0}, {"IDELEG, own file", "NSD, NS", 0},
	{"DELEG, NSEC", "Knot, NS and NSEC", 0}, {"IDELEG, NSEC", "Knot, NS and NSEC", 0},
	{"cache hits", "Unbound cache hits", 0},
}
