package idelegauth

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/check"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/convert"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/sign"
	"github.com/coredns-deleg/coredns-deleg/idelegauth/internal/zone"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// A File is a zone file to be checked, converted or signed, once.
type File struct {
	Name    string // for messages, and to find the files that it includes
	Text    io.Reader
	Origin  string // canonical
	Dialect deleg.Dialect
	// Warn receives the faults that do not stop the work. It must be set for Sign and Convert.
	Warn func(string)
	// Progress, if set, is called now and then, perhaps from several goroutines. The total is 0
	// while it is unknown.
	Progress func(stage string, done, total int)
}

func (f File) progress(stage string) func(done, total int) {
	return func(done, total int) {
		if f.Progress != nil {
			f.Progress(stage, done, total)
		}
	}
}

// read returns what it could read beside any error.
func (f File) read() (*zone.Data, error) {
	data, progress := zone.New(f.Origin, f.Dialect), f.progress("reading")
	reader := zonefile.Reader{Origin: f.Origin, Dialect: f.Dialect, Add: func(r zonefile.Record) error {
		if data.Len()%8192 == 0 {
			progress(data.Len(), 0)
		}
		return data.Add(r)
	}}
	err := reader.Read(f.Text, f.Name)
	data.Index()
	return data, err
}

// A Finding is a fault in a zone file.
type Finding struct {
	File     string `json:"file"`
	Line     int    `json:"line"`
	Severity string `json:"severity"` // "error" or "warning"
	Code     string `json:"code"`
	Problem  string `json:"problem"`
	Fix      string `json:"fix"`
}

// Check returns the file's faults: first what cannot be read, then the rest by line.
func (f File) Check() []Finding {
	data, err := f.read()
	var unreadable zonefile.Errors
	errors.As(err, &unreadable)
	findings := []Finding{}
	for _, e := range unreadable {
		findings = append(findings, Finding{e.File, e.Line, "error", "syntax", e.Err.Error(), "correct or remove the line"})
	}
	// With lines missing, a name that seems absent may not be.
	report := check.Zone(data, check.Options{File: f.Name, Now: time.Now(), Partial: err != nil, Progress: f.progress("verifying")})
	for _, found := range report.Findings {
		severity := "error"
		if found.Severity == check.Warning {
			severity = "warning"
		}
		findings = append(findings, Finding{found.File, found.Line, severity, found.Code, found.Problem, found.Fix})
	}
	return findings
}

func (f File) judge(data *zone.Data, warn func(string)) error {
	return judge(check.Zone(data, check.Options{File: f.Name, Now: time.Now(), MaxPerRule: maxLoggedPerRule, MaxVerified: 1}), warn)
}

// Sign writes the signed zone to w, with NS and glue for children that only IDELEG delegates. With
// generic, the new types are written in the form of RFC 3597. It returns the zone's entry keys.
func (f File) Sign(ctx context.Context, w io.Writer, signing Signing, generic bool) ([]Key, error) {
	keys, err := loadKeys(f.Origin, signing.Keys, f.Warn)
	if err != nil {
		return nil, err
	}
	data, err := f.read()
	if err != nil {
		return nil, err
	}
	if err := deriveNS(data, f.Warn); err != nil {
		return nil, err
	}
	if data.SOA() != nil {
		options := sign.Options{Keys: keys, NSEC3: signing.NSEC3, OptOut: signing.OptOut, Now: time.Now(), Progress: f.progress("signing")}
		if data, err = sign.Zone(ctx, data, options); err != nil {
			return nil, err
		}
	}
	if err := f.judge(data, f.Warn); err != nil {
		return nil, err
	}
	var entry []Key
	for _, key := range sign.EntryKeys(keys) {
		entry = append(entry, describe(key, f.Origin))
	}
	return entry, f.write(w, data, generic)
}

// Convert writes the zone to w with records added: to is "deleg" or "ideleg" to make those from NS
// and glue, and "ns" for the reverse. With "generic" it adds nothing, and writes the new types in
// the form of RFC 3597.
func (f File) Convert(w io.Writer, to string) error {
	conversion, ok := map[string]func(*zone.Data) *convert.Change{
		"deleg": convert.ToDELEG, "ideleg": convert.ToIDELEG, "ns": convert.ToNS,
		"generic": func(*zone.Data) *convert.Change { return &convert.Change{} },
	}[to]
	if !ok {
		return fmt.Errorf("cannot convert to %q: use deleg, ideleg, ns or generic", to)
	}
	data, err := f.read()
	if err != nil {
		return err
	}
	if err := f.judge(data, func(string) {}); err != nil {
		return err
	}
	for _, r := range data.Outside {
		f.Warn(fmt.Sprintf("%s: %s is outside the zone %s and is left out", r.Position, r.Owner, f.Origin))
	}
	change := conversion(data)
	for _, skipped := range change.Skipped {
		f.Warn(skipped.Error())
	}
	if data.Signed() && len(change.Records) > 0 {
		f.Warn(f.Name + ": the zone's signatures do not cover the new records; sign it again")
	}
	if err := change.Apply(data); err != nil {
		return err
	}
	return f.write(w, data, to == "generic")
}

func (f File) write(w io.Writer, data *zone.Data, generic bool) error {
	out, format := bufio.NewWriterSize(w, 64<<10), zonefile.Format{Dialect: f.Dialect, Generic: generic}
	for r := range data.Records(true) {
		_, _ = out.WriteString(format.Line(r)) // Flush returns the first error
		_ = out.WriteByte('\n')
	}
	return out.Flush()
}

// A Key is a key pair on disk, and what other zones need to vouch for it.
type Key struct {
	Base   string `json:"base"`
	DNSKEY string `json:"dnskey"`
	// DS is the record for the parent zone. A key for dnskeyref has none.
	DS string `json:"ds,omitempty"`
	// Param is the ds or dnskeyref parameter for the parent's IDELEG record.
	Param string `json:"param,omitempty"`
}

func describe(key *sign.Key, origin string) Key {
	if key.Owner != origin || key.Flags&dns.ZONE == 0 {
		return Key{Base: key.Base, DNSKEY: key.Record(), Param: "dnskeyref=" + key.Owner}
	}
	return Key{Base: key.Base, DNSKEY: key.Record(), DS: key.DSRecord(), Param: key.DSParam()}
}

// GenerateKey writes a key pair in BIND's format into dir. The owner is canonical.
func GenerateKey(dir, owner string, algorithm uint8, flags uint16) (Key, error) {
	key, err := sign.Generate(dir, owner, algorithm, flags)
	if err != nil {
		return Key{}, err
	}
	return describe(key, owner), nil
}
