package zone

import (
	"iter"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// Flags are facts about a node.
type Flags uint16

// NSCut and DELEGCut are never set at the apex.
const (
	NSCut    Flags = 1 << iota
	DELEGCut       // by any delegation type
	CNAME
	DNAME
	NewType      // it has DELEG, DELEGPARAM or IDELEG records
	Occluded     // it lies below a cut or a DNAME
	OverWildcard // it has a child named *
	UnderDeleg   // it is _deleg, or lies below it
	AboveCut     // a cut lies below it
	Exists       // it, or a name below it, has data other than NSEC3 (RFC 5155 §7.2.8)

	Cut = NSCut | DELEGCut
)

func (d *Data) setFlags() {
	root := deleg.Root(d.Origin)
	for n := range d.Nodes() {
		var flags Flags
		for _, r := range n.records() {
			flags |= d.flagsOf(r)
		}
		parent := &d.nodes[d.nodes[n.id].parent]
		switch name := n.Name(); {
		case n.id == 0:
			d.nodes[0].flags = flags&^Cut | Exists
			continue
		case dnsname.IsWildcard(name):
			parent.flags |= OverWildcard
		case name == root:
			flags |= UnderDeleg
		}
		if parent.flags&(Cut|DNAME|Occluded) != 0 {
			flags |= Occluded
		}
		d.nodes[n.id].flags = flags | parent.flags&UnderDeleg
	}
	for id := len(d.nodes) - 1; id > 0; id-- {
		flags, parent := d.nodes[id].flags, &d.nodes[d.nodes[id].parent]
		if parent.flags |= flags & Exists; flags&(Cut|AboveCut) != 0 {
			parent.flags |= AboveCut
		}
	}
}

func (d *Data) flagsOf(r record) Flags {
	switch t := r.rrtype; {
	case t == dns.TypeNSEC3 || r.isSignature:
		return 0
	case t == dns.TypeNS:
		return Exists | NSCut
	case t == dns.TypeCNAME:
		return Exists | CNAME
	case t == dns.TypeDNAME:
		return Exists | DNAME
	case d.Dialect.IsDelegationType(t):
		return Exists | DELEGCut | NewType
	case d.Dialect.IsNewType(t):
		return Exists | NewType
	}
	return Exists
}

// A Node is one name of a zone. Nodes are comparable.
type Node struct {
	zone *Data
	id   uint32
}

// Name is canonical.
func (n Node) Name() string { return n.zone.name(n.id) }

// Has reports whether any of flags is set.
func (n Node) Has(flags Flags) bool { return n.zone.nodes[n.id].flags&flags != 0 }

// IsApex reports whether n is the zone's origin.
func (n Node) IsApex() bool { return n.id == 0 }

// IsCut reports whether n is a zone cut that nothing above it hides.
func (n Node) IsCut() bool { return n.Has(Cut) && !n.Has(Occluded) }

// IsEmpty reports whether n has no records.
func (n Node) IsEmpty() bool { return len(n.records()) == 0 }

// Parent of the apex is the apex.
func (n Node) Parent() Node { return Node{n.zone, n.zone.nodes[n.id].parent} }

// Occluder returns the cut or DNAME that hides n, or n itself if there is none.
func (n Node) Occluder() Node {
	for n.Has(Occluded) {
		n = n.Parent()
	}
	return n
}

// IsAuthoritative reports whether the zone answers for, and signs, type t at n. At a cut that
// leaves DS, the delegation types and NSEC (deleg §5.3). Nothing hides NSEC3 (RFC 5155 §10.2).
func (n Node) IsAuthoritative(t uint16) bool {
	return t == dns.TypeNSEC3 || !n.Has(Occluded) && (!n.Has(Cut) || t == dns.TypeNSEC || n.zone.Dialect.IsParentSide(t))
}

func (n Node) records() []record {
	nodes := n.zone.nodes
	if int(n.id)+1 == len(nodes) {
		return n.zone.records[nodes[n.id].first:]
	}
	return n.zone.records[nodes[n.id].first:nodes[n.id+1].first]
}

// Records yields all records at n, each RRset followed by its signatures.
func (n Node) Records() iter.Seq[zonefile.Record] { return RRset{n, n.records()}.All() }

// RRset returns the records of type t, which may be none.
func (n Node) RRset(t uint16) RRset { return n.find(record{rrtype: t}.set()) }

// Signatures returns the RRSIGs that cover type t.
func (n Node) Signatures(t uint16) RRset { return n.find(record{rrtype: t, isSignature: true}.set()) }

func (n Node) find(set uint32) RRset {
	records := n.records()
	start := 0
	for start < len(records) && records[start].set() < set {
		start++
	}
	end := start
	for end < len(records) && records[end].set() == set {
		end++
	}
	return RRset{n, records[start:end]}
}

// Types yields, in rising order, the types at n other than RRSIG.
func (n Node) Types() iter.Seq[uint16] {
	return func(yield func(uint16) bool) {
		records := n.records()
		for i, r := range records {
			if !r.isSignature && (i == 0 || records[i-1].set() != r.set()) && !yield(r.rrtype) {
				return
			}
		}
	}
}

// Target returns the canonical name in n's CNAME or DNAME record.
func (n Node) Target(t uint16) string { return dnsname.FromWire(n.RRset(t).First().RDATA) }

// An RRset is a view of records in a zone.
type RRset struct {
	node    Node
	records []record
}

// Len counts the records.
func (s RRset) Len() int { return len(s.records) }

// First panics if the set is empty.
func (s RRset) First() zonefile.Record { return s.node.zone.expand(s.node.Name(), s.records[0]) }

// At returns the header, without a name, and the data of one record.
func (s RRset) At(i int) (dns.RR_Header, []byte) {
	r := s.records[i]
	return dns.RR_Header{Rrtype: r.wireType(), Class: dns.ClassINET, Ttl: r.ttl, Rdlength: r.length}, s.node.zone.bytes(r)
}

// All yields the records. Their RDATA belongs to the zone.
func (s RRset) All() iter.Seq[zonefile.Record] {
	return func(yield func(zonefile.Record) bool) {
		for _, r := range s.records {
			if !yield(s.node.zone.expand(s.node.Name(), r)) {
				return
			}
		}
	}
}

// RDATAs returns the data of each record.
func (s RRset) RDATAs() [][]byte {
	rdatas := make([][]byte, len(s.records))
	for i, r := range s.records {
		rdatas[i] = s.node.zone.bytes(r)
	}
	return rdatas
}

func (d *Data) expand(owner string, r record) zonefile.Record {
	return zonefile.Record{
		Owner: owner, TTL: r.ttl, Type: r.wireType(), RDATA: d.bytes(r),
		Position: zonefile.Position{File: d.files[r.file], Line: int(r.line)},
	}
}

// Links leads from some nodes of an indexed zone to others, which are never the apex.
type Links []uint32

// NewLinks returns an empty table.
func (d *Data) NewLinks() Links { return make(Links, len(d.nodes)) }

// Set adds a link.
func (l Links) Set(from, to Node) { l[from.id] = to.id }

// Get follows a link.
func (l Links) Get(from Node) (Node, bool) { return Node{from.zone, l[from.id]}, l[from.id] != 0 }
