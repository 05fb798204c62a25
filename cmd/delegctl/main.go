// Command delegctl makes keys, and checks, converts, signs, queries and traces DELEG and IDELEG delegations.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/version"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// A command declares its flags on the invocation, and returns the work to do once they are parsed.
type command struct {
	name, usage, summary, details string
	prepare                       func(*invocation) func(args []string) error
}

var commands = []command{keygenCommand, signCommand, checkCommand, convertCommand, queryCommand, traceCommand}

type invocation struct {
	ctx            context.Context
	flags          *flag.FlagSet
	stdin          io.Reader
	stdout, stderr io.Writer
}

// A usageError is a mistake on the command line.
type usageError string

func (e usageError) Error() string { return string(e) }

// errReported fails a command whose output has already said why.
var errReported = errors.New("see above")

func main() {
	os.Exit(run(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	if len(args) == 0 {
		overview(stderr)
		return exitUsage
	}
	switch strings.TrimLeft(args[0], "-") {
	case "version":
		fmt.Fprintln(stdout, "delegctl (coredns-deleg)", version.Bundle)
		return 0
	case "h", "help":
		if len(args) == 1 {
			overview(stdout)
			return 0
		}
		args = []string{args[1], "-help"}
	}
	i := slices.IndexFunc(commands, func(c command) bool { return c.name == args[0] })
	if i < 0 {
		fmt.Fprintf(stderr, "delegctl: unknown command %q\n\n", args[0])
		overview(stderr)
		return exitUsage
	}
	return commands[i].run(&invocation{ctx, flag.NewFlagSet(args[0], flag.ContinueOnError), stdin, stdout, stderr}, args[1:])
}

func overview(w io.Writer) {
	fmt.Fprint(w, "Usage: delegctl COMMAND [ARGUMENTS]\n\nCommands:\n")
	for _, c := range commands {
		fmt.Fprintf(w, "  %-8s %s\n", c.name, c.summary)
	}
	fmt.Fprint(w, "\nRun delegctl COMMAND -help for its arguments, and delegctl -version for the version.\n")
}

func (c command) run(in *invocation, args []string) int {
	in.flags.SetOutput(io.Discard)
	work := c.prepare(in)
	args, err := parseFlags(in.flags, args)
	if err == nil {
		err = work(args)
	}
	switch _, isUsage := errors.AsType[usageError](err); {
	case err == nil:
		return 0
	case errors.Is(err, flag.ErrHelp):
		fmt.Fprintf(in.stdout, "Usage: delegctl %s %s\n\n%s\n\nFlags:\n", c.name, c.usage, c.details)
		in.flags.SetOutput(in.stdout)
		in.flags.PrintDefaults()
		return 0
	case isUsage:
		fmt.Fprintf(in.stderr, "delegctl %s: %v\nUsage: delegctl %[1]s %[3]s\n", c.name, err, c.usage)
		return exitUsage
	case !errors.Is(err, errReported):
		fmt.Fprintf(in.stderr, "delegctl %s: %v\n", c.name, err)
	}
	return exitFailure
}

// parseFlags allows flags after other arguments too, and returns those others.
func parseFlags(flags *flag.FlagSet, args []string) (rest []string, err error) {
	for len(args) > 0 {
		if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
			return nil, err
		} else if err != nil {
			return nil, usageError(err.Error())
		}
		if args = flags.Args(); len(args) > 0 {
			rest, args = append(rest, args[0]), args[1:]
		}
	}
	return rest, nil
}

func (in *invocation) dialectFlag(into *deleg.Dialect) {
	in.flags.Func("dialect", "code points and rules: `iana` (default), testbed or draft-02", func(name string) (err error) {
		*into, err = deleg.ParseDialect(name)
		return err
	})
}

func (in *invocation) jsonFlag() *bool { return in.flags.Bool("json", false, "print JSON") }

func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// printable keeps text from a file or the network from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r != '\t' && !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
