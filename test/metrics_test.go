package test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/openrdap/rdap"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

const prefix = "coredns_delegmetrics_"

func TestMetricsDashboardAndRules(t *testing.T) {
	l := newLab(t)
	parent := lab.Parent(true, "new DELEG include-delegparam=first.op.\ninc._deleg IDELEG 0 svcb.op.\nold NS host.op.\n<script>alert\\(1\\)</script> NS host.op.")
	l.Serve(lab.Root(true), lab.Operator(true, operatorText), lab.Child(false, "new.p."), lab.Child(false, "inc.p."), lab.Child(false, "old.p."))
	l.CoreDNS(lab.Block("p.", 102, "prometheus #10:9153", lab.Plugin("delegmetrics", "report #10:8053"), l.Authority(parent)) +
		lab.Block(".", 10, "prometheus #10:9153", "delegmetrics", l.ResolverPlugin()))
	l.Proxy(2, 102)
	for _, child := range []string{"new", "inc", "old", "new"} {
		l.Client(10).Expect("www."+child+".p.", lab.Found)
	}
	l.Client(2).Expect("www.new.p.", "ede34")
	l.Client(2).Expect("inc._deleg.p. IDELEG", "an:")
	l.Client(2).Expect(`<script>alert\(1\)</script>.p.`, "ns:")

	_, scrape := l.Get("#10:9153/metrics")
	at := l.Expand(`server="dns://#102:%PORT",zone="p."}`)
	for series, want := range map[string]float64{
		`queries_total{de="1",` + at: 4, `queries_total{de="0",` + at: 3, `ideleg_queries_total{` + at: 1, `turned_away_total{` + at: 1,
		`referrals_total{kind="deleg",` + at: 1, `referrals_total{kind="ideleg",` + at: 1, `referrals_total{kind="ns",` + at: 2,
		`resolvers{support="deleg",zone="p."}`: 1, `zone_cuts{mechanism="ns",zone="p."}`: 3,
		`cuts_followed_total{mechanism="deleg"}`: 1, `cuts_followed_total{mechanism="ideleg"}`: 1, `chain_depth_count{mechanism="deleg"}`: 3,
		`upstream_servers{support="deleg"}`: 1, `upstream_servers{support="ideleg"}`: 1, `cache_lookups_total{result="hit"}`: 1,
		`validations_total{result="insecure"}`: 4,
	} {
		if got := lab.Metric(scrape, prefix+series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
	for _, file := range []string{"build/dashboard.json", "build/alerts.yml"} {
		names := regexp.MustCompile(prefix+`\w+`).FindAllString(read(l, lab.Checkout()+"/"+file), -1)
		for _, name := range names {
			if !regexp.MustCompile(`(?m)^` + name + `[{ ]`).MatchString(scrape) {
				t.Errorf("%s names %s, which does not exist", file, name)
			}
		}
		if len(names) < 6 {
			t.Errorf("%s names %d metrics", file, len(names))
		}
	}

	_, page := l.Get("#10:8053/")
	contains(t, page, "&lt;script&gt;alert", "!<script", "turning clients away", "<progress", l.At(2))
	_, text := l.Get("#10:8053/report.json")
	contains(t, text, `"name":"new.p.","queries":{"total":2,"de":1,"ideleg":0}`, `"name":"inc.p.","queries":{"total":1,"de":1,"ideleg":1}`, "!127.0.0.1")

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	l.Must(json.Unmarshal([]byte(read(l, lab.Checkout()+"/build/dashboard.json")), &dashboard))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules += fmt.Sprintf("  - record: r%d\n    expr: %q\n", len(rules), strings.ReplaceAll(target.Expr, "$__rate_interval", "5m"))
		}
	}
	l.Run("promtool check rules " + lab.Checkout() + "/build/alerts.yml " + l.Write("rules.yml", rules))
	check := l.Command("promtool check metrics")
	check.Stdin = strings.NewReader(scrape)
	if out, err := check.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, out)
	}
}

func TestMetricsAloneMeasureDemand(t *testing.T) {
	l := newLab(t)
	l.CoreDNS(lab.Block("p.", 2, "bind #3", "prometheus #2:9153", "delegmetrics", "file "+l.WriteZone(lab.Parent(false, lab.WWW+"c NS ns\nto CNAME x.test."))))
	for _, question := range []string{"www.p.", "to.p. NS", "x.c.p. +de", "x.c.p.", "x.c.p. +noedns"} {
		l.Client(2).Expect(question, "p./")
	}
	l.Client(3).Expect("www.p.", lab.Found)
	_, scrape := l.Get("#2:9153/metrics")
	contains(t, scrape, l.Expand(`queries_total{de="1",server="dns://#2:%PORT",zone="p."} 1`), l.Expand(`queries_total{de="0",server="dns://#3:%PORT",zone="p."} 1`),
		l.Expand(`referrals_total{kind="ns",server="dns://#2:%PORT",zone="p."} 3`))
}

func TestRDAPClientReadsOurReplies(t *testing.T) {
	l := newLab(t)
	zone := lab.Parent(false, "c NS ns\nc DELEG server-name=ns\n%DS(c.p.)\n")
	l.CoreDNS(lab.Block("p.", 2, lab.Plugin("idelegauth", "file "+l.WriteZone(zone), "reload 50ms", "rdap #2:8054")) +
		lab.Block("op.", 2, lab.Plugin("idelegauth", "file "+l.WriteZone(lab.Operator(false, "d NS host")), "rdap #2:8054")))
	ask := func(request *rdap.Request) (*rdap.Response, error) {
		return new(rdap.Client).Do(request.WithServer(&url.URL{Scheme: "http", Host: l.Expand("#2:8054")}))
	}
	response, err := ask(rdap.NewDomainRequest("C.p"))
	l.Must(err)
	domain := response.Object.(*rdap.Domain)
	if domain.LDHName != "c.p" || fmt.Sprint(domain.Conformance) != "[rdap_level_0 deleg]" || domain.Nameservers[0].IPAddresses.V4[0] != l.Addr(2).String() ||
		!*domain.SecureDNS.DelegationSigned || *domain.SecureDNS.DS[0].Algorithm != 13 || !strings.Contains(fmt.Sprint(domain.DecodeData.Value("deleg_delegInfo")), "target:ns.p") {
		t.Errorf("got %+v", domain)
	}
	for _, request := range []*rdap.Request{rdap.NewHelpRequest(), rdap.NewDomainRequest("d.op")} {
		_, err = ask(request)
		l.Must(err)
	}
	zone.Text = ""
	l.WriteZone(zone)
	l.Eventually("the child to go", func() bool { _, err := ask(rdap.NewDomainRequest("c.p")); return err != nil })
}
