package convert

import (
	"fmt"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// DeriveNS makes NS and glue for each child that only IDELEG delegates, as ideleg asks of signers.
// Without them there is no referral to carry the IDELEG records.
func DeriveNS(data *zone.Data) *Change {
	c := &Change{}
	c.fromIDELEG(data, zone.Cut)
	return c
}

// ToNS makes NS and glue for each child that has DELEG or IDELEG, but no NS.
func ToNS(data *zone.Data) *Change {
	c := &Change{}
	c.fromIDELEG(data, zone.NSCut)
	done := map[string]bool{}
	for _, r := range c.Records {
		done[r.Owner] = done[r.Owner] || r.Type == dns.TypeNS
	}
	for cut := range data.Nodes() {
		if cut.IsCut() && !cut.Has(zone.NSCut) && !done[cut.Name()] {
			d := derivation{Change: c, data: data, child: cut.Name(), visited: map[zone.Node]bool{}}
			d.fromInfos(cut.RRset(data.Dialect.DELEG()))
		}
	}
	return c
}

func (c *Change) fromIDELEG(data *zone.Data, unless zone.Flags) {
	if !data.HasIDELEG() {
		return
	}
	for point := range data.Nodes() {
		if !point.IsPoint() {
			continue
		}
		child, _ := deleg.Child(point.Name(), data.Origin)
		n, kind := data.Locate(child)
		if kind == zone.BelowCut || kind == zone.BelowDNAME || n.Has(zone.UnderDeleg) || kind == zone.Exact && n.Has(unless|zone.CNAME|zone.DNAME) {
			continue
		}
		from := point.Services()
		if point.Has(zone.CNAME) {
			from = point.RRset(dns.TypeCNAME)
		}
		d := derivation{Change: c, data: data, child: child, visited: map[zone.Node]bool{}}
		d.fromServices(from.First(), point.Name())
	}
}

// A derivation makes the NS records of one child.
type derivation struct {
	*Change
	data    *zone.Data
	child   string
	visited map[zone.Node]bool
	unnamed int
}

// fromServices follows the alias from a record to name. Where that leaves the zone, it takes the host
// that the alias names to be the operator's server.
func (d *derivation) fromServices(from zonefile.Record, name string) {
	name, n, inZone := d.data.Chase(name)
	switch host := deleg.Host(name); {
	case inZone && d.visited[n]:
		return
	case !inZone && host != name:
		d.addServer(from, host, nil)
		return
	case !inZone:
		d.skip(from, fmt.Errorf("cannot tell the servers of %s from the alias %s: add NS records", d.child, name))
		return
	}
	d.visited[n] = true
	for r := range n.Services().All() {
		service, err := deleg.UnpackService(r.RDATA)
		switch host := dnsname.Lower(service.Target); {
		case err != nil || service.IsLegacy():
		case service.Priority == 0:
			d.fromServices(r, service.AliasName())
		case host != "." || service.Hints() != nil:
			d.addServer(r, host, service.Hints())
		}
	}
}

func (d *derivation) fromInfos(set zone.RRset) {
	for r := range set.All() {
		info, err := deleg.UnpackInfo(r.RDATA)
		var servers deleg.Servers
		if err == nil {
			servers, err = info.Servers(d.data.Dialect, d.child)
		}
		if err != nil {
			d.skip(r, err)
		}
		if servers.Addresses != nil {
			d.addServer(r, ".", servers.Addresses)
		}
		for _, name := range servers.Names {
			d.addServer(r, dnsname.Lower(name), nil)
		}
		for _, include := range servers.Includes {
			switch _, n, inZone := d.data.Chase(dnsname.Lower(include)); {
			case !inZone:
				d.skip(r, fmt.Errorf("cannot tell the servers of %s from the include %s: add NS records", d.child, include))
			case !d.visited[n]:
				d.visited[n] = true
				d.fromInfos(n.RRset(d.data.Dialect.DELEGPARAM()))
			}
		}
	}
}

// addServer names a server "." itself: ns1, ns2 and so on, inside the child.
func (d *derivation) addServer(from zonefile.Record, name string, addrs []netip.Addr) {
	if name == "." {
		d.unnamed++
		name = dnsname.Join(fmt.Sprint("ns", d.unnamed), d.child)
	}
	rdata, err := dnsname.AppendWire(nil, name)
	if err != nil {
		d.skip(from, err)
		return
	}
	d.add(from, d.child, dns.TypeNS, rdata)
	// A hint for any other name would become authoritative data, or another child's glue.
	if !dnsname.Within(name, d.child) {
		if dnsname.Within(name, d.data.Origin) && d.lacks(name) {
			d.skip(from, fmt.Errorf("the server %s of %s has no address in this zone: add its A or AAAA records", name, d.child))
		}
		return
	}
	if addrs == nil && d.data.Addresses(name) == nil {
		d.skip(from, fmt.Errorf("the server %s of %s gets no glue: give it ipv4hint or ipv6hint", name, d.child))
	}
	for _, addr := range addrs {
		t := dns.TypeAAAA
		if addr.Is4() {
			t = dns.TypeA
		}
		d.add(from, name, t, addr.AsSlice())
	}
}

func (d *derivation) lacks(name string) bool {
	_, kind := d.data.Locate(name)
	_, isChild := d.data.Point(dnsname.Toward(name, d.data.Origin)) // it may be about to become a cut
	return kind == zone.Missing && !isChild
}
