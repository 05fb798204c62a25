// Package idelegauth is the authoritative engine. It loads a zone, signs it if asked, and answers
// from an immutable snapshot that each reload replaces as a whole.
package idelegauth

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/answer"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/check"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/convert"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/sign"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/observe"
)

const (
	// resignAfter leaves three quarters of the signatures' life in which to notice a failure.
	resignAfter = sign.Validity / 4
	// On load, a few findings of each kind are logged and a sample of the signatures is verified.
	maxLoggedPerRule = 5
	maxVerified      = 1000
	// largeZone is the number of records from which a load hands its garbage back to the system.
	largeZone = 100_000
)

// IDELEGMode says when NS referrals carry IDELEG data, or the proof that there is none.
type IDELEGMode uint8

// IDELEGAuto means: if the zone has a _deleg name.
const (
	IDELEGAuto IDELEGMode = iota
	IDELEGAlways
	IDELEGOff
)

// Signing says how a zone is signed.
type Signing struct {
	// Keys are the base paths of key files. A key without its .private file is only published.
	Keys          []string
	NSEC3, OptOut bool
}

// Config describes one zone. Origin is required, in canonical form.
type Config struct {
	Origin  string
	Dialect deleg.Dialect
	IDELEG  IDELEGMode
	// NoDeriveNS leaves a child that only IDELEG delegates without NS and glue.
	NoDeriveNS bool
	Signing    Signing
	// Warn receives the faults that do not stop a load.
	Warn     func(string)
	Observer observe.Authority
}

type role uint8

const (
	holder  role = iota // has the whole zone, and answers everything
	mirror              // has a copy of a backend's zone, and answers what the backend cannot
	overlay             // has only some cuts, and leaves the rest to a backend
)

// A Zone serves the last good version of its source. It is empty until the first Refresh.
type Zone struct {
	config   Config
	role     role
	snapshot atomic.Pointer[answer.Snapshot]
	// isBehind means that the source has moved on to a version that does not load.
	isBehind atomic.Bool

	refreshing sync.Mutex // guards the rest
	source     source
	keys       []*sign.Key
	signedAt   time.Time
	serial     uint32 // of the source
}

// Hold returns a zone that is read from the file at path.
func Hold(path string, config Config) (*Zone, error) {
	return newZone(holder, &fileSource{path: path}, config)
}

// Overlay returns a zone that has only the cuts in the file at path, and passes the rest on.
func Overlay(path string, config Config) (*Zone, error) {
	if len(config.Signing.Keys) > 0 {
		return nil, errors.New("cuts that are laid over a backend cannot be signed")
	}
	return newZone(overlay, &fileSource{path: path, overlay: true}, config)
}

// Mirror returns a zone that follows a backend, and passes on what the backend answers correctly.
func Mirror(backend Backend, config Config) (*Zone, error) {
	source := &backendSource{backend: backend}
	z, err := newZone(mirror, source, config)
	if err == nil {
		source.warn = z.config.Warn
	}
	return z, err
}

func newZone(role role, source source, config Config) (*Zone, error) {
	if config.Warn == nil {
		config.Warn = func(string) {}
	}
	if config.Observer == nil {
		config.Observer = observe.Nobody{}
	}
	keys, err := loadKeys(config.Origin, config.Signing.Keys, config.Warn)
	return &Zone{config: config, role: role, source: source, keys: keys}, err
}

func loadKeys(origin string, bases []string, warn func(string)) ([]*sign.Key, error) {
	if len(bases) == 0 {
		return nil, nil
	}
	keys := make([]*sign.Key, len(bases))
	for i, base := range bases {
		key, err := sign.Load(base)
		if err != nil {
			return nil, err
		}
		keys[i] = key
	}
	if err := sign.CheckKeys(origin, keys); err != nil {
		return nil, err
	}
	for _, key := range keys {
		if !key.Signs() {
			warn(fmt.Sprintf("%s has no .private file: it is published, and does not sign", key.Base))
		} else if key.Owner != origin {
			warn(fmt.Sprintf("%s signs %s from another name: the parent's IDELEG record needs dnskeyref=%s", key.Base, origin, key.Owner))
		}
	}
	return keys, nil
}

// Origin is the zone's name.
func (z *Zone) Origin() string { return z.config.Origin }

// Ready reports whether the zone has a version to serve.
func (z *Zone) Ready() bool { return z.snapshot.Load() != nil }

// Refresh loads the source if it has changed, and reports whether there is a new version. After an
// error the last good version goes on serving; a broken source is reported once, and not again until
// it changes. Queries never wait for it.
func (z *Zone) Refresh(ctx context.Context) (bool, error) {
	z.refreshing.Lock()
	defer z.refreshing.Unlock()
	changed, err := z.source.changed(ctx)
	if errors.Is(err, ErrNoData) {
		z.snapshot.Store(nil)
	}
	if err != nil || !changed {
		return false, err
	}
	err = z.load(ctx)
	z.isBehind.Store(err != nil)
	return z.conclude(err)
}

// Renew signs the zone again if that is due, and is otherwise like Refresh.
func (z *Zone) Renew(ctx context.Context) (bool, error) {
	z.refreshing.Lock()
	defer z.refreshing.Unlock()
	// By the wall clock, since that goes on while the machine sleeps.
	if z.keys == nil || !z.Ready() || time.Since(z.signedAt.Round(0)) < resignAfter {
		return false, nil
	}
	return z.conclude(z.publish(ctx, z.snapshot.Load().Data))
}

func (z *Zone) conclude(err error) (bool, error) {
	if err != nil {
		z.config.Observer.Loaded(observe.Load{Zone: z.Origin(), Err: err})
	} else if z.snapshot.Load().Len() > largeZone {
		debug.FreeOSMemory()
	}
	return err == nil, err
}

func (z *Zone) load(ctx context.Context) (err error) {
	defer func() {
		if p := recover(); p != nil { // no zone's contents may take the others down
			err = fmt.Errorf("%s: panic while loading: %v", z.source.name(), p)
		}
	}()
	data := zone.New(z.Origin(), z.config.Dialect)
	if err := z.source.read(data); err != nil {
		return err
	}
	data.Index()
	if !z.config.NoDeriveNS && (z.keys != nil || !data.Signed()) {
		if err := deriveNS(data, z.config.Warn); err != nil {
			return err
		}
	}
	previous := z.serial
	if soa := data.SOA(); soa != nil {
		z.serial = soa.Serial
	}
	isRepeat := z.role == holder && z.keys == nil && z.Ready() && z.serial == previous
	if err := z.publish(ctx, data); err != nil {
		z.serial = previous
		return err
	}
	if isRepeat {
		z.config.Warn(fmt.Sprintf("%s changed, but its serial is still %d: secondaries will not notice", z.source.name(), previous))
	}
	return nil
}

func deriveNS(data *zone.Data, warn func(string)) error {
	change := convert.DeriveNS(data)
	if len(change.Skipped) > 0 {
		warn(change.Skipped.Error())
	}
	return change.Apply(data)
}

// publish signs and checks data, and swaps it in.
func (z *Zone) publish(ctx context.Context, data *zone.Data) (err error) {
	now := time.Now()
	if z.keys != nil && data.SOA() != nil {
		data, err = sign.Zone(ctx, data, sign.Options{
			Keys: z.keys, NSEC3: z.config.Signing.NSEC3, OptOut: z.config.Signing.OptOut, Now: now,
			Serial: func(uint32) uint32 { return z.nextSerial(now) },
		})
		if err != nil {
			return err
		}
	}
	report := check.Zone(data, check.Options{
		File: z.source.name(), Now: now, Partial: z.role == overlay, Lenient: z.role == mirror,
		MaxPerRule: maxLoggedPerRule, MaxVerified: maxVerified,
	})
	if err := judge(report, z.config.Warn); err != nil {
		return err
	}
	mode := z.config.IDELEG
	z.snapshot.Store(answer.New(data, mode == IDELEGAlways || mode == IDELEGAuto && data.HasIDELEG(), z.role == overlay))
	z.signedAt = now
	z.config.Observer.Loaded(observe.Load{Zone: z.Origin(), Cuts: countCuts(data), SignedTill: report.SignedTill})
	return nil
}

// serialEpoch is 2026-01-01. It must never change.
const serialEpoch = 1767225600

// nextSerial adds the time to the source's serial, so that it rises with either, also across a
// restart and without stored state.
func (z *Zone) nextSerial(now time.Time) uint32 {
	serial := z.serial + uint32(now.Unix()-serialEpoch)
	if old := z.snapshot.Load(); old != nil && int32(serial-old.SOA().Serial) <= 0 { // RFC 1982
		return old.SOA().Serial + 1
	}
	return serial
}

// judge returns the first fatal finding, or else passes all findings to warn.
func judge(report check.Report, warn func(string)) error {
	if i := slices.IndexFunc(report.Findings, func(f check.Finding) bool { return f.Severity == check.Fatal }); i >= 0 {
		return errors.New(report.Findings[i].String())
	}
	for _, finding := range report.Findings {
		warn(finding.String())
	}
	if report.Omitted > 0 {
		warn(fmt.Sprintf("%d more findings like these: delegctl check lists them all", report.Omitted))
	}
	return nil
}

func countCuts(data *zone.Data) map[observe.Mechanism]int {
	var ns, delegs, points int
	for n := range data.Nodes() {
		if n.IsCut() && n.Has(zone.NSCut) {
			ns++
		}
		if n.IsCut() && n.Has(zone.DELEGCut) {
			delegs++
		}
		if n.IsPoint() {
			points++
		}
	}
	return map[observe.Mechanism]int{observe.NS: ns, observe.DELEG: delegs, observe.IDELEG: points}
}
