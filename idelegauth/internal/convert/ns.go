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
		d := derivation{Change: c, data: data, child: child}
		d.fromPoint(point)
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

// fromPoint takes the host that an alias names to be the operator's server.
func (d *derivation) fromPoint(point zone.Node) {
	name, n, inZone := d.data.Chase(point.Name())
	if !inZone {
		cname := point.RRset(dns.TypeCNAME).First()
		if host := deleg.Host(name); host != name {
			d.addServer(cname, host, nil)
		} else {
			d.skip(cname, fmt.Errorf("cannot tell the servers of %s from the alias %s: add NS records", d.child, name))
		}
		return
	}
	for r := range n.Services().All() {
		service, err := deleg.UnpackService(r.RDATA)
		switch host := deleg.Host(dnsname.Lower(service.Target)); {
		case err != nil || service.IsLegacy():
		case service.Priority == 0:
			d.addServer(r, host, nil)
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
		return
	}
	for _, addr := range addrs {
		t := dns.TypeAAAA
		if addr.Is4() {
			t = dns.TypeA
		}
		d.add(from, name, t, addr.AsSlice())
	}
}
