package dnssec

import (
	"bytes"
	"crypto"
	"errors"
	"math/big"
	"slices"
)

const (
	minModulusBits  = 512 // RFC 3110 §2
	maxModulusBits  = 4096
	maxExponentBits = 64 // bounds the cost of one check; zones have used 2^32+1
)

// digestInfo is the ASN.1 in front of the digest (RFC 3110 §3, RFC 5702 §3).
var digestInfo = map[crypto.Hash]string{
	crypto.SHA1:   "\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
	crypto.SHA256: "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
	crypto.SHA512: "\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
}

// rsaVerifier does without crypto/rsa, which refuses short keys and exponents above 2^31-1. It
// compares the whole encoded message (RFC 8017 §8.2.2) and handles no secret.
func rsaVerifier(public []byte, hash crypto.Hash) (func(digest, signature []byte) bool, error) {
	malformed := errors.New("the RSA key is malformed, or its size is outside 512 to 4096 bits")
	if len(public) < 3 {
		return nil, malformed
	}
	size, rest := int(public[0]), public[1:]
	if size == 0 {
		size, rest = int(public[1])<<8|int(public[2]), public[3:]
	}
	if size >= len(rest) {
		return nil, malformed
	}
	exponent, modulus := new(big.Int).SetBytes(rest[:size]), new(big.Int).SetBytes(rest[size:])
	if exponent.BitLen() < 2 || exponent.BitLen() > maxExponentBits || modulus.BitLen() < minModulusBits || modulus.BitLen() > maxModulusBits {
		return nil, malformed
	}
	length := (modulus.BitLen() + 7) / 8
	return func(digest, signature []byte) bool {
		padding := length - 3 - len(digestInfo[hash]) - len(digest)
		s := new(big.Int).SetBytes(signature)
		if padding < 8 || len(signature) > length || s.Cmp(modulus) >= 0 {
			return false
		}
		want := slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xff}, padding), []byte{0}, []byte(digestInfo[hash]), digest)
		return bytes.Equal(s.Exp(s, exponent, modulus).FillBytes(make([]byte, length)), want)
	}, nil
}
