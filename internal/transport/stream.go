package transport

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"

	"github.com/miekg/dns"
)

// maxPipelined bounds the queries that wait on one TCP or TLS connection.
const maxPipelined = 1024

// A stream pipelines queries over TCP or TLS, and matches replies by ID (RFC 7766 §6.2.1).
type stream struct {
	conn    net.Conn
	writing chan struct{} // a lock that a query can give up on
	done    chan struct{} // closed when err is set
	err     error

	mu      sync.Mutex
	waiting map[uint16]chan []byte
}

func newStream(conn net.Conn) *stream {
	s := &stream{conn: conn, writing: make(chan struct{}, 1), done: make(chan struct{}), waiting: map[uint16]chan []byte{}}
	go s.read()
	return s
}

func (s *stream) read() {
	for {
		reply, err := readFrame(s.conn)
		if err != nil {
			s.err = err
			close(s.done)
			_ = s.conn.Close()
			return
		}
		s.mu.Lock()
		select {
		case s.waiting[binary.BigEndian.Uint16(reply)] <- reply:
		default: // nobody waits for it
		}
		s.mu.Unlock()
	}
}

func (s *stream) roundTrip(ctx context.Context, query []byte) ([]byte, error) {
	id, replies, err := s.register()
	if err != nil {
		return nil, err
	}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.waiting, id)
	}()
	framed := frame(query)
	binary.BigEndian.PutUint16(framed[2:], id)
	if err := s.write(ctx, framed); err != nil {
		return nil, err
	}
	var reply []byte
	select {
	case reply = <-replies:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-s.done:
		if len(replies) == 0 {
			return nil, s.err
		}
		reply = <-replies
	}
	copy(reply, query[:2])
	return reply, nil
}

func (s *stream) register() (uint16, chan []byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.waiting) >= maxPipelined {
		return 0, nil, fmt.Errorf("%w: %d others are waiting", errRejected, maxPipelined)
	}
	id := dns.Id()
	for s.waiting[id] != nil {
		id = dns.Id()
	}
	s.waiting[id] = make(chan []byte, 1)
	return id, s.waiting[id], nil
}

func (s *stream) write(ctx context.Context, framed []byte) error {
	select {
	case s.writing <- struct{}{}:
		defer func() { <-s.writing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	deadline, _ := ctx.Deadline()
	if err := s.conn.SetWriteDeadline(deadline); err != nil {
		return err
	}
	_, err := s.conn.Write(framed)
	return err
}

func (s *stream) close() { _ = s.conn.Close() }

// frame adds the length of RFC 1035 §4.2.2.
func frame(message []byte) []byte {
	return append(binary.BigEndian.AppendUint16(make([]byte, 0, 2+len(message)), uint16(len(message))), message...)
}

func readFrame(r io.Reader) ([]byte, error) {
	var length [2]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, err
	}
	message := make([]byte, binary.BigEndian.Uint16(length[:]))
	if len(message) < headerSize {
		return nil, errMismatch
	}
	_, err := io.ReadFull(r, message)
	return message, err
}
