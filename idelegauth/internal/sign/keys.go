package sign

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	"github.com/coredns-deleg/coredns-deleg/internal/dnssec"
	"github.com/coredns-deleg/coredns-deleg/internal/zonefile"
)

// keyBits lists the algorithms that sign.
var keyBits = map[uint8]int{dns.ECDSAP256SHA256: 256, dns.ECDSAP384SHA384: 384, dns.ED25519: 256, dns.RSASHA256: 2048}

const algorithmChoices = "ECDSAP256SHA256, ECDSAP384SHA384, ED25519 or RSASHA256"

// A Key is a pair of files in BIND's format, BASE.key and BASE.private.
type Key struct {
	*dnssec.Key
	Base    string
	private crypto.Signer // nil if the key is only published
}

// Signs reports whether the private half is at hand.
func (k *Key) Signs() bool { return k.private != nil }

// Record returns the DNSKEY as a line for a zone file.
func (k *Key) Record() string { return line(k.DNSKEY) }

func line(key *dns.DNSKEY) string {
	return fmt.Sprintf("%s IN DNSKEY %d 3 %d %s", key.Hdr.Name, key.Flags, key.Algorithm, key.PublicKey)
}

// DSRecord returns the key's SHA-256 digest as a line for the parent zone.
func (k *Key) DSRecord() string {
	ds := k.ToDS(dns.SHA256)
	return fmt.Sprintf("%s IN DS %d %d %d %s", k.Owner, ds.KeyTag, ds.Algorithm, ds.DigestType, strings.ToUpper(ds.Digest))
}

// DSParam returns the same digest as a parameter for an IDELEG record.
func (k *Key) DSParam() string {
	ds := k.ToDS(dns.SHA256)
	return fmt.Sprintf("ds=%d:%d:%d:%s", ds.KeyTag, ds.Algorithm, ds.DigestType, strings.ToUpper(ds.Digest))
}

// Generate writes a new key for the canonical name owner into dir. It never overwrites a file.
func Generate(dir, owner string, algorithm uint8, flags uint16) (*Key, error) {
	bits, ok := keyBits[algorithm]
	if !ok {
		return nil, fmt.Errorf("cannot make keys of algorithm %d: use %s", algorithm, algorithmChoices)
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, err
	}
	for attempt := 1; ; attempt++ {
		record := &dns.DNSKEY{
			Hdr:   dns.RR_Header{Name: owner, Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET},
			Flags: flags, Protocol: 3, Algorithm: algorithm,
		}
		private, err := record.Generate(bits)
		if err != nil {
			return nil, err
		}
		base := filepath.Join(dir, fmt.Sprintf("K%s+%03d+%05d", strings.ReplaceAll(owner, "/", "%2F"), algorithm, record.KeyTag()))
		if err = writeNew(base+".key", line(record)+"\n", 0o644); err == nil {
			if err = writeNew(base+".private", record.PrivateKeyString(private), 0o600); err != nil {
				_ = os.Remove(base + ".key")
			}
		}
		if err == nil {
			return Load(base)
		}
		if !errors.Is(err, fs.ErrExist) || attempt == 10 { // else the key tag is taken: draw another
			return nil, err
		}
	}
}

func writeNew(path, text string, mode fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, f.Sync(), f.Close())
}

// Load reads the key at base, which may also be the path of either file. Without BASE.private the
// key is published and does not sign.
func Load(base string) (*Key, error) {
	base = strings.TrimSuffix(strings.TrimSuffix(base, ".key"), ".private")
	public, err := loadPublic(base + ".key")
	if err != nil {
		return nil, err
	}
	key := &Key{Key: public, Base: base}
	text, err := os.ReadFile(base + ".private")
	if errors.Is(err, fs.ErrNotExist) {
		return key, nil
	}
	if err != nil {
		return nil, err
	}
	if _, ok := keyBits[key.Algorithm]; !ok {
		return nil, fmt.Errorf("%s.key: cannot sign with algorithm %d: use %s", base, key.Algorithm, algorithmChoices)
	}
	if err := key.setPrivate(text); err != nil {
		return nil, fmt.Errorf("%s.private: %w", base, err)
	}
	return key, nil
}

func loadPublic(path string) (*dnssec.Key, error) {
	var keys []*dnssec.Key
	reader := zonefile.Reader{Origin: ".", Dialect: deleg.IANA, NoInclude: true, Add: func(r zonefile.Record) error {
		record, ok := r.RR().(*dns.DNSKEY)
		if !ok {
			return errors.New("a key file holds one DNSKEY record and nothing else")
		}
		key, err := dnssec.NewKey(record)
		keys = append(keys, key)
		return err
	}}
	if err := reader.ReadFile(path); err != nil {
		return nil, err
	}
	if len(keys) != 1 {
		return nil, fmt.Errorf("%s: holds %d DNSKEY records, not one", path, len(keys))
	}
	return keys[0], nil
}

// setPrivate tries the key out, since a mismatched pair would make the whole zone bogus.
func (k *Key) setPrivate(text []byte) (err error) {
	mismatch := errors.New("is damaged, or is not the private half of the .key file beside it")
	defer func() {
		if recover() != nil { // miekg/dns returns keys with fields missing, on which the crypto packages panic
			err = mismatch
		}
	}()
	text = bytes.ReplaceAll(bytes.TrimPrefix(text, []byte("\xef\xbb\xbf")), []byte("\r"), nil)
	private, err := k.ReadPrivateKey(bytes.NewReader(append(text, '\n')), "")
	if err != nil {
		return err
	}
	signer, ok := private.(crypto.Signer)
	if !ok {
		return mismatch
	}
	if precomputer, ok := private.(interface{ Precompute() }); ok {
		precomputer.Precompute()
	}
	rdata, err := dnssec.Sign(signer, &dns.RRSIG{Algorithm: k.Algorithm, SignerName: "."}, ".", nil)
	sig, ok := zonefile.Record{Type: dns.TypeRRSIG, RDATA: rdata}.RR().(*dns.RRSIG)
	if err != nil || !ok || !k.Verify(sig, ".", nil) {
		return mismatch
	}
	k.private = signer
	return nil
}
