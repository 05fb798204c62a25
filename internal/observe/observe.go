// Package observe is how the engines report what they do, without knowing who listens.
package observe

import (
	"net/netip"
	"time"
)

// A Mechanism is the way in which a zone is delegated, or reached.
type Mechanism string

// The first three are learned from a parent; the others are configured.
const (
	NS      Mechanism = "ns"
	DELEG   Mechanism = "deleg"
	IDELEG  Mechanism = "ideleg"
	Hints   Mechanism = "hints"
	Stub    Mechanism = "stub"
	Forward Mechanism = "forward"
)

// Security is the outcome of validation (RFC 4035 §4.3).
type Security string

// Unchecked means that validation is off.
const (
	Secure    Security = "secure"
	Insecure  Security = "insecure"
	Bogus     Security = "bogus"
	Unchecked Security = "unchecked"
)

// Authority listens to the authoritative engine.
type Authority interface {
	// Loaded follows each attempt to load or sign a zone.
	Loaded(Load)
	// Dropped means that a zone is no longer served.
	Dropped(zone string)
	// TurnedAway follows a negative answer to an unaware client at or below a cut that has no NS.
	TurnedAway(zone, cut string)
}

// A Load is a new version of a zone, or the failure to make one.
type Load struct {
	Zone       string
	Err        error
	Cuts       map[Mechanism]int // a cut counts once for each mechanism that it has
	SignedTill time.Time         // the first signature's expiry; zero in an unsigned zone
}

// Resolver listens to the resolver engine. Its methods are called from many goroutines.
type Resolver interface {
	Exchanged(Exchange)
	Followed(Cut)
	Chased(Link)
	// Supports reports evidence that a server knows DELEG or IDELEG.
	Supports(server netip.AddrPort, m Mechanism)
	// Answered follows each client query.
	Answered(CacheUse, Security)
	// Noticed reports a rare event, with a sentence about it.
	Noticed(Notice)
}

// An Exchange is one query to one server.
type Exchange struct {
	Depth     int // how many lookups are waiting for this one
	Zone      string
	Server    netip.AddrPort
	Transport string
	Name      string
	Type      uint16
	Probe     bool // an extra query that looks for a new-style cut
	Elapsed   time.Duration
	Rcode     int
	Err       error
}

// A Cut is a step of the descent.
type Cut struct {
	Depth     int
	Zone      string
	Mechanism Mechanism
	Security  Security
	Records   []string // the delegation's data as text; only for a tracing resolver
}

// A Link is an include or alias that was followed.
type Link struct {
	Depth     int
	Zone      string
	Mechanism Mechanism
	Target    string
	Step      int // from 1
}

// CacheUse says where an answer came from.
type CacheUse string

// A Failure is a remembered SERVFAIL.
const (
	Hit     CacheUse = "hit"
	Miss    CacheUse = "miss"
	Stale   CacheUse = "stale"
	Failure CacheUse = "failure"
)

// A Notice is a rare event. Name comes from a small fixed set for each kind.
type Notice struct {
	Depth int
	Kind  NoticeKind
	Name  string
	Text  string
}

// NoticeKind sorts notices.
type NoticeKind uint8

const (
	// LimitHit names the limit.
	LimitHit NoticeKind = iota
	// DowngradeRefused names the mechanism that was protected.
	DowngradeRefused
	// ProbeFailed means that a _deleg query failed and NS was used.
	ProbeFailed
	// ReplyRejected means that a server's reply was lame or bogus.
	ReplyRejected
	// Prefetched means that a popular answer is being renewed before it expires.
	Prefetched
)

// Nobody ignores every report.
type Nobody struct{}

func (Nobody) Loaded(Load)                        {}
func (Nobody) Dropped(string)                     {}
func (Nobody) TurnedAway(string, string)          {}
func (Nobody) Exchanged(Exchange)                 {}
func (Nobody) Followed(Cut)                       {}
func (Nobody) Chased(Link)                        {}
func (Nobody) Supports(netip.AddrPort, Mechanism) {}
func (Nobody) Answered(CacheUse, Security)        {}
func (Nobody) Noticed(Notice)                     {}
