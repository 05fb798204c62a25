package rdap

import (
	"maps"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// domain is the object of RFC 9083 §5.3.
type domain struct {
	named
	Status      []string     `json:"status"`
	Links       []link       `json:"links"`
	DelegInfo   []delegInfo  `json:"deleg_delegInfo,omitempty"`
	Nameservers []nameserver `json:"nameservers,omitempty"`
	SecureDNS   secureDNS    `json:"secureDNS"`
}

type named struct {
	ObjectClassName string `json:"objectClassName"`
	LDHName         string `json:"ldhName"`
	UnicodeName     string `json:"unicodeName,omitempty"`
}

type link struct {
	Value string `json:"value"`
	Rel   string `json:"rel"`
	Href  string `json:"href"`
	Type  string `json:"type"`
}

type delegInfo struct {
	Priority uint16            `json:"priority"`
	Target   string            `json:"target"`
	Params   map[string]string `json:"params,omitempty"`
}

type nameserver struct {
	named
	IPAddresses map[string][]string `json:"ipAddresses,omitempty"`
}

type secureDNS struct {
	ZoneSigned bool `json:"zoneSigned"`
	// DelegationSigned is nil at an apex, where only the parent knows.
	DelegationSigned *bool    `json:"delegationSigned,omitempty"`
	DSData           []dsData `json:"dsData,omitempty"`
}

type dsData struct {
	KeyTag     uint16 `json:"keyTag"`
	Algorithm  uint8  `json:"algorithm"`
	DigestType uint8  `json:"digestType"`
	Digest     string `json:"digest"`
}

func withoutDot(name string) string {
	if name == "." {
		return name
	}
	return strings.TrimSuffix(dnsname.Lower(name), ".")
}

func newNamed(class, name string) named {
	n := named{ObjectClassName: class, LDHName: withoutDot(name)}
	if unicode, err := lookupProfile.ToUnicode(n.LDHName); err == nil && unicode != n.LDHName {
		n.UnicodeName = unicode
	}
	return n
}

func newDomain(data *zone.Data, name string) *domain {
	d := &domain{named: newNamed("domain", name), Status: []string{"active"}, SecureDNS: secureDNS{ZoneSigned: data.Signed()}}
	if n, ok := data.Find(name); ok {
		for r := range n.RRset(dns.TypeNS).All() {
			server := dnsname.FromWire(r.RDATA)
			d.Nameservers = append(d.Nameservers, nameserver{newNamed("nameserver", server), zone.ByFamily(data.Addresses(server), "v4", "v6")})
		}
	}
	return d
}

func describeApex(data *zone.Data) *domain {
	d := newDomain(data, data.Origin)
	d.addServices(data, deleg.Root(data.Origin))
	return d
}

// describeChild returns nil if data does not delegate name. Like a resolver, it prefers DELEG to
// IDELEG, and IDELEG's keys to DS.
func describeChild(data *zone.Data, name string) *domain {
	n, kind := data.Locate(name)
	isCut := kind == zone.Exact && n.IsCut()
	if _, hasPoint := data.Point(name); !isCut && (!hasPoint || kind == zone.BelowCut) {
		return nil
	}
	d := newDomain(data, name)
	d.SecureDNS.DelegationSigned = new(false)
	if point, ok := deleg.Point(name, data.Origin); isCut && n.Has(zone.DELEGCut) {
		d.addInfos(data, n)
	} else if ok && data.HasIDELEG() {
		d.addServices(data, point)
	}
	if isCut && !*d.SecureDNS.DelegationSigned {
		for r := range n.RRset(dns.TypeDS).All() {
			if ds, ok := r.RR().(*dns.DS); ok {
				d.addDS(ds)
			}
		}
	}
	return d
}

func (d *domain) addDS(ds *dns.DS) {
	d.SecureDNS.DelegationSigned = new(true)
	d.SecureDNS.DSData = append(d.SecureDNS.DSData, dsData{ds.KeyTag, ds.Algorithm, ds.DigestType, strings.ToUpper(ds.Digest)})
}

// addServices shows a CNAME that leaves the zone as the AliasMode record that means the same.
func (d *domain) addServices(data *zone.Data, point string) {
	name, n, inZone := data.Chase(point)
	if !inZone {
		if name != point {
			d.DelegInfo = append(d.DelegInfo, delegInfo{Target: withoutDot(deleg.Host(name))})
		}
		return
	}
	for r := range n.Services().All() {
		service, err := deleg.UnpackService(r.RDATA)
		if err != nil || service.IsLegacy() {
			continue
		}
		d.DelegInfo = append(d.DelegInfo, delegInfo{service.Priority, withoutDot(service.Target), maps.Collect(service.Params())})
		if name == point {
			if service.KeyRefs() != nil {
				d.SecureDNS.DelegationSigned = new(true)
			}
			for _, ds := range service.DS() {
				d.addDS(ds)
			}
		}
	}
}

// addInfos maps DELEG, which has neither priority nor target, to the draft's SVCB-like form.
func (d *domain) addInfos(data *zone.Data, cut zone.Node) {
	for r := range cut.RRset(data.Dialect.DELEG()).All() {
		info, err := deleg.UnpackInfo(r.RDATA)
		if err != nil {
			continue
		}
		servers, _ := info.Servers(data.Dialect, cut.Name()) // a record that resolvers skip shows nothing
		for _, name := range servers.Includes {
			d.DelegInfo = append(d.DelegInfo, delegInfo{Priority: 0, Target: withoutDot(name)})
		}
		for _, name := range servers.Names {
			d.DelegInfo = append(d.DelegInfo, delegInfo{Priority: 1, Target: withoutDot(name)})
		}
		if servers.Addresses != nil {
			params := map[string]string{}
			for key, list := range zone.ByFamily(servers.Addresses, "ipv4hint", "ipv6hint") {
				params[key] = strings.Join(list, ",")
			}
			d.DelegInfo = append(d.DelegInfo, delegInfo{1, ".", params})
		}
	}
}
