package main

import (
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
	"github.com/coredns-deleg/coredns-deleg/internal/transport"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

var traceCommand = command{
	name:    "trace",
	usage:   "[-hints FILE] [-trust-anchor FILE] NAME [TYPE]",
	summary: "resolve a name from the root, and show each step",
	details: `Runs the resolver of the delegresolve plugin with an empty cache, and prints the descent as a tree.
Each cut shows its mechanism, its DNSSEC state, and the time spent on its servers.
Loopback servers are contacted only if the hints name one. Exits with 1 if the name does not resolve.`,
	prepare: prepareTrace,
}

var idelegModes = map[string]delegresolve.IDELEGMode{
	"on": delegresolve.IDELEGOn, "parallel": delegresolve.IDELEGParallel, "strict": delegresolve.IDELEGStrict, "off": delegresolve.IDELEGOff,
}

func traceFlags(in *invocation) *delegresolve.Config {
	config := &delegresolve.Config{Trace: true, Warn: func(text string) { fmt.Fprintln(in.stderr, "warning:", text) }}
	in.dialectFlag(&config.Dialect)
	in.flags.StringVar(&config.HintsFile, "hints", "", "root hints `file`, instead of the built-in servers")
	in.flags.Func("trust-anchor", "`file` of DS or DNSKEY records, instead of the built-in root keys", func(path string) error {
		config.AnchorFiles = append(config.AnchorFiles, path)
		return nil
	})
	in.flags.BoolVar(&config.NoDNSSEC, "no-dnssec", false, "do not validate")
	in.flags.BoolVar(&config.Opportunistic, "opportunistic", false, "use plain DNS where all encrypted endpoints fail")
	in.flags.Func("port", "the `port` on which servers listen for plain DNS (default 53)", func(text string) error {
		port, err := strconv.ParseUint(text, 10, 16)
		config.Port = uint16(port)
		return err
	})
	in.flags.Func("tls-ca", "PEM `file` of certificate authorities, instead of the system's", func(path string) (err error) {
		config.RootCAs, err = transport.LoadRoots(path)
		return err
	})
	in.flags.Func("ideleg", "`mode`: on (default), parallel, strict or off", func(name string) error {
		var ok bool
		if config.IDELEG, ok = idelegModes[name]; !ok {
			return usageError("use on, parallel, strict or off")
		}
		return nil
	})
	return config
}

func prepareTrace(in *invocation) func([]string) error {
	config, asJSON := traceFlags(in), in.jsonFlag()
	return func(args []string) error {
		query, err := newQuery(args, config.Dialect)
		if err != nil {
			return err
		}
		tree := &tree{dialect: config.Dialect}
		config.Observer = tree
		if hasLoopback(config.HintsFile) {
			config.AllowServers = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
		}
		resolver, err := delegresolve.New(*config)
		if err != nil {
			return err
		}
		start := time.Now()
		m := resolver.Resolve(query.SetEdns0(dns.MaxMsgSize, false))
		resolver.Close()
		result := traceResult{query.Question[0].Name, config.Dialect.TypeName(query.Question[0].Qtype), milliseconds(time.Since(start)), tree.security, tree.root.Steps, describe(m, config.Dialect)}
		if *asJSON {
			err = printJSON(in.stdout, result)
		} else {
			result.print(in.stdout)
		}
		if err == nil && m.Rcode != dns.RcodeSuccess && m.Rcode != dns.RcodeNameError {
			if config.HintsFile != "" && config.AnchorFiles == nil && tree.security == observe.Bogus {
				fmt.Fprintln(in.stderr, "delegctl trace: for a root of your own, give -trust-anchor or -no-dnssec")
			}
			return errReported
		}
		return err
	}
}

// hasLoopback leaves the faults of the file for the resolver to report.
func hasLoopback(hints string) (found bool) {
	_ = (&zonefile.Reader{Origin: ".", Add: func(r zonefile.Record) error {
		addr, _ := netip.AddrFromSlice(r.RDATA)
		found = found || (r.Type == dns.TypeA || r.Type == dns.TypeAAAA) && addr.IsLoopback()
		return nil
	}}).ReadFile(hints)
	return found
}
