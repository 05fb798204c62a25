package sim

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/delegresolve"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

var trees = flag.Int("trees", 200, "how many random trees to simulate")

// trap is where NS leads at a cut that has something better.
const trap = 99

type condition uint8

const (
	healthy condition = iota
	sluggish
	lossy
	lame
	dead
)

// A node is one zone of a random tree.
type node struct {
	lab.Zone
	parent *node
	helper *node // the zone that holds its server names, include or alias
	secure bool
}

type world struct {
	*rand.Rand
	nodes   []*node
	servers map[int]condition
	config  delegresolve.Config
}

func (w *world) oneIn(n int) bool { return w.IntN(n) == 0 }

func grow(seed uint64) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), servers: map[int]condition{}}
	w.config = config{IDELEG: delegresolve.IDELEGMode(w.IntN(3)), NoMinimise: w.oneIn(4)}
	isFaulty := !w.oneIn(3)
	for i := range 3 + w.IntN(8) {
		n := &node{Zone: lab.Zone{Origin: ".", At: []int{1}, Signed: !w.oneIn(4), NSEC3: w.oneIn(3), Text: fmt.Sprintf("www A 192.0.2.%d\n", i)}}
		n.OptOut = !n.NSEC3 && w.oneIn(3)
		// Only strict promises no fall-back where a query for _deleg can be lost.
		n.Unaware = (w.config.IDELEG == delegresolve.IDELEGStrict || !isFaulty) && w.oneIn(2)
		if n.secure = n.Signed; i > 0 {
			n.parent, n.At = w.nodes[w.IntN(i)], []int{2 * i, 2*i + 1}[:1+w.IntN(2)]
			n.Origin = dns.Fqdn(fmt.Sprint([]string{"z", "a.e"}[w.IntN(4)/3], i, ".", strings.TrimSuffix(n.parent.Origin, ".")))
			n.secure = n.Signed && n.parent.secure
			for _, server := range n.At {
				if isFaulty && w.oneIn(3) {
					w.servers[server] = condition(1 + w.IntN(4))
				}
			}
		}
		w.nodes = append(w.nodes, n)
	}
	for i, n := range w.nodes[1:] {
		w.delegate(n, i)
	}
	return w
}

func (w *world) delegate(n *node, i int) {
	helper := w.nodes[w.IntN(i+1)]
	if w.oneIn(6) { // a later zone may make a loop
		helper = w.nodes[w.IntN(len(w.nodes))]
	}
	name := dns.Fqdn(fmt.Sprint("h", i, ".", strings.TrimSuffix(helper.Origin, ".")))
	var addrs []string
	for _, server := range n.At {
		addrs = append(addrs, fmt.Sprint("#", server))
		helper.Text += fmt.Sprintf("%s A #%d\n", name, server)
	}
	point, _ := deleg.Point(n.Origin, n.parent.Origin)
	fill := strings.NewReplacer("CHILD", n.Origin, "POINT", point, "HOST", name, "ADDRS", strings.Join(addrs, ",")).Replace
	helper.Text += fill("HOST DELEGPARAM server-ipv4=ADDRS\n_dns.HOST SVCB 1 HOST\n")
	const toTrap = "\nCHILD NS t.CHILD\nt.CHILD A #99\n"
	kinds := []string{
		"CHILD NS ns.CHILD\nns.CHILD A " + strings.Join(addrs, "\nns.CHILD A ") + "\n",
		"CHILD DELEG server-ipv4=ADDRS\n",
		"CHILD DELEG server-ipv4=ADDRS" + toTrap,
		"POINT IDELEG 1 x ipv4hint=ADDRS" + toTrap,
		"CHILD NS HOST\n",
		"CHILD DELEG server-name=HOST" + toTrap,
		"CHILD DELEG include-delegparam=HOST" + toTrap,
		"POINT IDELEG 1 HOST" + toTrap,
		"POINT IDELEG 0 HOST" + toTrap,
		"POINT CNAME _dns.HOST" + toTrap,
	}
	kind := kinds[w.IntN(len(kinds))]
	if n.parent.Text += fill(kind); strings.Contains(kind, "HOST") {
		n.helper = helper
	}
	if n.Signed && strings.HasPrefix(kind, "POINT IDELEG") && w.oneIn(2) {
		n.parent.Text += fill("POINT IDELEG 9 . %PARAM(CHILD)\n")
	} else if n.Signed {
		n.parent.Text += fill("%DS(CHILD)\n")
	}
}

// reaches is the model: a zone is reached if its parent and its helper are, and its servers will do.
// It also counts the zones that this takes.
func (w *world) reaches(n *node, willDo func([]condition) bool, path []*node) (ok bool, cost int) {
	if n == nil {
		return true, 0
	}
	var conditions []condition
	for _, server := range n.At {
		conditions = append(conditions, w.servers[server])
	}
	if slices.Contains(path, n) || !willDo(conditions) {
		return false, 0
	}
	parentOK, parentCost := w.reaches(n.parent, willDo, append(path, n))
	helperOK, helperCost := w.reaches(n.helper, willDo, append(path, n))
	return parentOK && helperOK, 1 + parentCost + helperCost
}

func (w *world) hook(c condition, seed uint64) lab.Hook {
	var count atomic.Uint64
	return map[condition]lab.Hook{
		sluggish: slow(700 * time.Millisecond), lame: lab.Refuse, dead: lab.Drop,
		lossy: func(q *dns.Msg, next func(*dns.Msg) *dns.Msg) *dns.Msg {
			if rand.New(rand.NewPCG(seed, count.Add(1))).IntN(3) == 0 {
				return nil
			}
			return next(q)
		},
	}[c]
}

func TestRandomTreesAgreeWithTheModel(t *testing.T) {
	outcomes := map[string]int{}
	for seed := range uint64(*trees) {
		simulate(t, func(l *lab.Lab) {
			w := grow(seed)
			network := l.Simulate()
			for _, n := range w.nodes {
				network.Load(n.Zone)
			}
			for server, c := range w.servers {
				l.SetHook(server, w.hook(c, seed))
			}
			c := network.Resolver(w.config)
			for _, i := range w.Perm(len(w.nodes)) {
				n, start := w.nodes[i], time.Now()
				name, want := "www", []string{fmt.Sprintf("/A/192.0.2.%d", i), map[bool]string{true: "+ad", false: "!+ad"}[n.secure]}
				if w.oneIn(4) {
					name, want = "none", []string{"NXDOMAIN", "ns:" + n.Origin + "/SOA", map[bool]string{true: "+ad", false: "!+ad"}[n.secure && !n.OptOut]}
				}
				m := c.Exchange(lab.Question(dns.Fqdn(name + "." + strings.TrimSuffix(n.Origin, "."))))
				may, _ := w.reaches(n, func(all []condition) bool { return slices.Min(all) < lame }, nil)
				must, cost := w.reaches(n, func(all []condition) bool {
					return slices.Min(all) == healthy && (slices.Max(all) == healthy || slices.Max(all) == lame)
				}, nil)
				isRight, failed, queries := l.Matches(m, want...), l.Matches(m, "SERVFAIL", "ede"), l.Queries()
				// Signed denials of delegation points cost up to four signature checks each.
				isExcused := cost > 12 || cost > 5 && l.Matches(m, "limit signatures")
				if !(may && isRight || failed && (!must || isExcused)) || len(queries) > 128 || time.Since(start) > 10*time.Second || lab.Count(queries, fmt.Sprint("#", trap)) > 0 {
					t.Errorf("seed %d, %s.%s (may %v, must %v): %s\n%v", seed, name, n.Origin, may, must, lab.Describe(m), queries)
				}
				outcomes[dns.RcodeToString[m.Rcode]]++
				time.Sleep(time.Duration(w.IntN(3000)) * time.Second)
			}
		})
	}
	if t.Log(*trees, "trees:", outcomes); len(outcomes) != 3 {
		t.Error("the trees do not exercise every outcome")
	}
}
