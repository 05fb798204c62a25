package main

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth"
)

var keygenCommand = command{
	name:    "keygen",
	usage:   "[-algorithm A] [-dir D] [-zsk | -keyref] ZONE",
	summary: "make a DNSSEC key",
	details: `Writes BASE.key and BASE.private in BIND's format, and never overwrites a file. Prints BASE.
The DS record and the ds= value for the parent go to standard error, and into BASE.ds.
By default the key signs a whole zone by itself, and has the ADT flag.`,
	prepare: prepareKeygen,
}

var algorithms = map[string]uint8{
	"ECDSAP256SHA256": dns.ECDSAP256SHA256, "ECDSAP256": dns.ECDSAP256SHA256, "P256": dns.ECDSAP256SHA256, "13": dns.ECDSAP256SHA256,
	"ECDSAP384SHA384": dns.ECDSAP384SHA384, "ECDSAP384": dns.ECDSAP384SHA384, "P384": dns.ECDSAP384SHA384, "14": dns.ECDSAP384SHA384,
	"ED25519": dns.ED25519, "15": dns.ED25519,
	"RSASHA256": dns.RSASHA256, "8": dns.RSASHA256,
}

func prepareKeygen(in *invocation) func([]string) error {
	const choices = "ECDSAP256SHA256, ECDSAP384SHA384, ED25519 or RSASHA256"
	name := in.flags.String("algorithm", "ECDSAP256SHA256", choices)
	dir := in.flags.String("dir", ".", "where to write the files")
	isZSK := in.flags.Bool("zsk", false, "make a zone-signing key, to go beside a default key that then signs only the keys")
	isKeyRef := in.flags.Bool("keyref", false, "make a key for dnskeyref: ZONE is the name at which another zone publishes it")
	hasADT := in.flags.Bool("adt", true, "set the ADT flag; use -adt=false if any server of the zone does not know DELEG")
	asJSON := in.jsonFlag()
	return func(args []string) error {
		algorithm, ok := algorithms[strings.ToUpper(strings.ReplaceAll(*name, "-", ""))]
		switch {
		case !ok:
			return usageError(fmt.Sprintf("unknown algorithm %q: use %s", *name, choices))
		case len(args) != 1:
			return usageError("give one ZONE")
		case *isZSK && *isKeyRef:
			return usageError("-zsk and -keyref exclude each other")
		}
		owner, err := parseName(args[0])
		if err != nil {
			return err
		}
		flags := uint16(dns.ZONE | dns.SEP)
		if *isZSK {
			flags = dns.ZONE
		} else if *isKeyRef {
			flags = 0 // ideleg-dnssec §4
		}
		if *hasADT {
			flags |= deleg.FlagADT
		}
		key, err := idelegauth.GenerateKey(*dir, owner, algorithm, flags)
		if err != nil {
			return err
		}
		if *isZSK {
			key.DS, key.Param = "", ""
		} else if key.DS != "" {
			if err := os.WriteFile(key.Base+".ds", []byte(key.DS+"\n; "+key.Param+"\n"), 0o644); err != nil {
				return err
			}
		}
		if *asJSON {
			return printJSON(in.stdout, key)
		}
		tellParent(in.stderr, key)
		_, err = fmt.Fprintln(in.stdout, key.Base)
		return err
	}
}

func tellParent(w io.Writer, key idelegauth.Key) {
	if key.DS != "" {
		fmt.Fprintf(w, "For the parent zone:\n%s\nOr, in the parent's IDELEG record:\n%s\n", key.DS, key.Param)
	} else if key.Param != "" {
		fmt.Fprintf(w, "For the zone that publishes the key:\n%s\nAnd, in the parent's IDELEG record:\n%s\n", key.DNSKEY, key.Param)
	}
}
