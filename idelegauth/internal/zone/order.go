package zone

import (
	"bytes"
	"iter"
	"slices"
	"sort"

	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// An Order is some nodes of a zone in the canonical order of RFC 4034 §6.1.
type Order struct {
	zone    *Data
	keys    []byte
	entries []orderEntry
}

type orderEntry struct {
	start      int
	node, size uint32
}

// Order sorts the nodes that keep accepts.
func (d *Data) Order(keep func(Node) bool) *Order {
	o := &Order{zone: d}
	for n := range d.Nodes() {
		if keep(n) {
			start := len(o.keys)
			o.keys = dnsname.AppendSortKey(o.keys, n.Name())
			o.entries = append(o.entries, orderEntry{start, n.id, uint32(len(o.keys) - start)})
		}
	}
	slices.SortFunc(o.entries, func(a, b orderEntry) int { return bytes.Compare(o.key(a), o.key(b)) })
	return o
}

func (o *Order) key(e orderEntry) []byte { return o.keys[e.start:][:e.size] }

// All yields the nodes in order.
func (o *Order) All() iter.Seq[Node] {
	return func(yield func(Node) bool) {
		for _, e := range o.entries {
			if !yield(Node{o.zone, e.node}) {
				return
			}
		}
	}
}

// Floor returns the last node that does not sort after name.
func (o *Order) Floor(name string) (Node, bool) {
	var buf [dnsname.MaxLength]byte
	key := dnsname.AppendSortKey(buf[:0], name)
	after := sort.Search(len(o.entries), func(i int) bool { return bytes.Compare(o.key(o.entries[i]), key) > 0 })
	if after == 0 {
		return Node{}, false
	}
	return Node{o.zone, o.entries[after-1].node}, true
}
