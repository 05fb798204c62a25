// Package zone stores a zone in a few flat arrays without pointers, so that millions of records
// take little memory and cost the garbage collector nothing.
package zone

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"hash/maphash"
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// Data is filled with Add and then prepared with Index. From then until the next Add, any number of
// goroutines may read it.
type Data struct {
	Origin  string
	Dialect deleg.Dialect
	// Outside holds the first records that were left out because they are not within Origin.
	Outside []zonefile.Record

	names   strings.Builder
	rdata   []byte
	nodes   []node // a parent comes before its children
	records []record
	files   []string
	table   []slot
	seed    maphash.Seed
	last    uint32 // the node added to most recently
	signed  bool
}

const maxOutside = 100

type node struct {
	nameStart, parent uint32
	first             uint32 // index of its first record
	nameLength        uint16
	flags             Flags
}

type record struct {
	node, ttl, line uint32
	start           uint32 // in rdata
	length          uint16
	rrtype          uint16 // for a signature, the type that it covers
	file            uint16
	isSignature     bool
}

// A slot of the open-addressed name table; node is the index plus one.
type slot struct{ hash, node uint32 }

// New returns an empty zone.
func New(origin string, dialect deleg.Dialect) *Data {
	d := &Data{Origin: origin, Dialect: dialect, seed: maphash.MakeSeed(), table: make([]slot, 16)}
	d.addNode(origin, 0)
	return d
}

// Add copies r into the zone.
func (d *Data) Add(r zonefile.Record) error {
	if !dnsname.Within(r.Owner, d.Origin) {
		if len(d.Outside) < maxOutside {
			r.RDATA = nil
			d.Outside = append(d.Outside, r)
		}
		return nil
	}
	if uint64(len(d.rdata)+d.names.Len()) > math.MaxUint32-1<<20 {
		return errors.New("the zone is larger than the limit of 4 GiB of names and data")
	}
	if d.name(d.last) != r.Owner {
		d.last = d.intern(r.Owner)
	}
	stored := record{
		node: d.last, ttl: r.TTL, line: uint32(r.Line), file: d.fileIndex(r.File),
		start: uint32(len(d.rdata)), length: uint16(len(r.RDATA)), rrtype: r.Type,
	}
	if r.Type == dns.TypeRRSIG {
		if len(r.RDATA) < 19 {
			return errors.New("the RRSIG is malformed")
		}
		stored.rrtype, stored.isSignature, d.signed = binary.BigEndian.Uint16(r.RDATA), true, true
	}
	d.rdata = append(d.rdata, r.RDATA...)
	d.records = append(d.records, stored)
	return nil
}

func (d *Data) fileIndex(file string) uint16 {
	for i, known := range slices.Backward(d.files) {
		if known == file {
			return uint16(i)
		}
	}
	d.files = append(d.files, file)
	return uint16(len(d.files) - 1)
}

func (d *Data) name(id uint32) string {
	n := &d.nodes[id]
	return d.names.String()[n.nameStart:][:n.nameLength]
}

// intern also makes the empty non-terminals above name.
func (d *Data) intern(name string) uint32 {
	if n, ok := d.Find(name); ok {
		return n.id
	}
	return d.addNode(name, d.intern(dnsname.Parent(name)))
}

func (d *Data) addNode(name string, parent uint32) uint32 {
	d.nodes = append(d.nodes, node{nameStart: uint32(d.names.Len()), nameLength: uint16(len(name)), parent: parent})
	d.names.WriteString(name)
	if 3*len(d.nodes) > 2*len(d.table) {
		old := d.table
		d.table = make([]slot, 2*len(old))
		for _, s := range old {
			if s.node != 0 {
				d.place(s)
			}
		}
	}
	d.place(slot{uint32(maphash.String(d.seed, name)), uint32(len(d.nodes))})
	return uint32(len(d.nodes) - 1)
}

func (d *Data) place(s slot) {
	mask := uint32(len(d.table) - 1)
	i := s.hash & mask
	for d.table[i].node != 0 {
		i = (i + 1) & mask
	}
	d.table[i] = s
}

// Find returns the node of exactly that canonical name, whether or not it is occluded.
func (d *Data) Find(name string) (Node, bool) {
	hash, mask := uint32(maphash.String(d.seed, name)), uint32(len(d.table)-1)
	for i := hash & mask; d.table[i].node != 0; i = (i + 1) & mask {
		if s := d.table[i]; s.hash == hash && d.name(s.node-1) == name {
			return Node{d, s.node - 1}, true
		}
	}
	return Node{}, false
}

// Index groups the records into RRsets, drops repeats and works out the cuts.
func (d *Data) Index() {
	next := make([]uint32, len(d.nodes)+1)
	for _, r := range d.records {
		next[r.node+1]++
	}
	for i := range d.nodes {
		next[i+1] += next[i]
	}
	sorted := make([]record, len(d.records))
	for _, r := range d.records {
		sorted[next[r.node]] = r
		next[r.node]++
	}
	d.records = sorted[:0]
	start := uint32(0)
	for id := range d.nodes {
		d.nodes[id].first = uint32(len(d.records))
		d.records = append(d.records, d.tidy(sorted[start:next[id]])...)
		start = next[id]
	}
	d.setFlags()
	if d.signed {
		d.gather()
	}
}

// gather puts each name's data side by side. A signer adds signatures far from what they cover,
// and an answer would wait for memory once for each.
func (d *Data) gather() {
	rdata := make([]byte, 0, len(d.rdata))
	for i, r := range d.records {
		d.records[i].start = uint32(len(rdata))
		rdata = append(rdata, d.bytes(r)...)
	}
	d.rdata = rdata
}

// tidy orders one node's records by RRset and then as they were added. It gives each RRset its
// lowest TTL (RFC 2181 §5.2).
func (d *Data) tidy(records []record) []record {
	if len(records) < 2 {
		return records
	}
	byData := func(a, b record) int {
		if c := cmp.Compare(a.set(), b.set()); c != 0 {
			return c
		}
		return bytes.Compare(d.canonical(a), d.canonical(b))
	}
	slices.SortStableFunc(records, byData)
	for i := 1; i < len(records); i++ {
		if records[i].set() == records[i-1].set() {
			records[i].ttl = min(records[i].ttl, records[i-1].ttl)
		}
	}
	for i := len(records) - 1; i > 0; i-- {
		if records[i].set() == records[i-1].set() {
			records[i-1].ttl = records[i].ttl
		}
	}
	records = slices.CompactFunc(records, func(a, b record) bool { return byData(a, b) == 0 })
	slices.SortFunc(records, func(a, b record) int {
		return cmp.Or(cmp.Compare(a.set(), b.set()), cmp.Compare(a.start, b.start))
	})
	return records
}

// set sorts an RRset's signatures right after it.
func (r record) set() uint32 {
	if r.isSignature {
		return uint32(r.rrtype)<<1 | 1
	}
	return uint32(r.rrtype) << 1
}

func (r record) wireType() uint16 {
	if r.isSignature {
		return dns.TypeRRSIG
	}
	return r.rrtype
}

func (d *Data) bytes(r record) []byte { return d.rdata[r.start:][:r.length:r.length] }

func (d *Data) canonical(r record) []byte { return dnssec.CanonicalRDATA(r.wireType(), d.bytes(r)) }

// Signed reports whether the zone holds any signature.
func (d *Data) Signed() bool { return d.signed }

// Len counts the records.
func (d *Data) Len() int { return len(d.records) }

// Apex returns the node at Origin.
func (d *Data) Apex() Node { return Node{d, 0} }

// SOA returns the zone's SOA record, or nil.
func (d *Data) SOA() *dns.SOA {
	for r := range d.Apex().RRset(dns.TypeSOA).All() {
		soa, _ := r.RR().(*dns.SOA)
		return soa
	}
	return nil
}

// NegativeTTL is how long a denial may be cached (RFC 2308 §3, RFC 9077).
func (d *Data) NegativeTTL() uint32 {
	soa := d.SOA()
	if soa == nil {
		return 0
	}
	return min(soa.Hdr.Ttl, soa.Minttl)
}

// Nodes yields every name, each after its parent.
func (d *Data) Nodes() iter.Seq[Node] {
	return func(yield func(Node) bool) {
		for id := range d.nodes {
			if !yield(Node{d, uint32(id)}) {
				return
			}
		}
	}
}

// Records yields the SOA and then all other records: in canonical order of names if sorted is set,
// or else in the order in which the names were added.
func (d *Data) Records(sorted bool) iter.Seq[zonefile.Record] {
	return func(yield func(zonefile.Record) bool) {
		for r := range d.Apex().RRset(dns.TypeSOA).All() {
			if !yield(r) {
				return
			}
		}
		nodes := d.Nodes()
		if sorted {
			nodes = d.Order(func(Node) bool { return true }).All()
		}
		for n := range nodes {
			for r := range n.Records() {
				if (r.Type != dns.TypeSOA || n.id != 0) && !yield(r) {
					return
				}
			}
		}
	}
}

// Copy returns a zone, not yet indexed, with the records that edit keeps, as it leaves them. The
// function must not write to a record's RDATA, but it may replace it.
func (d *Data) Copy(edit func(*zonefile.Record) bool) (*Data, error) {
	out := New(d.Origin, d.Dialect)
	out.Outside = d.Outside
	var r zonefile.Record
	for r = range d.Records(false) {
		if edit(&r) {
			if err := out.Add(r); err != nil {
				return nil, err
			}
		}
	}
	return out, nil
}
