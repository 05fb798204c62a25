package delegmetrics

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"fmt"
	"html/template"
	"math"
	"net/http"
	"net/netip"
	"slices"
	"time"
)

// A delegation is called ready when, of at least minSample queries, readyShare set DE.
const (
	minSample  = 100
	readyShare = 0.999
)

type report struct {
	Since       time.Time      `json:"since"`
	Zones       []zoneReport   `json:"zones"`
	Delegations []cutReport    `json:"delegations"`
	Servers     []serverReport `json:"upstream_servers"`
	// Silent counts the servers that have shown no support.
	Silent int `json:"upstream_servers_without_support"`
}

type shares struct {
	Total  uint64 `json:"total"`
	DE     uint64 `json:"de"`
	IDELEG uint64 `json:"ideleg"`
}

type zoneReport struct {
	Zone       string `json:"zone"`
	Queries    shares `json:"queries"`
	Resolvers  shares `json:"resolvers"`
	TurnedAway uint64 `json:"turned_away"`
}

type cutReport struct {
	Name       string            `json:"name"`
	Queries    shares            `json:"queries"`
	Referrals  map[string]uint64 `json:"referrals"`
	TurnedAway uint64            `json:"turned_away"`
	Verdict    string            `json:"verdict"`
}

type serverReport struct {
	Address string `json:"address"`
	DELEG   bool   `json:"deleg"`
	IDELEG  bool   `json:"ideleg"`
}

func (c cutReport) verdict() string {
	switch q := c.Queries; {
	case c.TurnedAway > 0:
		return "turning clients away"
	case q.Total < minSample:
		return "too few queries"
	case float64(q.DE) < readyShare*float64(q.Total):
		return "keep NS"
	case c.Referrals[kindNames[kindDELEG]] == 0:
		return "add DELEG first"
	}
	return "NS can go"
}

func (b *book) report(now time.Time) report {
	r := report{Since: b.since.UTC().Truncate(time.Second), Zones: []zoneReport{}, Delegations: []cutReport{}, Servers: []serverReport{}}
	for _, z := range b.zoneList() {
		r.Zones = append(r.Zones, zoneReport{z.name, shares{z.queries.Load(), z.withDE.Load(), z.forLabel.Load()}, z.resolvers(now), z.turnedAway.Load()})
	}
	for name, tally := range b.cuts.All() {
		c := cutReport{name, shares{tally.queries.Load(), tally.withDE.Load(), tally.forLabel.Load()}, map[string]uint64{}, tally.turnedAway.Load(), ""}
		for k, kindName := range kindNames {
			c.Referrals[kindName] = tally.kinds[k].Load()
		}
		c.Verdict = c.verdict()
		r.Delegations = append(r.Delegations, c)
	}
	slices.SortFunc(r.Delegations, func(a, b cutReport) int {
		return cmp.Or(cmp.Compare(b.Queries.Total, a.Queries.Total), cmp.Compare(a.Name, b.Name))
	})
	for _, addr := range slices.SortedFunc(slices.Values(b.servers.Keys()), netip.AddrPort.Compare) {
		if tally, ok := b.servers.Peek(addr); ok && (tally.deleg.Load() || tally.ideleg.Load()) {
			r.Servers = append(r.Servers, serverReport{addr.String(), tally.deleg.Load(), tally.ideleg.Load()})
		} else {
			r.Silent++
		}
	}
	return r
}

//go:embed report.html
var pageText string

var page = template.Must(template.New("report").Funcs(template.FuncMap{
	// percent rounds down, so that 100 % means all.
	"percent": func(part, total uint64) string {
		return fmt.Sprintf("%.1f", math.Floor(1000*float64(part)/float64(max(total, 1)))/10)
	},
}).Parse(pageText))

func reportHandler() http.Handler {
	mux := http.NewServeMux()
	serve := func(pattern, mediaType string, write func(http.ResponseWriter, report) error) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", mediaType)
			w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'")
			w.Header().Set("X-Content-Type-Options", "nosniff")
			w.Header().Set("Cache-Control", "no-store")
			_ = write(w, ledger.report(time.Now())) // only a client that has gone makes it fail
		})
	}
	serve("GET /{$}", "text/html; charset=utf-8", func(w http.ResponseWriter, r report) error { return page.Execute(w, r) })
	serve("GET /report.json", "application/json", func(w http.ResponseWriter, r report) error { return json.NewEncoder(w).Encode(r) })
	return mux
}
