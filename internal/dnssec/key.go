package dnssec

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha1" // algorithms 5 and 7 still validate (RFC 8624 §3.1)
	_ "crypto/sha256"
	_ "crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
)

// algorithmHashes lists the supported algorithms. Ed25519 hashes for itself.
var algorithmHashes = map[uint8]crypto.Hash{
	dns.RSASHA1: crypto.SHA1, dns.RSASHA1NSEC3SHA1: crypto.SHA1, dns.RSASHA256: crypto.SHA256, dns.RSASHA512: crypto.SHA512,
	dns.ECDSAP256SHA256: crypto.SHA256, dns.ECDSAP384SHA384: crypto.SHA384, dns.ED25519: 0,
}

// SupportsAlgorithm reports whether signatures of that algorithm can be verified.
func SupportsAlgorithm(algorithm uint8) bool {
	_, ok := algorithmHashes[algorithm]
	return ok
}

// SupportsDS reports whether both the algorithm and the digest of ds are known (RFC 6840 §5.2).
func SupportsDS(ds *dns.DS) bool {
	return SupportsAlgorithm(ds.Algorithm) && (ds.DigestType == dns.SHA1 || ds.DigestType == dns.SHA256 || ds.DigestType == dns.SHA384)
}

// A Key is a DNSKEY that is ready for use.
type Key struct {
	*dns.DNSKEY
	Owner  string // canonical
	Tag    uint16
	verify func(digest, signature []byte) bool
}

// NewKey fails if the key is malformed or of an unsupported algorithm.
func NewKey(record *dns.DNSKEY) (*Key, error) {
	public, err := base64.StdEncoding.DecodeString(record.PublicKey)
	if err != nil || record.Protocol != 3 { // RFC 4034 §2.1.2
		return nil, errors.New("the DNSKEY is malformed")
	}
	key := &Key{DNSKEY: record, Owner: dnsname.Lower(record.Hdr.Name), Tag: record.KeyTag()}
	switch record.Algorithm {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512:
		key.verify, err = rsaVerifier(public, algorithmHashes[record.Algorithm])
	case dns.ECDSAP256SHA256:
		key.verify, err = ecdsaVerifier(public, elliptic.P256())
	case dns.ECDSAP384SHA384:
		key.verify, err = ecdsaVerifier(public, elliptic.P384())
	case dns.ED25519:
		if len(public) != ed25519.PublicKeySize {
			return nil, errors.New("the Ed25519 key has the wrong size")
		}
		key.verify = func(data, signature []byte) bool { return ed25519.Verify(public, data, signature) }
	default:
		err = fmt.Errorf("algorithm %d is not supported", record.Algorithm)
	}
	if err != nil {
		return nil, err
	}
	return key, nil
}

func ecdsaVerifier(public []byte, curve elliptic.Curve) (func(digest, signature []byte) bool, error) {
	key, err := ecdsa.ParseUncompressedPublicKey(curve, append([]byte{4}, public...))
	return func(digest, signature []byte) bool {
		half := len(public) / 2
		return len(signature) == len(public) &&
			ecdsa.Verify(key, digest, new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
	}, err
}

// Matches reports whether ds is a digest of the key.
func (k *Key) Matches(ds *dns.DS) bool {
	if ds.KeyTag != k.Tag || ds.Algorithm != k.Algorithm {
		return false
	}
	own := k.ToDS(ds.DigestType)
	return own != nil && strings.EqualFold(own.Digest, ds.Digest)
}

// MayHaveMade reports whether sig names the key.
func (k *Key) MayHaveMade(sig *dns.RRSIG) bool {
	return sig.KeyTag == k.Tag && sig.Algorithm == k.Algorithm && strings.EqualFold(sig.SignerName, k.Owner)
}

// digest returns what the algorithm signs, and the RRSIG's RDATA up to the signature.
func digest(sig *dns.RRSIG, owner string, rdatas [][]byte) (sum, fields []byte, err error) {
	if fields, err = appendSignatureFields(make([]byte, 0, 256), sig); err != nil {
		return nil, nil, err
	}
	data, err := appendRRset(fields, sig, owner, rdatas)
	fields = fields[:len(fields):len(fields)]
	if hash := algorithmHashes[sig.Algorithm]; hash != 0 {
		h := hash.New()
		h.Write(data)
		return h.Sum(nil), fields, err
	}
	return data, fields, err
}

// Verify checks only the cryptography of sig over the RRset at the canonical name owner.
func (k *Key) Verify(sig *dns.RRSIG, owner string, rdatas [][]byte) bool {
	signature, errDecode := base64.StdEncoding.DecodeString(sig.Signature)
	sum, _, err := digest(sig, owner, rdatas)
	return errDecode == nil && err == nil && k.verify(sum, signature)
}

// Sign returns the RDATA of an RRSIG with the fields of sig.
func Sign(private crypto.Signer, sig *dns.RRSIG, owner string, rdatas [][]byte) ([]byte, error) {
	sum, rdata, err := digest(sig, owner, rdatas)
	if err != nil {
		return nil, err
	}
	var signature []byte
	switch private := private.(type) {
	case *ecdsa.PrivateKey: // RFC 6605 §4 wants r and s side by side, not ASN.1
		var r, s *big.Int
		if r, s, err = ecdsa.Sign(rand.Reader, private, sum); err == nil {
			size := private.Params().BitSize / 8
			signature = append(r.FillBytes(make([]byte, size, 2*size)), s.FillBytes(make([]byte, size))...)
		}
	case *rsa.PrivateKey, ed25519.PrivateKey:
		signature, err = private.Sign(rand.Reader, sum, algorithmHashes[sig.Algorithm])
	default:
		err = fmt.Errorf("cannot sign with a key of type %T", private)
	}
	return append(rdata, signature...), err
}

// Until returns the time from now to an RRSIG timestamp, which wraps around (RFC 4034 §3.1.5).
func Until(timestamp uint32, now time.Time) time.Duration {
	return time.Duration(int32(timestamp-uint32(now.Unix()))) * time.Second
}
