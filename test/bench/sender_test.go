//go:build linux

package bench

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

// window is how many queries are outstanding at once.
const window = 64

// A load is queries in wire form, and a test for each reply's header.
type load struct {
	queries [][]byte
	// answers is the number of records wanted in the answer section; a referral has none, and some in the authority section.
	answers uint16
	wantsAD bool
}

func newLoad(l *lab.Lab, count int, question func(i int) string) load {
	var ld load
	for i := range count {
		wire, err := lab.Question(question(i)).Pack()
		l.Must(err)
		ld.queries = append(ld.queries, wire)
	}
	return ld
}

func (ld load) isRight(reply []byte) bool {
	const tc, ad, rcode = 0x0200, 0x0020, 0x000f
	field := func(i int) uint16 { return binary.BigEndian.Uint16(reply[2*i:]) }
	return field(1)&(tc|rcode) == 0 && (field(1)&ad != 0 || !ld.wantsAD) && field(3) == ld.answers && field(3)+field(4)+field(5) > 1
}

type sample struct {
	rate float64
	p99  time.Duration
	lost int
}

// send keeps the window full, starting at query number first, for the duration or until count queries have gone.
func (ld load) send(l *lab.Lab, address string, first, count int, duration time.Duration) sample {
	raw, err := net.Dial("udp", address)
	l.Must(err)
	defer raw.Close()
	conn := ipv4.NewPacketConn(raw.(*net.UDPConn))
	out, in := make([]ipv4.Message, window), make([]ipv4.Message, window)
	for i := range window {
		out[i].Buffers, in[i].Buffers = [][]byte{make([]byte, 512)}, [][]byte{make([]byte, 1500)}
	}
	var sentAt [1 << 16]time.Duration
	var result sample
	latencies := make([]time.Duration, 0, 1<<19)
	start, sent, pending := time.Now(), 0, 0
	for {
		batch, now := 0, time.Since(start)
		for ; now < duration && sent < count && pending < window; batch, sent, pending = batch+1, sent+1, pending+1 {
			query := out[batch].Buffers[0][:0]
			query = append(query, ld.queries[(first+sent)%len(ld.queries)]...)
			binary.BigEndian.PutUint16(query, uint16(sent))
			out[batch].Buffers[0], sentAt[uint16(sent)] = query, now
		}
		for rest := out[:batch]; len(rest) > 0; {
			n, err := conn.WriteBatch(rest, 0)
			l.Must(err)
			rest = rest[n:]
		}
		if pending <= 0 {
			break
		}
		l.Must(raw.SetReadDeadline(time.Now().Add(2 * time.Second)))
		n, err := conn.ReadBatch(in, 0)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			result.lost, pending = result.lost+pending, 0
			continue
		}
		l.Must(err)
		now = time.Since(start)
		for _, m := range in[:n] {
			reply := m.Buffers[0][:m.N]
			if m.N < 12 || !ld.isRight(reply) {
				l.Fatalf("%s gave a wrong reply: %x", address, reply)
			}
			latencies, pending = append(latencies, now-sentAt[binary.BigEndian.Uint16(reply)]), pending-1
		}
	}
	if len(latencies) == 0 {
		l.Fatalf("%s does not answer", address)
	}
	result.rate = float64(len(latencies)) / time.Since(start).Seconds()
	slices.Sort(latencies)
	result.p99 = latencies[len(latencies)*99/100]
	return result
}
