package zonefile

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	maxGenerateRange = 65536
	maxGenerated     = 1 << 20 // records, in all
	maxGenerateText  = 1024    // bytes in one template
)

var (
	generateRange    = regexp.MustCompile(`^(\d{1,9})-(\d{1,9})(?:/([1-9]\d{0,8}))?$`)
	generateVariable = regexp.MustCompile(`\\.|\$\$|\$\{[^}]*\}?|\$`)
	generateModifier = regexp.MustCompile(`^\$\{([+-]?\d{1,9})(?:,(\d{1,2})(?:,([doxXnN]))?)?\}$`)
)

// generate expands BIND's $GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA.
func (r *Reader) generate(s scope, args []string, position Position) error {
	bounds := generateRange.FindStringSubmatch(args[0])
	if bounds == nil || atoi(bounds[1]) > atoi(bounds[2]) {
		return fmt.Errorf("$GENERATE: %q is not START-STOP or START-STOP/STEP, in rising order", args[0])
	}
	start, stop, step := atoi(bounds[1]), atoi(bounds[2]), max(atoi(bounds[3]), 1)
	count := (stop-start)/step + 1
	template := args[1:]
	switch r.generated += count; {
	case count > maxGenerateRange:
		return fmt.Errorf("$GENERATE makes %d records, past the %w of %d", count, errLimit, maxGenerateRange)
	case r.generated > maxGenerated:
		return fmt.Errorf("$GENERATE lines together pass the %w of %d records", errLimit, maxGenerated)
	case len(strings.Join(template, " ")) > maxGenerateText:
		return fmt.Errorf("$GENERATE is longer than the %w of %d bytes", errLimit, maxGenerateText)
	}
	template = r.unquoteData(template)
	fields := make([]string, len(template))
	for n := start; n <= stop; n += step {
		for i, field := range template {
			var err error
			if fields[i], err = expand(field, n); err != nil {
				return err
			}
		}
		if err := r.record(&s, entry{fields: fields}, position); err != nil {
			return err
		}
	}
	return nil
}

// unquoteData splits the data of `$GENERATE 1-9 $ MX "0 mail$"`, which BIND wants as one field.
func (r *Reader) unquoteData(template []string) []string {
	last := len(template) - 1
	t, _ := r.Dialect.ParseType(template[last-1])
	if name := r.Dialect.TypeName(t); t == 0 || name == "TXT" || name == "SPF" || template[last][0] != '"' {
		return template
	}
	return slices.Concat(template[:last], strings.Fields(strings.Trim(template[last], `"`)))
}

func expand(field string, n int) (string, error) {
	var err error
	expanded := generateVariable.ReplaceAllStringFunc(field, func(variable string) string {
		switch {
		case variable == "$":
			return strconv.Itoa(n)
		case variable == "$$":
			return "$"
		case variable[0] == '\\':
			return variable
		}
		parts := generateModifier.FindStringSubmatch(variable)
		if parts == nil || n+atoi(parts[1]) < 0 {
			err = fmt.Errorf("$GENERATE: %q is not ${OFFSET,WIDTH,BASE} with a result of 0 or more", variable)
			return variable
		}
		return formatNumber(n+atoi(parts[1]), atoi(parts[2]), parts[3])
	})
	return expanded, err
}

func formatNumber(n, width int, base string) string {
	switch base {
	case "":
		base = "d"
	case "n", "N": // nibbles in reverse, for ip6.arpa; the width counts the dots
		nibbles := strings.Split(fmt.Sprintf("%0*x", (width+1)/2, n), "")
		slices.Reverse(nibbles)
		return strings.Join(nibbles, ".")
	}
	return fmt.Sprintf("%0*"+base, width, n)
}

// atoi reads digits that a pattern has matched, or none.
func atoi(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
