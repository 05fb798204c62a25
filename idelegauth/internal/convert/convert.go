// Package convert makes the records of one kind of delegation from those of another.
package convert

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// A Change is records to add to a zone, and notes on what could not be converted.
type Change struct {
	Records []zonefile.Record
	Skipped zonefile.Errors
}

// Apply adds the records and indexes the zone again.
func (c *Change) Apply(data *zone.Data) error {
	for _, r := range c.Records {
		if err := data.Add(r); err != nil {
			return err
		}
	}
	if len(c.Records) > 0 {
		data.Index()
	}
	return nil
}

func (c *Change) skip(from zonefile.Record, err error) {
	c.Skipped = append(c.Skipped, &zonefile.Error{Position: from.Position, Err: err})
}

// add makes a record with the TTL and position of the one that it comes from.
func (c *Change) add(from zonefile.Record, owner string, t uint16, rdata []byte) {
	c.Records = append(c.Records, zonefile.Record{Owner: owner, TTL: from.TTL, Type: t, RDATA: rdata, Position: from.Position})
}

func (c *Change) addText(data *zone.Data, from zonefile.Record, owner string, t uint16, fields ...string) {
	if _, rdata, err := data.Dialect.Parse(owner, t, fields, "."); err != nil {
		c.skip(from, err)
	} else {
		c.add(from, owner, t, rdata)
	}
}

// addressFields writes addrs as up to two parameters.
func addressFields(addrs []netip.Addr, keyIPv4, keyIPv6 string) []string {
	var fields []string
	for key, list := range zone.ByFamily(addrs, keyIPv4, keyIPv6) {
		fields = append(fields, key+"="+strings.Join(list, ","))
	}
	return fields
}

// eachServer calls add for each NS record of a cut, with the glue that is needed to reach it.
func (c *Change) eachServer(data *zone.Data, cut zone.Node, add func(ns zonefile.Record, name string, glue []netip.Addr)) {
	for ns := range cut.RRset(dns.TypeNS).All() {
		name := dnsname.FromWire(ns.RDATA)
		var glue []netip.Addr
		if n, ok := data.Find(name); ok && n.Has(zone.Cut|zone.Occluded) {
			glue = data.Addresses(name)
		}
		if glue == nil && dnsname.Within(name, cut.Name()) {
			c.skip(ns, fmt.Errorf("%s lies inside %s and has no glue: add its addresses", name, cut.Name()))
			continue
		}
		add(ns, name, glue)
	}
}

// ToDELEG makes DELEG records for each NS cut that has none.
func ToDELEG(data *zone.Data) *Change {
	c := &Change{}
	for cut := range data.Nodes() {
		if !cut.IsCut() || cut.Has(zone.DELEGCut) || dnsname.IsWildcard(cut.Name()) {
			continue
		}
		c.eachServer(data, cut, func(ns zonefile.Record, _ string, glue []netip.Addr) {
			fields := addressFields(glue, "server-ipv4", "server-ipv6")
			if glue == nil {
				fields = []string{"key3=" + escapeOctets(ns.RDATA)} // server-name, with no list syntax to escape
			}
			c.addText(data, ns, cut.Name(), data.Dialect.DELEG(), fields...)
		})
	}
	return c
}

func escapeOctets(wire []byte) string {
	var text strings.Builder
	for _, c := range wire {
		fmt.Fprintf(&text, `\%03d`, c)
	}
	return text.String()
}

// ToIDELEG makes IDELEG records for each NS cut that has none.
func ToIDELEG(data *zone.Data) *Change {
	c := &Change{}
	for cut := range data.Nodes() {
		if !cut.IsCut() || !cut.Has(zone.NSCut) || cut.Has(zone.UnderDeleg) || dnsname.IsWildcard(cut.Name()) {
			continue
		}
		if _, exists := data.Point(cut.Name()); exists {
			continue
		}
		first := cut.RRset(dns.TypeNS).First()
		point, ok := deleg.Point(cut.Name(), data.Origin)
		if !ok {
			c.skip(first, fmt.Errorf("%s is too long to have a name below _deleg", cut.Name()))
			continue
		}
		if n, kind := data.Locate(point); kind == zone.BelowDNAME || kind == zone.BelowCut {
			c.skip(first, fmt.Errorf("%s would be hidden by %s", point, n.Name()))
			continue
		}
		c.eachServer(data, cut, func(ns zonefile.Record, name string, glue []netip.Addr) {
			c.addText(data, ns, point, deleg.TypeIDELEG, slices.Concat([]string{"1", name}, addressFields(glue, "ipv4hint", "ipv6hint"))...)
		})
	}
	return c
}
