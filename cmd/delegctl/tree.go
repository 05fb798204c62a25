package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

// A step is a line of the trace. A cut holds what was done with its servers, and for their sake.
type step struct {
	Kind         string            `json:"kind"` // cut, query, include, alias or problem
	Name         string            `json:"name,omitempty"`
	Mechanism    observe.Mechanism `json:"mechanism,omitempty"`
	Security     observe.Security  `json:"dnssec,omitempty"`
	Records      []string          `json:"records,omitempty"`
	Type         string            `json:"type,omitempty"`
	Server       string            `json:"server,omitempty"`
	Transport    string            `json:"transport,omitempty"`
	Status       string            `json:"status,omitempty"`
	Error        string            `json:"error,omitempty"`
	Milliseconds float64           `json:"ms,omitempty"`
	Steps        []*step           `json:"steps,omitempty"`

	depth int
}

// A tree collects the resolver's reports.
type tree struct {
	observe.Nobody
	dialect deleg.Dialect

	mu       sync.Mutex
	root     step
	open     []*step // the current cut of each lookup that is under way, outermost first
	security observe.Security
}

// add puts s under the innermost cut whose lookup is at most depth deep. It returns that cut.
func (t *tree) add(depth int, s *step) *step {
	t.open = slices.DeleteFunc(t.open, func(cut *step) bool { return cut.depth > depth })
	parent := &t.root
	if n := len(t.open); n > 0 {
		parent = t.open[n-1]
	}
	parent.Steps = append(parent.Steps, s)
	return parent
}

func (t *tree) Followed(cut observe.Cut) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &step{Kind: "cut", Name: cut.Zone, Mechanism: cut.Mechanism, Security: cut.Security, Records: cut.Records, depth: cut.Depth}
	t.add(cut.Depth-1, s)
	t.open = append(t.open, s)
}

func (t *tree) Exchanged(e observe.Exchange) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &step{
		Kind: "query", Name: e.Name, Type: t.dialect.TypeName(e.Type), Server: e.Server.String(), Transport: e.Transport,
		Status: rcodeName(e.Rcode), Milliseconds: milliseconds(e.Elapsed),
	}
	if e.Err != nil {
		s.Status, s.Error = "", e.Err.Error()
	}
	// A zone's keys are fetched by a lookup that is as deep as the one that found its servers.
	depth := e.Depth
	for _, cut := range t.open {
		if cut.Name == e.Zone && cut.depth <= e.Depth {
			depth = cut.depth
		}
	}
	t.add(depth, s).Milliseconds += s.Milliseconds
}

func (t *tree) Chased(link observe.Link) {
	t.mu.Lock()
	defer t.mu.Unlock()
	kind := "alias"
	if link.Mechanism == observe.DELEG {
		kind = "include"
	}
	t.add(link.Depth, &step{Kind: kind, Name: link.Target})
}

func (t *tree) Noticed(n observe.Notice) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.Kind != observe.DowngradeRefused { // the reply's rejection has been reported
		t.add(n.Depth, &step{Kind: "problem", Error: n.Text})
	}
}

func (t *tree) Answered(_ observe.CacheUse, security observe.Security) { t.security = security }

type traceResult struct {
	Name         string           `json:"name"`
	Type         string           `json:"type"`
	Milliseconds float64          `json:"ms"`
	Security     observe.Security `json:"dnssec,omitempty"`
	Steps        []*step          `json:"steps"`
	Reply        message          `json:"reply"`
}

func (r traceResult) print(w io.Writer) {
	fmt.Fprintln(w, r.Name, r.Type)
	printSteps(w, "", r.Steps)
	fmt.Fprintf(w, "\n;; %s in %.1f ms\n", cmp.Or(string(r.Security), "failed"), r.Milliseconds)
	r.Reply.print(w)
}

func printSteps(w io.Writer, indent string, steps []*step) {
	for i, s := range steps {
		branch, below := "├─ ", "│  "
		if i == len(steps)-1 {
			branch, below = "└─ ", "   "
		}
		fmt.Fprintln(w, indent+branch+printable(s.String()))
		for _, record := range s.Records {
			fmt.Fprintln(w, indent+below+"│ "+printable(record))
		}
		printSteps(w, indent+below, s.Steps)
	}
}

func (s *step) String() string {
	switch s.Kind {
	case "cut":
		return fmt.Sprintf("%s  [%s, %s, %.1f ms]", s.Name, strings.ToUpper(string(s.Mechanism)), s.Security, s.Milliseconds)
	case "query":
		outcome := s.Status
		if s.Error != "" {
			outcome = "FAILED: " + s.Error
		}
		return fmt.Sprintf("%s %s @%s (%s): %s, %.1f ms", s.Name, s.Type, s.Server, s.Transport, outcome, s.Milliseconds)
	case "problem":
		return "PROBLEM: " + s.Error
	}
	return s.Kind + " " + s.Name
}
