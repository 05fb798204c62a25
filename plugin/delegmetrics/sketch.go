package delegmetrics

import (
	"hash/maphash"
	"math"
	"math/bits"
	"net/netip"
	"sync/atomic"
)

// A sketch counts distinct addresses in fixed memory, without keeping any. It is a HyperLogLog with
// a standard error of about 3 %, and takes no lock.
type sketch [sketchSize]atomic.Uint32

const (
	sketchBits = 10
	sketchSize = 1 << sketchBits
)

var sketchSeed = maphash.MakeSeed()

func fingerprint(addr netip.Addr) uint64 { return maphash.Comparable(sketchSeed, addr.As16()) }

func (s *sketch) add(fingerprint uint64) {
	register, rank := &s[fingerprint%sketchSize], uint32(bits.LeadingZeros64(fingerprint|sketchSize))+1
	for old := register.Load(); old < rank && !register.CompareAndSwap(old, rank); {
		old = register.Load()
	}
}

// estimate counts the union of two sketches.
func estimate(a, b *sketch) uint64 {
	var sum, empty float64
	for i := range a {
		rank := max(a[i].Load(), b[i].Load())
		if sum += math.Ldexp(1, -int(rank)); rank == 0 {
			empty++
		}
	}
	count := 0.7213 / (1 + 1.079/sketchSize) * sketchSize * sketchSize / sum
	if count <= 2.5*sketchSize && empty > 0 {
		count = sketchSize * math.Log(sketchSize/empty)
	}
	return uint64(math.Round(count))
}
