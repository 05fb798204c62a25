// Package fault is the resolver's error: an extended DNS error (RFC 8914) with a sentence for the operator.
package fault

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// Reach says how much of the work a fault ends.
type Reach uint8

const (
	// Reply spoils one reply; another server may do better.
	Reply Reach = iota
	// Lookup spoils one lookup, whichever server is asked.
	Lookup
	// Query ends the client's query.
	Query
)

// A Fault is never changed once it has been returned.
type Fault struct {
	Code  uint16
	Text  string
	Reach Reach
	// Circular faults depend on which lookups were waiting, so they are not remembered.
	Circular bool
	// InValidation means that a lookup for keys or proofs failed, which a client that sets CD can do without.
	InValidation bool
	// Downgrade names the mechanism that a rejected reply would have hidden.
	Downgrade observe.Mechanism
}

func (f *Fault) Error() string { return f.Text }

// New returns a fault that spoils one reply.
func New(code uint16, format string, args ...any) *Fault {
	return &Fault{Code: code, Text: fmt.Sprintf(format, args...)}
}

// Bogus returns a validation failure that has no more specific code.
func Bogus(format string, args ...any) *Fault {
	return New(dns.ExtendedErrorCodeDNSBogus, format, args...)
}

// Of returns a copy of the fault in err, or a network error.
func Of(err error) *Fault {
	if f, ok := errors.AsType[*Fault](err); ok {
		clone := *f
		return &clone
	}
	return New(dns.ExtendedErrorCodeNetworkError, "%v", err)
}

// In says where err happened.
func In(err error, format string, args ...any) *Fault {
	f := Of(err)
	f.Text = fmt.Sprintf(format, args...) + ": " + f.Text
	return f
}

// Settled marks err as one that asking another server cannot cure.
func Settled(err error) *Fault {
	f := Of(err)
	f.Reach = max(f.Reach, Lookup)
	return f
}

// Hiding marks err as a refusal to be led away from the mechanism m.
func Hiding(m observe.Mechanism, err error) *Fault {
	f := Of(err)
	if IsBogus(f) {
		f.Downgrade = m
	}
	return f
}

// Validating marks err as met on the way to keys or proofs.
func Validating(err error) *Fault {
	f := Of(err)
	f.InValidation = true
	return f
}

// IsBogus reports whether err is a validation failure.
func IsBogus(err error) bool {
	f, ok := errors.AsType[*Fault](err)
	return ok && f.Code >= dns.ExtendedErrorCodeDNSBogus && f.Code <= dns.ExtendedErrorCodeNSECMissing
}

// EndsQuery reports whether no more work may be done for the client's query.
func EndsQuery(err error) bool {
	f, ok := errors.AsType[*Fault](err)
	return ok && f.Reach == Query
}
