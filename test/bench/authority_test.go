//go:build linux

package bench

import (
	"bufio"
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

const (
	delegations = 100_000
	million     = 1_000_000
	hosts       = 1000
)

// Every delegation has two NS records, one glue record, and one more of its kind.
var fourthRecord = map[string]string{
	"NS":     "ns.d%[1]d AAAA 2001:db8::53\n",
	"DELEG":  "d%[1]d DELEG server-ipv4=192.0.2.53\n",
	"IDELEG": "d%[1]d._deleg IDELEG 1 ns.d%[1]d.tld. ipv4hint=192.0.2.53\n",
}

// writeZone gives every second delegation a DS if the zone is to be signed.
func (b *bench) writeZone(kind string, count int, withDS bool) string {
	path := fmt.Sprintf("%s/%s-%d-%v", b.Dir, kind, count, withDS)
	if _, err := os.Stat(path); err == nil {
		return path
	}
	f, err := os.Create(path)
	b.Must(err)
	defer f.Close()
	w := bufio.NewWriter(f)
	fmt.Fprint(w, "$ORIGIN tld.\n$TTL 3600\n@ SOA ns h 1 7200 900 1209600 300\n@ NS ns\nns A 192.0.2.1\n")
	for i := range count {
		fmt.Fprintf(w, "d%[1]d NS ns.d%[1]d\nd%[1]d NS ns.operator.test.\nns.d%[1]d A 192.0.2.53\n"+fourthRecord[kind], i)
		if withDS && i%2 == 0 {
			fmt.Fprintf(w, "d%d DS 1 13 2 %064x\n", i, i)
		}
		if i < hosts {
			fmt.Fprintf(w, "h%d A 192.0.2.80\n", i)
		}
	}
	b.Must(w.Flush())
	return path
}

// scattered visits all of count names, in an order that defeats the processor's caches.
func scattered(format string, count int) func(int) string {
	return func(i int) string { return fmt.Sprintf(format, i*7919%count) }
}

func ownFile(path string, options ...string) string {
	return lab.Plugin("idelegauth", append(options, "file "+path)...)
}

func (b *bench) addAuthorities() {
	plain, signed := scattered("www.d%d.tld. +de +nord +noad", delegations), scattered("www.d%d.tld. +de +do +nord +noad", delegations)
	plainLoad, signedLoad := newLoad(b.Lab, delegations, plain), newLoad(b.Lab, delegations, signed)
	ours := func(name string, ld load, question func(int) string, want string, lines ...string) {
		if wanted(name) {
			n, _ := b.coreDNS("tld.", lines...)
			b.add(name, n, ld, question, strings.Fields(want)...)
		}
	}
	legacy := b.writeZone("NS", delegations, false)
	ours("whoami", plainLoad, plain, "/SRV/", "whoami")
	ours("stock file, NS", plainLoad, plain, "/NS/ /AAAA/", "file "+legacy)
	for _, kind := range []string{"DELEG", "IDELEG"} {
		path, want := b.writeZone(kind, delegations, false), "/"+kind+"/"
		ours(kind+", own file", plainLoad, plain, want, ownFile(path))
		ours(kind+", middleware", plainLoad, plain, want, "idelegauth", "file "+path)
		path, want = b.writeZone(kind, delegations, true), want+" /RRSIG/"+kind
		ours(kind+", NSEC", signedLoad, signed, want, ownFile(path, "sign %KEY(tld.)"))
		ours(kind+", NSEC3", signedLoad, signed, want, ownFile(path, "sign %KEY(tld.)", "nsec3"))
	}
	answer := scattered("h%d.tld. +de +nord +noad", hosts)
	answerLoad := newLoad(b.Lab, hosts, answer)
	answerLoad.answers = 1
	ours("stock file, answers", answerLoad, answer, lab.Found, "file "+b.writeZone("DELEG", delegations, false))
	ours("answers, passing through", answerLoad, answer, lab.Found, "delegmetrics", "idelegauth", "file "+b.writeZone("DELEG", delegations, false))

	if n := b.nextServer(); wanted("Knot, NS") {
		b.Knot(n, "tld.", "file: "+legacy, "")
		b.add("Knot, NS", n, plainLoad, plain, "/NS/")
	}
	if n := b.nextServer(); wanted("NSD, NS") {
		b.NSD(n, "", lab.ZoneFile{Origin: "tld.", Path: legacy})
		b.add("NSD, NS", n, plainLoad, plain, "/NS/")
	}
	if n := b.nextServer(); wanted("Knot, NS and NSEC", "signing") {
		b.Knot(n, "tld.", "file: "+b.compareSigners(), "")
		b.add("Knot, NS and NSEC", n, signedLoad, signed, "/NS/", "/RRSIG/")
	}
	if wanted("DELEG, a million") {
		b.addMillion()
	}
}

// compareSigners returns the path of a signed zone.
func (b *bench) compareSigners() string {
	allCores := fmt.Sprint("taskset -c 0-", runtime.NumCPU()-1, " ")
	path, key := b.writeZone("NS", delegations, true), b.Key("tld.").Base
	timed := func(command string) float64 {
		start := time.Now()
		b.Run(allCores + command)
		return time.Since(start).Seconds()
	}
	var ours, theirs [3]float64
	for i := range ours {
		ours[i], theirs[i] = timed("delegctl sign -origin tld. -key "+key+" "+path), timed("ldns-signzone "+path+" "+key)
	}
	b.addCost("Signing", "s", median(3, func(i int) float64 { return ours[i] }), "ldns-signzone", median(3, func(i int) float64 { return theirs[i] }), 1)
	return path + ".signed"
}

// megabytes reads a field of /proc/PID/status.
func (b *bench) megabytes(p *lab.Process, field string) (size float64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	b.Must(err)
	_, rest, _ := strings.Cut(string(status), field+":")
	_, err = fmt.Sscan(rest, &size)
	b.Must(err)
	return size / 1024
}

func (b *bench) addMillion() {
	question := scattered("www.d%d.tld. +de +nord +noad", million)
	type usage struct{ seconds, resident, peak float64 }
	measure := func(start func() (int, *lab.Process)) (int, *lab.Process, usage) {
		began := time.Now()
		n, p := start()
		b.Client(n).Await(question(1), "ns:d")
		return n, p, usage{time.Since(began).Seconds(), b.megabytes(p, "VmRSS"), b.megabytes(p, "VmHWM")}
	}
	legacy, path := b.writeZone("NS", million, false), b.writeZone("DELEG", million, false)
	_, p, stock := measure(func() (int, *lab.Process) { return b.coreDNS("tld.", "file "+legacy) })
	p.Stop()
	_, p, knot := measure(func() (int, *lab.Process) { n := b.nextServer(); return n, b.Knot(n, "tld.", "file: "+legacy, "") })
	p.Stop()
	n, _, ours := measure(func() (int, *lab.Process) { return b.coreDNS("tld.", ownFile(path)) })
	b.add("DELEG, a million", n, newLoad(b.Lab, million, question), question, "/DELEG/")
	b.addCost("Loading a million", "s", ours.seconds, "stock file", stock.seconds, 0.6)
	b.addCost("Resident", "MiB", ours.resident, "stock file", stock.resident, 0.6)
	b.addCost("Peak while loading", "MiB", ours.peak, "stock file", stock.peak, 0)
	b.addCost("Loading a million", "s", ours.seconds, "Knot", knot.seconds, 0)
	b.addCost("Resident", "MiB", ours.resident, "Knot", knot.resident, 0)
}
