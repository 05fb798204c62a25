// Package zonefile reads and writes master files (RFC 1035 §5). It exists beside miekg/dns's parser
// because that one hides the origin, quotes and line numbers from the delegation types.
package zonefile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

const (
	maxIncludeDepth = 7
	maxIncludes     = 10000 // in all, so that files which include each other many times end quickly
	maxErrors       = 100
	defaultTTL      = 3600 // for a file that never states one
)

// A Position is a line of a file. Data from elsewhere has no line.
type Position struct {
	File string
	Line int
}

func (p Position) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// An Error is a fault at a position.
type Error struct {
	Position
	Err error
}

func (e *Error) Error() string { return e.Position.String() + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Errors is the faults of one file, in order.
type Errors []*Error

func (e Errors) Error() string {
	if len(e) == 1 {
		return e[0].Error()
	}
	return fmt.Sprintf("%v (and %d more)", e[0], len(e)-1)
}

// A Reader reads one file and those that it includes.
type Reader struct {
	Origin  string // canonical
	Dialect deleg.Dialect
	// Add receives each record, whose RDATA is valid only during the call.
	Add func(Record) error
	// Opened, if set, is told of each file before it is read; info is nil if it cannot be opened.
	Opened func(path string, info fs.FileInfo)
	// NoInclude refuses $INCLUDE, for input that must not name other files.
	NoInclude bool

	errs      Errors
	includes  int
	generated int
	buf       []byte
}

// ReadFile reads the file at path. Faults in its text are returned as Errors.
func (r *Reader) ReadFile(path string) error {
	f, err := r.open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return r.Read(f, path)
}

// Read is like ReadFile; name is used in messages and to find included files.
func (r *Reader) Read(in io.Reader, name string) error {
	r.read(in, scope{file: name, origin: r.Origin, firstOrigin: r.Origin, ttl: defaultTTL})
	if len(r.errs) > 0 {
		return r.errs
	}
	return nil
}

func (r *Reader) open(path string) (*os.File, error) {
	info, err := os.Stat(path)
	if r.Opened != nil {
		r.Opened(path, info)
	}
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return nil, fmt.Errorf("%s is a directory", path)
	}
	return os.Open(path)
}

// A scope is the state that an included file inherits and cannot change for its parent.
type scope struct {
	file, origin, firstOrigin, owner string
	ttl                              uint32
	hasTTLDirective                  bool
	depth                            int
}

// errLimit ends the reading at once.
var errLimit = errors.New("limit")

// read reports whether reading may go on.
func (r *Reader) read(in io.Reader, s scope) bool {
	for lexer := newLexer(in); ; {
		e, err := lexer.next()
		if errors.Is(err, io.EOF) {
			return true
		}
		position, lost := Position{s.file, e.line}, err != nil
		if !lost {
			err = r.entry(&s, e, position)
		}
		if err == nil {
			continue
		}
		if !errors.Is(err, errStopped) {
			r.errs = append(r.errs, &Error{position, err})
		}
		if lost || errors.Is(err, errLimit) || errors.Is(err, errStopped) || len(r.errs) >= maxErrors {
			return false
		}
	}
}

// errStopped passes up the end of an included file whose fault is already recorded.
var errStopped = errors.New("stopped")

func (r *Reader) entry(s *scope, e entry, position Position) error {
	if !strings.HasPrefix(e.fields[0], "$") {
		return r.record(s, e, position)
	}
	directive, args := strings.ToUpper(e.fields[0]), e.fields[1:]
	var err error
	switch {
	case directive == "$ORIGIN" && len(args) == 0: // as in the IDELEG drafts' signed example
		s.origin = s.firstOrigin
	case directive == "$ORIGIN" && len(args) == 1:
		var origin string
		if origin, err = dnsname.Parse(args[0], s.origin); err == nil {
			s.origin = origin
		}
	case directive == "$TTL" && len(args) == 1:
		s.ttl, err = parseTTL(args[0])
		s.hasTTLDirective = true
	case directive == "$INCLUDE" && (len(args) == 1 || len(args) == 2):
		err = r.include(*s, args)
	case directive == "$GENERATE" && len(args) >= 4:
		err = r.generate(*s, args, position)
	default:
		err = fmt.Errorf("cannot read %q: the directives are $ORIGIN NAME, $TTL TIME, $INCLUDE FILE [ORIGIN] and $GENERATE RANGE OWNER TYPE DATA", e.fields[0])
	}
	return err
}

func (r *Reader) include(s scope, args []string) error {
	r.includes++
	switch s.depth++; {
	case r.NoInclude:
		return errors.New("$INCLUDE is not allowed here")
	case s.depth > maxIncludeDepth:
		return fmt.Errorf("$INCLUDE is nested past the %w of %d: does a file include itself?", errLimit, maxIncludeDepth)
	case r.includes > maxIncludes:
		return fmt.Errorf("$INCLUDE is used past the %w of %d times", errLimit, maxIncludes)
	}
	if len(args) == 2 {
		origin, err := dnsname.Parse(args[1], s.origin)
		if err != nil {
			return err
		}
		s.origin = origin
	}
	path := strings.Trim(args[0], `"`)
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(s.file), path)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("$INCLUDE: %s is not a regular file", path)
	}
	f, err := r.open(path)
	if err != nil {
		return fmt.Errorf("$INCLUDE: %w", err)
	}
	defer f.Close()
	s.file, s.firstOrigin = path, s.origin
	if !r.read(f, s) {
		return errStopped
	}
	return nil
}

func (r *Reader) record(s *scope, e entry, position Position) error {
	fields := e.fields
	if !e.indented {
		owner, err := dnsname.Parse(fields[0], s.origin)
		if err != nil {
			return err
		}
		s.owner, fields = owner, fields[1:]
	}
	if s.owner == "" {
		return errors.New("the line is indented, but there is no earlier owner name to repeat")
	}
	record := Record{Owner: s.owner, TTL: s.ttl, Position: position}
	fields, err := r.header(&record, fields)
	if err != nil {
		if e.indented {
			return fmt.Errorf("%w (an indented line has no owner name)", err)
		}
		return err
	}
	if !s.hasTTLDirective {
		s.ttl = record.TTL
	}
	if err := r.parseRDATA(&record, fields, s.origin); err != nil {
		return fmt.Errorf("%s: %w", r.Dialect.TypeName(record.Type), err)
	}
	return r.Add(record)
}

// header reads the TTL and class, in either order, and the type. It returns the other fields.
func (r *Reader) header(record *Record, fields []string) ([]string, error) {
	hasTTL, hasClass := false, false
	for i, field := range fields {
		var err error
		switch {
		case !hasTTL && field[0] >= '0' && field[0] <= '9':
			if record.TTL, err = parseTTL(field); err != nil {
				return nil, err
			}
			hasTTL = true
		case !hasClass && (strings.EqualFold(field, "IN") || strings.EqualFold(field, "CLASS1")):
			hasClass = true
		default:
			t, ok := r.Dialect.ParseType(field)
			if !ok {
				return nil, fmt.Errorf("%q is not a record type, a TTL or the class IN", field)
			}
			if t == dns.TypeNone || t == dns.TypeOPT || t >= 128 && t <= 255 { // RFC 6895 §3.1
				return nil, fmt.Errorf("%s cannot be stored in a zone", field)
			}
			record.Type = t
			return fields[i+1:], nil
		}
	}
	return nil, errors.New("the record has no type")
}

var ttlUnits = map[byte]uint64{'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 604800}

// parseTTL reads seconds, or BIND's form with units, up to the limit of RFC 2181 §8.
func parseTTL(text string) (uint32, error) {
	var total, number uint64
	hasDigits := false
	for _, c := range []byte(text) {
		if c >= '0' && c <= '9' {
			number, hasDigits = number*10+uint64(c-'0'), true
		} else if unit := ttlUnits[c|0x20]; unit > 0 && hasDigits {
			total, number, hasDigits = total+number*unit, 0, false
		} else {
			return 0, fmt.Errorf("%q is not a TTL: write seconds, or a time like 1h30m", text)
		}
		if total+number > math.MaxInt32 {
			return 0, fmt.Errorf("TTL %s is above the limit of %d seconds", text, math.MaxInt32)
		}
	}
	return uint32(total + number), nil
}
