package idelegauth

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/coredns/coredns/plugin/transfer"
	"github.com/miekg/dns"
)

// Transfer implements transfer.Transferer. The transfer plugin asks this one before the backend, so
// secondaries get the zone as it is served: completed, and signed.
func (h *handler) Transfer(origin string, serial uint32) (<-chan []dns.RR, error) {
	z := h.zones.all()[origin]
	if z == nil || z.Zone == nil {
		return nil, transfer.ErrNotAuthoritative
	}
	if z.mirror != nil { // the backend's NOTIFY may be ahead of the next poll
		h.zones.refresh(context.Background(), z)
	}
	records := z.Records()
	switch {
	case records == nil:
		return nil, fmt.Errorf("zone %s is not loaded", origin)
	case z.stanza.delegations != "":
		return h.transferOverlay(origin, serial, records)
	}
	return send(func(yield func(dns.RR) bool) {
		var soa *dns.SOA
		for rr := range records {
			if soa == nil {
				if soa, _ = rr.(*dns.SOA); serial != 0 && int32(soa.Serial-serial) <= 0 { // RFC 1995 §2
					break
				}
			}
			if !yield(rr) {
				return
			}
		}
		yield(soa)
	}), nil
}

// transferOverlay puts the cuts in front of the SOA that ends the backend's transfer.
func (h *handler) transferOverlay(origin string, serial uint32, cuts iter.Seq[dns.RR]) (<-chan []dns.RR, error) {
	for _, backend := range h.zones.transferers {
		batches, err := backend.Transfer(origin, serial)
		if errors.Is(err, transfer.ErrNotAuthoritative) {
			continue
		}
		if err != nil {
			return nil, err
		}
		return send(func(yield func(dns.RR) bool) {
			isFirst := true
			for rr := range drain(batches) {
				if rr.Header().Rrtype == dns.TypeSOA && !isFirst {
					cuts(yield)
				}
				if isFirst = false; !yield(rr) {
					return
				}
			}
		}), nil
	}
	return nil, transfer.ErrNotAuthoritative
}

func send(records iter.Seq[dns.RR]) <-chan []dns.RR {
	const batchSize = 256
	batches := make(chan []dns.RR)
	go func() {
		defer close(batches)
		var batch []dns.RR
		for rr := range records {
			if batch = append(batch, rr); len(batch) == batchSize {
				batches <- batch
				batch = nil
			}
		}
		batches <- batch
	}()
	return batches
}
