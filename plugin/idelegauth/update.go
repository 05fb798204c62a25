package idelegauth

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/coredns/coredns/plugin/tsig"
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/reply"
)

// serveChange passes on a NOTIFY or UPDATE, and follows what it changed without waiting for the next poll.
func (h *handler) serveChange(ctx context.Context, w dns.ResponseWriter, r *dns.Msg, z *zone) (int, error) {
	if _, isSigned := tsig.ValidatedKeyName(ctx); r.Opcode != dns.OpcodeUpdate || !isSigned {
		defer h.zones.refresh(context.WithoutCancel(ctx), z)
		return h.pass(ctx, w, r)
	}
	h.zones.updating.Lock()
	defer h.zones.updating.Unlock()
	update, dialect := *r, z.stanza.config.Dialect
	// dynupdate would store such a record for good, in a zone that then no longer loads.
	if slices.ContainsFunc(r.Ns, func(rr dns.RR) bool {
		k := keyOf(rr)
		return rr.Header().Class == dns.ClassINET && dialect.IsDelegationType(k.rrtype) && (k.name == z.Origin() || dnsname.IsWildcard(k.name))
	}) {
		m := reply.New(r)
		m.Rcode = dns.RcodeRefused
		reply.AddError(m, dns.ExtendedErrorCodeProhibited, "DELEG cannot stand at the apex or at a wildcard")
		return dns.RcodeSuccess, w.WriteMsg(m)
	}
	update.Answer, update.Ns = asIANA(r.Answer, dialect), asIANA(r.Ns, dialect)
	if slices.ContainsFunc(slices.Concat(update.Answer, update.Ns), isNewType) {
		sets := readRRsets(z)
		update.Answer, update.Ns = sets.prerequisites(update.Answer), sets.updates(update.Ns)
	}
	return h.pass(ctx, &editor{w, func(m *dns.Msg) *dns.Msg {
		h.zones.refresh(context.WithoutCancel(ctx), z) // the client's next query must see its update
		return m
	}}, &update)
}

// asIANA gives a dialect's types the numbers under which the backend keeps them.
func asIANA(records []dns.RR, dialect deleg.Dialect) []dns.RR {
	records = slices.Clone(records)
	for i, rr := range records {
		t, ok := map[uint16]uint16{dialect.DELEG(): deleg.TypeDELEG, dialect.DELEGPARAM(): deleg.TypeDELEGPARAM}[rr.Header().Rrtype]
		if rdata, err := deleg.RDATA(rr); ok && err == nil && t != rr.Header().Rrtype {
			header := *rr.Header()
			header.Rrtype = t
			if renumbered, _, err := dns.UnpackRRWithHeader(header, rdata, 0); err == nil {
				records[i] = renumbered
			}
		}
	}
	return records
}

func isNewType(rr dns.RR) bool { return deleg.IANA.IsNewType(rr.Header().Rrtype) }

// rrsets holds a backend's records of the new types. miekg/dns never finds two of those equal, so
// dynupdate could neither delete one record nor notice a repeat. Updates are therefore restated in
// terms of whole RRsets.
type rrsets map[rrsetKey][]dns.RR

type rrsetKey struct {
	name   string
	rrtype uint16
}

func keyOf(rr dns.RR) rrsetKey { return rrsetKey{dnsname.Lower(rr.Header().Name), rr.Header().Rrtype} }

func (k rrsetKey) whole() dns.RR {
	return &dns.ANY{Hdr: dns.RR_Header{Name: k.name, Rrtype: k.rrtype, Class: dns.ClassANY}}
}

func sameData(a dns.RR) func(dns.RR) bool {
	dataA, _ := deleg.RDATA(a)
	return func(b dns.RR) bool {
		dataB, _ := deleg.RDATA(b)
		return bytes.Equal(dataA, dataB)
	}
}

func readRRsets(z *zone) rrsets {
	sets := rrsets{}
	batches, err := z.mirror.transfer(0)
	if err != nil {
		return sets // and dynupdate fails for the same reason
	}
	for rr := range drain(batches) {
		if rr, _, err := deleg.Complete(rr, z.Origin()); err == nil && isNewType(rr) {
			sets[keyOf(rr)] = append(sets[keyOf(rr)], dns.Copy(rr))
		}
	}
	return sets
}

// prerequisites turns each "RRset exists (value dependent)" that holds into "RRset exists" (RFC 2136 §2.4).
func (s rrsets) prerequisites(records []dns.RR) []dns.RR {
	isExact := func(rr dns.RR) bool {
		return isNewType(rr) && rr.Header().Class == dns.ClassINET && rr.Header().Ttl == 0
	}
	wanted := rrsets{}
	for _, rr := range records {
		if isExact(rr) {
			wanted[keyOf(rr)] = append(wanted[keyOf(rr)], rr)
		}
	}
	covers := func(a, b []dns.RR) bool {
		return !slices.ContainsFunc(b, func(rr dns.RR) bool { return !slices.ContainsFunc(a, sameData(rr)) })
	}
	holds := map[rrsetKey]bool{}
	for k, want := range wanted {
		holds[k] = covers(s[k], want) && covers(want, s[k])
	}
	records = slices.Clone(records)
	for i, rr := range records {
		if isExact(rr) && holds[keyOf(rr)] {
			records[i] = keyOf(rr).whole()
		}
	}
	return records
}

// updates follows RFC 2136 §3.4.2, keeping s in step.
func (s rrsets) updates(records []dns.RR) (restated []dns.RR) {
	for _, rr := range records {
		k, header := keyOf(rr), rr.Header()
		at := slices.IndexFunc(s[k], sameData(rr))
		switch {
		case header.Class == dns.ClassANY:
			maps.DeleteFunc(s, func(other rrsetKey, _ []dns.RR) bool {
				return other == k || other.name == k.name && k.rrtype == dns.TypeANY
			})
		case at < 0 && header.Class == dns.ClassINET && isNewType(rr):
			s[k] = append(s[k], rr)
		case at >= 0 && (header.Class == dns.ClassINET || header.Class == dns.ClassNONE && header.Ttl == 0):
			if s[k] = slices.Delete(s[k], at, at+1); header.Class == dns.ClassINET {
				s[k] = append(s[k], rr)
			}
			restated = append(append(restated, k.whole()), s[k]...)
			continue
		}
		restated = append(restated, rr)
	}
	return restated
}
