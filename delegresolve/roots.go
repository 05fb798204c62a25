package delegresolve

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/delegresolve/internal/validate"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// rootServers are the addresses of a to m.root-servers.net, as IANA listed them in April 2024.
const rootServers = `198.41.0.4 2001:503:ba3e::2:30  170.247.170.2 2801:1b8:10::b  192.33.4.12 2001:500:2::c
	199.7.91.13 2001:500:2d::d  192.203.230.10 2001:500:a8::e  192.5.5.241 2001:500:2f::f
	192.112.36.4 2001:500:12::d0d  198.97.190.53 2001:500:1::53  192.36.148.17 2001:7fe::53
	192.58.128.30 2001:503:c27::2:30  193.0.14.129 2001:7fd::1  199.7.83.42 2001:500:9f::42
	202.12.27.33 2001:dc3::35`

// rootAnchors are the root's key-signing keys of 2017 and 2024.
const rootAnchors = `
. DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D
. DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16`

// loadHints returns the addresses of the root's NS records in the file, or the built-in ones.
func loadHints(path string) ([]netip.Addr, error) {
	var hints []netip.Addr
	if path == "" {
		for _, text := range strings.Fields(rootServers) {
			hints = append(hints, netip.MustParseAddr(text))
		}
		return hints, nil
	}
	var names []string
	addrs := map[string][]netip.Addr{}
	reader := zonefile.Reader{Origin: ".", Add: func(r zonefile.Record) error {
		switch addr, _ := netip.AddrFromSlice(r.RDATA); {
		case r.Type == dns.TypeNS && r.Owner == ".":
			names = append(names, dnsname.FromWire(r.RDATA))
		case r.Type == dns.TypeA || r.Type == dns.TypeAAAA:
			addrs[r.Owner] = append(addrs[r.Owner], addr.Unmap())
		case r.Type != dns.TypeSOA:
			return fmt.Errorf("hints hold NS records for the root, and A and AAAA records, not %s %s", r.Owner, dns.Type(r.Type))
		}
		return nil
	}}
	if err := reader.ReadFile(path); err != nil {
		return nil, err
	}
	for _, name := range names {
		hints = append(hints, addrs[name]...)
	}
	if len(hints) == 0 {
		return nil, fmt.Errorf(`%s: no NS record for "." has an A or AAAA record`, path)
	}
	return hints, nil
}

// loadAnchors returns the trust in each zone that the files, or else the built-in anchors, name.
func loadAnchors(paths []string, warn func(string)) (map[string]trust, error) {
	digests, count := map[string][]*dns.DS{}, 0
	add := func(r zonefile.Record) error {
		var ds *dns.DS
		switch rr := r.RR().(type) {
		case *dns.DS:
			ds = rr
		case *dns.DNSKEY:
			ds = rr.ToDS(dns.SHA256)
		}
		if ds == nil {
			return errors.New("a trust anchor is a DS or DNSKEY record")
		}
		if size, known := digestSizes[ds.DigestType]; known && len(ds.Digest) != 2*size {
			return fmt.Errorf("a digest of type %d has %d hex digits, not %d", ds.DigestType, 2*size, len(ds.Digest))
		}
		digests[r.Owner] = append(digests[r.Owner], ds)
		count++
		return nil
	}
	if len(paths) == 0 {
		if err := (&zonefile.Reader{Origin: ".", Add: add}).Read(strings.NewReader(rootAnchors), "built-in anchors"); err != nil {
			return nil, err
		}
	}
	for _, path := range paths {
		count = 0
		if err := (&zonefile.Reader{Origin: ".", Add: add}).ReadFile(path); err != nil {
			return nil, err
		}
		if count == 0 {
			return nil, fmt.Errorf("%s: holds no DS or DNSKEY record", path)
		}
	}
	anchors := map[string]trust{}
	for zone, set := range digests {
		if anchors[zone] = trustFromDS(zone, set); len(validate.Usable(set)) == 0 {
			warn(fmt.Sprintf("no trust anchor for %s has a supported algorithm and digest, so it is not validated", zone))
		}
	}
	return anchors, nil
}

var digestSizes = map[uint8]int{dns.SHA1: 20, dns.SHA256: 32, dns.SHA384: 48}
