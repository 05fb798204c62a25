package dnssec

import (
	"crypto"
	"crypto/rand"
	"encoding/base64"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
)

func newRecord(algorithm uint8) *dns.DNSKEY {
	return &dns.DNSKEY{Hdr: dns.RR_Header{Name: "example.", Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET}, Flags: 257, Protocol: 3, Algorithm: algorithm}
}

// miekg/dns is an independent signer and verifier.
func TestSignaturesAgreeWithMiekg(t *testing.T) {
	var records []dns.RR
	var rdatas [][]byte
	for _, text := range []string{"*.Example. 60 MX 20 Z.Example.", "*.Example. 60 MX 10 a.example."} {
		rr, _ := dns.NewRR(text)
		rdata, _ := deleg.RDATA(rr)
		records, rdatas = append(records, rr), append(rdatas, rdata)
	}
	for algorithm, bits := range map[uint8]int{5: 1024, 7: 1024, 8: 1024, 10: 1024, 13: 256, 14: 384, 15: 256} {
		record := newRecord(algorithm)
		private, _ := record.Generate(bits)
		key, err := NewKey(record)
		if err != nil {
			t.Fatal(err)
		}
		sig := &dns.RRSIG{Algorithm: algorithm, KeyTag: key.Tag, SignerName: "example.", Expiration: 1}
		if err := sig.Sign(private.(crypto.Signer), records); err != nil {
			t.Fatal(err)
		}
		if !key.Verify(sig, "a.b.example.", rdatas) || key.Verify(sig, "a.b.example.", rdatas[:1]) || key.Verify(sig, "a.test.", rdatas) {
			t.Errorf("algorithm %d: wrong verdict on miekg's signature", algorithm)
		}
		rdata, _ := Sign(private.(crypto.Signer), sig, "*.example.", rdatas)
		sig.Signature = base64.StdEncoding.EncodeToString(rdata[18+len("example.")+1:])
		if err := sig.Verify(record, records); err != nil {
			t.Errorf("algorithm %d: miekg refuses ours: %v", algorithm, err)
		}
	}
}

func TestShortRSAKeyWithLargeExponent(t *testing.T) {
	one, exponent := big.NewInt(1), big.NewInt(1<<32+1)
	var modulus, private *big.Int
	for private == nil {
		p, _ := rand.Prime(rand.Reader, 256)
		q, _ := rand.Prime(rand.Reader, 256)
		modulus = new(big.Int).Mul(p, q)
		private = new(big.Int).ModInverse(exponent, p.Mul(p.Sub(p, one), q.Sub(q, one)))
	}
	record := newRecord(dns.RSASHA256)
	record.PublicKey = base64.StdEncoding.EncodeToString(slices.Concat([]byte{5}, exponent.Bytes(), modulus.Bytes()))
	key, err := NewKey(record)
	if err != nil {
		t.Fatal(err)
	}
	sig, rdatas := &dns.RRSIG{Algorithm: dns.RSASHA256, SignerName: "example.", Labels: 1}, [][]byte{{1}}
	sum, _, _ := digest(sig, "example.", rdatas)
	message := new(big.Int).SetBytes([]byte("\x01\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x00" + digestInfo[crypto.SHA256] + string(sum)))
	sig.Signature = base64.StdEncoding.EncodeToString(message.Exp(message, private, modulus).FillBytes(make([]byte, 64)))
	if !key.Verify(sig, "example.", rdatas) || key.Verify(sig, "example.", [][]byte{{2}}) {
		t.Error("wrong verdict")
	}
}

func TestNSEC3Hash(t *testing.T) {
	hash := HashName("a.example.", []byte{0xaa, 0xbb, 0xcc, 0xdd}, 12)
	if hash.String() != "35mthgpgcu1qg68fab165klnsnk3dpvl" { // RFC 5155 appendix A
		t.Errorf("got %s", hash)
	}
	low, high := Hash{0}, Hash{0xff}
	if !hash.Between(low, high) || hash.Between(high, low) || hash.Between(hash, high) || hash.Between(low, hash) || !hash.Between(low, low) {
		t.Error("a span must hold exactly what lies strictly inside it")
	}
}

func TestTimestampsWrapAround(t *testing.T) {
	if got := Until(5, time.Unix(1<<32-5, 0)); got != 10*time.Second {
		t.Errorf("got %v", got)
	}
}
