// Package check finds the faults in a zone.
package check

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// Severity says how much a fault breaks.
type Severity uint8

const (
	// Warning is legal, but may not be what was meant.
	Warning Severity = iota
	// Error breaks one delegation or RRset. The rest of the zone can be served.
	Error
	// Fatal keeps the zone from loading.
	Fatal
)

// A Rule is one kind of fault.
type Rule struct {
	Code     string
	Severity Severity
	Fix      string
}

// A Finding is a fault at a place.
type Finding struct {
	*Rule
	zonefile.Position
	Problem string
}

func (f Finding) String() string { return fmt.Sprintf("%s: %s; %s", f.Position, f.Problem, f.Fix) }

// Options bound and adjust the checks.
type Options struct {
	File string // names the zone where there is no record to point at
	Now  time.Time
	// Partial is for cuts that are laid over another zone, which has the SOA and the other names.
	Partial bool
	// Lenient is for a zone that another server has accepted: only DELEG faults are fatal.
	Lenient bool
	// MaxPerRule and MaxVerified bound the findings kept and the RRsets verified; 0 means all.
	MaxPerRule, MaxVerified int
	// Progress, if set, is called now and then while signatures are verified.
	Progress func(done, total int)
}

// A Report lists findings by position.
type Report struct {
	Findings   []Finding
	Omitted    int       // findings past MaxPerRule
	SignedTill time.Time // when the first signature expires
}

type checker struct {
	*zone.Data
	Options
	Report
	counts    map[*Rule]int
	hasIDELEG bool
	stranded  map[zone.Node][]dependency
	// included tells, for each name with DELEGPARAM records, whether a cut led there.
	included map[zone.Node]bool
}

// Zone checks indexed data.
func Zone(data *zone.Data, o Options) Report {
	c := &checker{Data: data, Options: o, counts: map[*Rule]int{}, hasIDELEG: data.HasIDELEG(), stranded: map[zone.Node][]dependency{}, included: map[zone.Node]bool{}}
	c.apex()
	for n := range data.Nodes() {
		c.placement(n)
		if n.Has(zone.Occluded) {
			continue
		}
		c.infos(n)
		c.services(n)
		if n.Has(zone.Cut) {
			c.cut(n)
		}
	}
	c.unusedIncludes()
	c.cycles()
	if data.Signed() {
		c.dnssec()
	}
	slices.SortStableFunc(c.Findings, func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Problem, b.Problem))
	})
	c.Findings = slices.Compact(c.Findings)
	return c.Report
}

func (c *checker) report(rule *Rule, at zonefile.Position, format string, args ...any) {
	if c.counts[rule]++; c.MaxPerRule > 0 && c.counts[rule] > c.MaxPerRule {
		c.Omitted++
		return
	}
	if c.Lenient && rule == aliasConflict {
		rule = toleratedAliasConflict
	}
	c.Findings = append(c.Findings, Finding{rule, at, fmt.Sprintf(format, args...)})
}

var (
	noSOA                  = &Rule{"no-soa", Fatal, "add one, or correct the origin"}
	straySOA               = &Rule{"stray-soa", Fatal, "keep one SOA record, at the apex"}
	outOfZone              = &Rule{"out-of-zone", Warning, "remove the record, or correct its name"}
	aliasConflict          = &Rule{"cname-conflict", Fatal, "keep either one alias or the other records"}
	toleratedAliasConflict = &Rule{aliasConflict.Code, Error, aliasConflict.Fix}
	delegAtApex            = &Rule{"deleg-at-apex", Fatal, "move it to the parent zone"}
	dsAtApex               = &Rule{"ds-at-apex", Error, "move it to the parent zone"}
	delegAtWildcard        = &Rule{"deleg-at-wildcard", Fatal, "delegate each name by itself"}
	occluded               = &Rule{"occluded", Warning, "remove it, or move it to the zone that holds that name"}
)

func (c *checker) apex() {
	for _, r := range c.Outside {
		if r.Type == dns.TypeSOA {
			c.report(straySOA, r.Position, "the SOA is for %s, but the zone is %s", r.Owner, c.Origin)
			return
		}
		c.report(outOfZone, r.Position, "%s is outside the zone %s and is ignored", r.Owner, c.Origin)
	}
	if !c.Partial && c.SOA() == nil {
		c.report(noSOA, zonefile.Position{File: c.File, Line: min(1, c.firstLine())}, "%s has no SOA record", c.Origin)
	}
}

// firstLine is 0 for a zone that does not come from a file.
func (c *checker) firstLine() int {
	for r := range c.Records(false) {
		return r.Line
	}
	return 1
}

// placement checks which types may stand at n.
func (c *checker) placement(n zone.Node) {
	for t := range n.Types() {
		set := n.RRset(t)
		switch r := set.First(); {
		case t == dns.TypeSOA && !n.IsApex():
			c.report(straySOA, r.Position, "the SOA is for %s, but the zone is %s", r.Owner, c.Origin)
		case t == dns.TypeSOA && set.Len() > 1:
			c.report(straySOA, last(set).Position, "%s has %d different SOA records", r.Owner, set.Len())
		case c.Dialect.IsDelegationType(t) && n.IsApex(): // deleg §5
			c.report(delegAtApex, r.Position, "%s stands at the apex %s", c.Dialect.TypeName(t), r.Owner)
		case t == dns.TypeDS && n.IsApex():
			c.report(dsAtApex, r.Position, "DS stands at the apex %s", r.Owner)
		case c.Dialect.IsDelegationType(t) && dnsname.IsWildcard(r.Owner): // delext §4.4
			c.report(delegAtWildcard, r.Position, "%s stands at the wildcard %s", c.Dialect.TypeName(t), r.Owner)
		case (t == dns.TypeCNAME || t == dns.TypeDNAME) && set.Len() > 1:
			c.report(aliasConflict, last(set).Position, "%s has %d %s records", r.Owner, set.Len(), dns.Type(t))
		case n.Has(zone.CNAME) && t != dns.TypeCNAME && t != dns.TypeNSEC && t != dns.TypeKEY: // RFC 4035 §2.5
			c.report(aliasConflict, r.Position, "%s has both a CNAME and %s", r.Owner, c.Dialect.TypeName(t))
		case !isServed(n, t):
			c.report(occluded, r.Position, "%s %s is hidden by the cut or DNAME at %s", r.Owner, c.Dialect.TypeName(t), n.Occluder().Name())
		}
	}
}

func isServed(n zone.Node, t uint16) bool {
	isGlue := (t == dns.TypeA || t == dns.TypeAAAA) && n.Occluder().Has(zone.NSCut)
	return n.IsAuthoritative(t) || isGlue || t == dns.TypeNS && n.IsCut()
}

func last(set zone.RRset) (r zonefile.Record) {
	for r = range set.All() {
		continue
	}
	return r
}
