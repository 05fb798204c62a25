// Package sign signs zones. It treats DELEG as it does DS (deleg §5.3).
package sign

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

const (
	// Validity is how long signatures last.
	Validity = 30 * 24 * time.Hour
	// backdating allows for validators whose clocks are behind.
	backdating = time.Hour
)

// Options say how to sign.
type Options struct {
	Keys          []*Key
	NSEC3, OptOut bool
	Now           time.Time
	// Serial, if set, gives the signed zone's serial from the source's.
	Serial func(uint32) uint32
	// Progress, if set, is called from several goroutines with the count of RRsets signed.
	Progress func(done, total int)
}

// CheckKeys says what would keep keys from making a valid zone at origin.
func CheckKeys(origin string, keys []*Key) error {
	if !slices.ContainsFunc(keys, (*Key).Signs) {
		return fmt.Errorf("no key can sign %s: each needs its .private file beside the .key file", origin)
	}
	for _, key := range keys {
		sameAlgorithm := func(other *Key) bool { return other.Signs() && other.Algorithm == key.Algorithm }
		switch {
		case key.Owner != origin && !key.Signs():
			return fmt.Errorf("%s belongs to %s, not %s, and has no .private file", key.Base, key.Owner, origin)
		case key.Owner != origin && key.Flags&dns.ZONE != 0:
			return fmt.Errorf("%s is a key of the zone %s, not of %s; a key for dnskeyref is made with delegctl keygen -keyref", key.Base, key.Owner, origin)
		case key.Owner == origin && key.Flags&dns.ZONE == 0:
			return fmt.Errorf("%s lacks the zone key flag, so it cannot be a key at the apex of %s", key.Base, origin)
		case !slices.ContainsFunc(keys, sameAlgorithm): // RFC 6840 §5.11
			return fmt.Errorf("%s is published, but no key of its algorithm signs", key.Base)
		}
	}
	return nil
}

// Zone returns a signed copy of source, which must have a SOA. Old signatures and chains are
// dropped, and DNSKEY records are kept. A key that is not at the apex is a dnskeyref key: it signs
// under its own name and is not published here (ideleg-dnssec §4).
func Zone(ctx context.Context, source *zone.Data, o Options) (*zone.Data, error) {
	if err := CheckKeys(source.Origin, o.Keys); err != nil {
		return nil, err
	}
	if _, err := dnsname.Parse(dnssec.Hash{}.String(), source.Origin); o.NSEC3 && err != nil {
		return nil, fmt.Errorf("%s is too long for NSEC3 (RFC 5155 §10.1)", source.Origin)
	}
	data, err := source.Copy(func(r *zonefile.Record) bool {
		if r.Type == dns.TypeSOA && o.Serial != nil {
			r.RDATA = slices.Clone(r.RDATA)
			serial := r.RDATA[len(r.RDATA)-20:]
			binary.BigEndian.PutUint32(serial, o.Serial(binary.BigEndian.Uint32(serial)))
		}
		return !isMadeBySigner(r.Type)
	})
	if err != nil {
		return nil, err
	}
	if err := addApexRecords(data, source.Apex().RRset(dns.TypeSOA).First(), o); err != nil {
		return nil, err
	}
	data.Index()
	chain := nsecChain
	if o.NSEC3 {
		chain = func(data *zone.Data) []zonefile.Record { return nsec3Chain(data, o.OptOut) }
	}
	if err := addAll(data, chain(data)); err != nil {
		return nil, err
	}
	signatures, err := signAll(ctx, data, o)
	if err != nil {
		return nil, err
	}
	return data, addAll(data, signatures...)
}

// isMadeBySigner includes ZONEMD, whose digest signing would make wrong.
func isMadeBySigner(t uint16) bool {
	return t == dns.TypeRRSIG || t == dns.TypeNSEC || t == dns.TypeNSEC3 || t == dns.TypeNSEC3PARAM || t == dns.TypeZONEMD
}

func addApexRecords(data *zone.Data, soa zonefile.Record, o Options) error {
	var errs []error
	add := func(t uint16, ttl uint32, rdata []byte, position zonefile.Position) {
		errs = append(errs, data.Add(zonefile.Record{Owner: data.Origin, TTL: ttl, Type: t, RDATA: rdata, Position: position}))
	}
	for _, key := range o.Keys {
		if key.Owner == data.Origin {
			rdata, err := deleg.RDATA(key.DNSKEY)
			errs = append(errs, err)
			add(dns.TypeDNSKEY, soa.TTL, rdata, zonefile.Position{File: key.Base + ".key"})
		}
	}
	if o.NSEC3 {
		minimum := binary.BigEndian.Uint32(soa.RDATA[len(soa.RDATA)-4:])
		add(dns.TypeNSEC3PARAM, min(soa.TTL, minimum), nsec3Parameters(0), soa.Position)
	}
	return errors.Join(errs...)
}

func addAll(data *zone.Data, batches ...[]zonefile.Record) error {
	for _, batch := range batches {
		for _, r := range batch {
			if err := data.Add(r); err != nil {
				return err
			}
		}
	}
	data.Index()
	return nil
}

// signers splits the keys. Where an owner has both kinds in one algorithm, keys with the SEP flag
// sign the apex's keys and the others sign the rest; a lone kind signs everything.
func signers(keys []*Key) (ofKeys, ofData []*Key) {
	for i, key := range keys {
		isRepeat := slices.ContainsFunc(keys[:i], func(other *Key) bool {
			return other.Signs() && other.Owner == key.Owner && other.Flags == key.Flags && other.PublicKey == key.PublicKey
		})
		if !key.Signs() || isRepeat {
			continue
		}
		isKSK := key.Flags&dns.SEP != 0
		hasPartner := slices.ContainsFunc(keys, func(other *Key) bool {
			return other.Signs() && other.Owner == key.Owner && other.Algorithm == key.Algorithm && (other.Flags&dns.SEP != 0) != isKSK
		})
		if isKSK || !hasPartner {
			ofKeys = append(ofKeys, key)
		}
		if !isKSK || !hasPartner {
			ofData = append(ofData, key)
		}
	}
	return ofKeys, ofData
}

// EntryKeys returns the keys that the parent must vouch for.
func EntryKeys(keys []*Key) []*Key {
	ofKeys, _ := signers(keys)
	return ofKeys
}

// signAll uses every core, and returns the signatures in batches.
func signAll(ctx context.Context, data *zone.Data, o Options) ([][]zonefile.Record, error) {
	type job struct {
		node   zone.Node
		rrtype uint16
	}
	var jobs []job
	for n := range data.Nodes() {
		for t := range n.Types() {
			if n.IsAuthoritative(t) {
				jobs = append(jobs, job{n, t})
			}
		}
	}
	ofKeys, ofData := signers(o.Keys)
	batches := slices.Collect(slices.Chunk(jobs, 256))
	results := make([][]zonefile.Record, len(batches))
	var done atomic.Int64
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, batch := range batches {
		group.Go(func() error {
			for _, job := range batch {
				keys := ofData
				if t := job.rrtype; job.node.IsApex() && (t == dns.TypeDNSKEY || t == dns.TypeCDS || t == dns.TypeCDNSKEY) {
					keys = ofKeys
				}
				for _, key := range keys {
					sig, err := signRRset(key, job.node.RRset(job.rrtype), o.Now)
					if err = cmp.Or(err, ctx.Err()); err != nil {
						return err
					}
					results[i] = append(results[i], sig)
				}
				runtime.Gosched() // queries come first
			}
			if o.Progress != nil {
				o.Progress(int(done.Add(int64(len(batch)))), len(jobs))
			}
			return nil
		})
	}
	return results, group.Wait()
}

func signRRset(key *Key, set zone.RRset, now time.Time) (zonefile.Record, error) {
	record := set.First()
	rdata, err := dnssec.Sign(key.private, &dns.RRSIG{
		TypeCovered: record.Type, Algorithm: key.Algorithm, Labels: dnssec.SignedLabels(record.Owner), OrigTtl: record.TTL,
		Inception: uint32(now.Add(-backdating).Unix()), Expiration: uint32(now.Add(Validity).Unix()),
		KeyTag: key.Tag, SignerName: key.Owner,
	}, record.Owner, set.RDATAs())
	record.Type, record.RDATA = dns.TypeRRSIG, rdata
	return record, err
}
