// Package answer turns a question into an authoritative reply. Every record in a reply is made for
// that reply, since other plugins may edit it.
package answer

import (
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// A Snapshot is one immutable version of a zone.
type Snapshot struct {
	*zone.Data
	withIDELEG  bool
	isPartial   bool
	negativeTTL uint32
	denial      denial
	originWire  []byte
}

// New wraps indexed data. With withIDELEG, NS referrals carry IDELEG data or the proof that
// there is none. A partial snapshot has only some names of its zone.
func New(data *zone.Data, withIDELEG, isPartial bool) *Snapshot {
	originWire, _ := dnsname.AppendWire(nil, data.Origin) // it is canonical
	return &Snapshot{Data: data, originWire: originWire, withIDELEG: withIDELEG, isPartial: isPartial, negativeTTL: data.NegativeTTL(), denial: newDenial(data)}
}

// Touches reports whether a backend that knows only NS could get the answer wrong: the name, or a
// name that it leads to, lies at or below a cut or _deleg, or the question is for a new type.
func (s *Snapshot) Touches(name string, qtype uint16) bool {
	if s.Signed() || s.Dialect.IsNewType(qtype) {
		return true
	}
	for range zone.MaxChain {
		n, kind := s.Locate(name)
		// An empty name above a cut may exist only because NS was derived.
		if n.Has(zone.Cut|zone.UnderDeleg) || n.Has(zone.AboveCut) && n.IsEmpty() || qtype == dns.TypeANY && n.Has(zone.NewType) {
			return true
		}
		if name = zone.Redirect(name, n, kind); name == "" || !dnsname.Within(name, s.Origin) {
			break
		}
	}
	return false
}

// Holds is Touches for a partial snapshot.
func (s *Snapshot) Holds(name string, qtype uint16) bool {
	n, kind := s.Locate(name)
	return n.IsCut() || n.Has(zone.UnderDeleg) || kind == zone.Exact && (n.Has(zone.CNAME) || n.RRset(qtype).Len() > 0)
}
