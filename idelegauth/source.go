package idelegauth

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// A source is where a zone's records come from.
type source interface {
	name() string
	// changed reports whether read would give something other than it did last time.
	changed(ctx context.Context) (bool, error)
	read(into *zone.Data) error
}

// settleTime is how long a changed file must stay as it is before it is read, so that one which is
// being written in place is not taken for a shorter zone.
const settleTime = 250 * time.Millisecond

var errStillWritten = errors.New("the file changed while it was read")

type fileSource struct {
	path    string
	overlay bool
	stamps  stamps
}

// stamps holds the state of the file and of each that it includes; nil for one that is missing.
type stamps map[string]fs.FileInfo

func (s stamps) renewed() stamps {
	now := stamps{}
	for path := range s {
		now[path], _ = os.Stat(path)
	}
	return now
}

func (s stamps) equal(other stamps) bool {
	return maps.EqualFunc(s, other, func(a, b fs.FileInfo) bool {
		if a == nil || b == nil {
			return a == nil && b == nil
		}
		return os.SameFile(a, b) && a.Size() == b.Size() && a.Mode() == b.Mode() && a.ModTime().Equal(b.ModTime())
	})
}

func (f *fileSource) name() string { return f.path }

func (f *fileSource) changed(ctx context.Context) (bool, error) {
	if f.stamps == nil {
		return true, nil
	}
	now := f.stamps.renewed()
	if now.equal(f.stamps) {
		return false, nil
	}
	select {
	case <-time.After(settleTime):
		return now.equal(now.renewed()), nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

func (f *fileSource) read(into *zone.Data) error {
	f.stamps = stamps{}
	reader := zonefile.Reader{
		Origin: into.Origin, Dialect: into.Dialect, Add: into.Add,
		Opened: func(path string, info fs.FileInfo) { f.stamps[path] = info },
	}
	if f.overlay {
		reader.Add = func(r zonefile.Record) error {
			switch {
			case r.Type == dns.TypeRRSIG:
				return errors.New("delegations cannot be signed: hold the whole zone with the file option")
			case r.Owner == into.Origin && (r.Type == dns.TypeSOA || r.Type == dns.TypeNS):
				return nil // the backend's own are served
			}
			return into.Add(r)
		}
	}
	if err := reader.ReadFile(f.path); err != nil {
		return err
	}
	if !f.stamps.equal(f.stamps.renewed()) {
		return fmt.Errorf("%s: %w", f.path, errStillWritten)
	}
	return nil
}

// ErrNoData is what a Backend returns while it has nothing to serve, as before a first transfer.
var ErrNoData = errors.New("the backend has no data for the zone")

// A Backend is another server's copy of a zone.
type Backend interface {
	// Name says where the records come from, for messages.
	Name() string
	// Changed reports whether the zone differs from what Records last gave.
	Changed() (bool, error)
	// Records returns the zone. The caller reads it to the end and does not change the records.
	Records() (iter.Seq[dns.RR], error)
}

type backendSource struct {
	backend Backend
	warn    func(string)
	warned  bool
}

func (b *backendSource) name() string { return b.backend.Name() }

func (b *backendSource) changed(context.Context) (bool, error) { return b.backend.Changed() }

func (b *backendSource) read(into *zone.Data) error {
	records, err := b.backend.Records()
	if err != nil {
		return err
	}
	for rr := range records {
		if err == nil {
			if err = b.add(into, rr); err != nil {
				err = fmt.Errorf("%s: %s %s: %w", b.name(), rr.Header().Name, dns.Type(rr.Header().Rrtype), err)
			}
		}
	}
	return err
}

func (b *backendSource) add(into *zone.Data, rr dns.RR) error {
	rr, wasRelative, err := deleg.Complete(rr, into.Origin)
	if err != nil {
		return err
	}
	if wasRelative && !b.warned {
		b.warned = true
		b.warn(fmt.Sprintf("%s: relative names in DELEG, DELEGPARAM and IDELEG records, first at %s, are completed with %s whatever $ORIGIN says; end them with a dot, or use the file option",
			b.name(), rr.Header().Name, into.Origin))
	}
	record, err := zonefile.FromRR(renumber(rr, into.Dialect))
	if err == nil && (len(record.RDATA) == 0 || record.Type != dns.TypeNS && record.Type != dns.TypeA) { // those two are whole or empty
		err = record.Check()
	}
	if err != nil {
		return err
	}
	record.File = b.name()
	return into.Add(record)
}

// renumber gives the dialect's numbers to types that a backend's parser knew only by IANA's.
func renumber(rr dns.RR, dialect deleg.Dialect) dns.RR {
	if dialect == deleg.IANA {
		return rr
	}
	number := func(t *uint16) {
		switch *t {
		case deleg.TypeDELEG:
			*t = dialect.DELEG()
		case deleg.TypeDELEGPARAM:
			*t = dialect.DELEGPARAM()
		}
	}
	rr = dns.Copy(rr)
	number(&rr.Header().Rrtype)
	switch rr := rr.(type) {
	case *dns.RRSIG:
		number(&rr.TypeCovered)
	case *dns.NSEC:
		for i := range rr.TypeBitMap {
			number(&rr.TypeBitMap[i])
		}
		slices.Sort(rr.TypeBitMap)
	}
	return rr
}
