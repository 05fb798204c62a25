package host

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// An Option is one line of a plugin's block.
type Option struct {
	// Usage is its arguments as the manual has them: [optional], and ... for more of the last.
	Usage   string
	Repeats bool
	Set     func(args []string) error
}

func (o Option) takes(n int) bool {
	words := strings.Fields(o.Usage)
	return n >= len(words)-strings.Count(o.Usage, "[") && (n <= len(words) || strings.HasSuffix(o.Usage, "..."))
}

// ParseBlock reads the block that c is at. Its errors name the file and line.
func ParseBlock(c *caddy.Controller, options map[string]Option) error {
	seen := map[string]bool{}
	for c.NextBlock() {
		name := c.Val()
		option, ok := options[name]
		args := c.RemainingArgs()
		switch {
		case !ok:
			return c.Errf("unknown option %q: use one of %s", name, strings.Join(slices.Sorted(maps.Keys(options)), ", "))
		case seen[name] && !option.Repeats:
			return c.Errf("%s is given twice", name)
		case !option.takes(len(args)):
			return c.Errf("wrong number of arguments: write %s %s", name, option.Usage)
		}
		seen[name] = true
		if err := option.Set(args); err != nil {
			return c.Errf("%s: %v", name, err)
		}
	}
	return nil
}

// Choice is an option whose one argument picks a value.
func Choice[T any](into *T, choices map[string]T) Option {
	usage := strings.Join(slices.Sorted(maps.Keys(choices)), "|")
	return Option{Usage: usage, Set: func(args []string) error {
		value, ok := choices[args[0]]
		if !ok {
			return fmt.Errorf("%q is not one of %s", args[0], usage)
		}
		*into = value
		return nil
	}}
}

// Off is an on|off option that sets into for off.
func Off(into *bool) Option { return Choice(into, map[string]bool{"on": false, "off": true}) }

// Dialect is the dialect option.
func Dialect(into *deleg.Dialect) Option {
	return Option{Usage: "NAME", Set: func(args []string) (err error) {
		*into, err = deleg.ParseDialect(args[0])
		return err
	}}
}

// Duration is an option that takes 0, or a time of at least least.
func Duration(into *time.Duration, least time.Duration) Option {
	return Option{Usage: "DURATION", Set: func(args []string) (err error) {
		if *into, err = time.ParseDuration(args[0]); err != nil || *into != 0 && *into < least {
			return fmt.Errorf("%q is not 0 or a duration, like 30s, of at least %v", args[0], least)
		}
		return nil
	}}
}

// Address is an option that takes an address to listen on.
func Address(into *string) Option {
	return Option{Usage: "ADDRESS", Set: func(args []string) error {
		_, port, err := net.SplitHostPort(args[0])
		if _, errPort := strconv.ParseUint(port, 10, 16); err != nil || errPort != nil {
			return fmt.Errorf("%q is not HOST:PORT or :PORT", args[0])
		}
		*into = args[0]
		return nil
	}}
}

// Path is an option that takes a file.
func Path(c *caddy.Controller, into *string) Option {
	return Option{Usage: "PATH", Set: func(args []string) error {
		if args[0] == "" {
			return errors.New("the path is empty")
		}
		*into = Rooted(c, args[0])
		return nil
	}}
}

// Rooted applies the root plugin to a relative path.
func Rooted(c *caddy.Controller, path string) string {
	if root := dnsserver.GetConfig(c).Root; root != "" && !filepath.IsAbs(path) {
		return filepath.Join(root, path)
	}
	return path
}

// Zones returns the canonical zones in args, which may be CIDR blocks, or else the server block's.
func Zones(c *caddy.Controller, args []string) ([]string, error) {
	if i := slices.IndexFunc(args, isAddress); i >= 0 {
		return nil, fmt.Errorf("%q is an address, where a zone or a CIDR block belongs", args[i])
	}
	if len(args) == 0 {
		args = c.ServerBlockKeys
	}
	var zones []string
	for _, arg := range args {
		names := plugin.Host(arg).NormalizeExact()
		if len(names) == 0 || arg == "" {
			return nil, fmt.Errorf("%q is not a zone", arg)
		}
		for _, name := range names {
			zone, err := dnsname.Parse(name, ".")
			if err != nil {
				return nil, err
			}
			if !slices.Contains(zones, zone) {
				zones = append(zones, zone)
			}
		}
	}
	return zones, nil
}

// isAddress spots what CoreDNS would take for a zone of that name, when the zone or an option was left out.
func isAddress(arg string) bool {
	arg = arg[strings.LastIndexByte(arg, '@')+1:]
	arg = strings.TrimPrefix(arg, "tls://")
	if host, _, err := net.SplitHostPort(arg); err == nil {
		arg = host
	}
	return net.ParseIP(arg) != nil || strings.HasPrefix(arg, "/")
}

// Position returns FILE:LINE of the token that c is at, for errors that arise after parsing.
func Position(c *caddy.Controller) string { return fmt.Sprintf("%s:%d", c.File(), c.Line()) }

// Match returns the longest of zones that the canonical name is within, or "".
func Match(zones []string, name string) string {
	match := ""
	for _, zone := range zones {
		if len(zone) > len(match) && dnsname.Within(name, zone) {
			match = zone
		}
	}
	return match
}
