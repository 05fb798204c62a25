package main

import (
	"fmt"
	"os"
	"slices"

	"github.com/coredns-deleg/coredns-deleg/idelegauth"
)

const fileNote = "\nFILE may be - for standard input."

var signCommand = command{
	name:    "sign",
	usage:   "-origin ZONE -key BASE... [-nsec3] [-optout] [-generic] FILE",
	summary: "sign a zone file",
	details: `Writes the signed zone to standard output, with signatures that last 30 days and the serial unchanged.
Children that only IDELEG delegates get NS and glue. A key without its .private file is only published.` + fileNote,
	prepare: prepareSign,
}

var checkCommand = command{
	name:    "check",
	usage:   "-origin ZONE [-json] FILE",
	summary: "find the faults in a zone file",
	details: `Prints each fault as FILE:LINE: SEVERITY: what is wrong; how to fix it.
Exits with 0 if there are none or only warnings, 1 for errors, and 2 for a wrong command line.` + fileNote,
	prepare: prepareCheck,
}

var convertCommand = command{
	name:    "convert",
	usage:   "-origin ZONE -to deleg|ideleg|ns|generic FILE",
	summary: "add one kind of delegation, made from another",
	details: `Writes the whole zone to standard output, one record a line and without comments.
  deleg, ideleg  add those records, made from NS and glue, to each cut that lacks them
  ns             add NS and glue, made from DELEG or IDELEG
  generic        write the new types in the form of RFC 3597, for servers that do not know them` + fileNote,
	prepare: prepareConvert,
}

// zoneFlags declares the flags that all commands on zone files have. The function that it returns
// opens the file that args name, and runs work on it.
func (in *invocation) zoneFlags() func(args []string, work func(idelegauth.File) error) error {
	var file idelegauth.File
	origin := in.flags.String("origin", "", "the `zone`'s name (required)")
	in.dialectFlag(&file.Dialect)
	return func(args []string, work func(idelegauth.File) error) (err error) {
		switch {
		case *origin == "":
			return usageError("-origin is required")
		case len(args) != 1:
			return usageError("give one FILE, or - for standard input")
		}
		if file.Origin, err = parseName(*origin); err != nil {
			return err
		}
		file.Name, file.Text = "<stdin>", in.stdin
		if args[0] != "-" {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			file.Name, file.Text = args[0], f
		}
		meter := newMeter(in.stderr)
		in.stdout, in.stderr = meter.above(in.stdout), meter.above(in.stderr)
		defer meter.clear()
		file.Progress = meter.show
		file.Warn = func(text string) { fmt.Fprintln(in.stderr, "warning:", printable(text)) }
		return work(file)
	}
}

func prepareSign(in *invocation) func([]string) error {
	var signing idelegauth.Signing
	withFile := in.zoneFlags()
	in.flags.Func("key", "a key's `base` path, as keygen prints it; give several to use them all", func(base string) error {
		signing.Keys = append(signing.Keys, base)
		return nil
	})
	in.flags.BoolVar(&signing.NSEC3, "nsec3", false, "use NSEC3, with no salt and no extra iterations")
	in.flags.BoolVar(&signing.OptOut, "optout", false, "use NSEC3, and leave cuts that have only NS out of the chain")
	generic := in.flags.Bool("generic", false, "write the new types as TYPEnnn, so that any server loads the zone")
	return func(args []string) error {
		if signing.Keys == nil {
			return usageError("-key is required")
		}
		file := max(len(args)-1, 0)
		signing.Keys, signing.NSEC3 = append(signing.Keys, args[:file]...), signing.NSEC3 || signing.OptOut
		return withFile(args[file:], func(f idelegauth.File) error {
			keys, err := f.Sign(in.ctx, in.stdout, signing, *generic)
			for _, key := range keys {
				tellParent(in.stderr, key)
			}
			return err
		})
	}
}

func prepareCheck(in *invocation) func([]string) error {
	withFile, asJSON := in.zoneFlags(), in.jsonFlag()
	return func(args []string) error {
		return withFile(args, func(f idelegauth.File) (err error) {
			findings := f.Check()
			if *asJSON {
				err = printJSON(in.stdout, findings)
			}
			for i := 0; !*asJSON && err == nil && i < len(findings); i++ {
				f := findings[i]
				_, err = fmt.Fprintln(in.stdout, printable(fmt.Sprintf("%s:%d: %s: %s; %s", f.File, f.Line, f.Severity, f.Problem, f.Fix)))
			}
			if err == nil && slices.ContainsFunc(findings, func(f idelegauth.Finding) bool { return f.Severity == "error" }) {
				return errReported
			}
			return err
		})
	}
}

func prepareConvert(in *invocation) func([]string) error {
	withFile := in.zoneFlags()
	to := in.flags.String("to", "", "deleg, ideleg, ns or generic (required)")
	return func(args []string) error {
		if !slices.Contains([]string{"deleg", "ideleg", "ns", "generic"}, *to) {
			return usageError("-to must be deleg, ideleg, ns or generic")
		}
		return withFile(args, func(f idelegauth.File) error { return f.Convert(in.stdout, *to) })
	}
}
