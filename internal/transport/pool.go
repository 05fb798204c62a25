package transport

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// maxConnections bounds those kept for reuse: one for each endpoint.
	maxConnections = 256
	idleTimeout    = 20 * time.Second
	// maxAttempts allows for a server that closes each connection after some number of queries.
	maxAttempts = 4
)

// A session carries many queries at once.
type session interface {
	roundTrip(ctx context.Context, query []byte) ([]byte, error)
	close()
}

// errRejected marks a failure that a new connection would not cure.
var errRejected = errors.New("the server rejected the query")

type connection struct {
	ready   chan struct{} // closed when session or err is set
	session session
	err     error

	// The pool's lock guards the rest.
	users    int
	proven   bool // it has carried a reply
	retired  bool
	lastUsed time.Time
	idle     *time.Timer
}

type pool struct {
	dial func(context.Context, Endpoint) (session, error)

	mu     sync.Mutex
	open   map[Endpoint]*connection
	closed bool
}

func (p *pool) roundTrip(ctx context.Context, to Endpoint, query []byte) ([]byte, error) {
	for attempt := 1; ; attempt++ {
		conn, isNew := p.acquire(to)
		if isNew {
			conn.session, conn.err = p.dial(ctx, to)
			close(conn.ready)
		}
		reply, err := conn.roundTrip(ctx, query)
		wasProven := p.release(to, conn, err)
		// A connection that once worked may simply have been closed by the server since.
		if err == nil || !wasProven || ctx.Err() != nil || errors.Is(err, errRejected) || attempt == maxAttempts {
			return reply, err
		}
	}
}

func (c *connection) roundTrip(ctx context.Context, query []byte) ([]byte, error) {
	select {
	case <-c.ready:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if c.err != nil {
		return nil, c.err
	}
	return c.session.roundTrip(ctx, query)
}

func (p *pool) acquire(to Endpoint) (conn *connection, isNew bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	conn = p.open[to]
	if isNew = conn == nil; isNew {
		if len(p.open) >= maxConnections {
			p.retireOldest()
		}
		conn = &connection{ready: make(chan struct{}), retired: p.closed}
		if p.open == nil {
			p.open = map[Endpoint]*connection{}
		}
		if !p.closed {
			p.open[to] = conn
		}
	}
	conn.users++
	conn.lastUsed = time.Now()
	return conn, isNew
}

func (p *pool) release(to Endpoint, conn *connection, err error) (wasProven bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	conn.users--
	conn.proven = conn.proven || err == nil
	switch {
	case conn.retired || err != nil && !errors.Is(err, errRejected):
		p.retire(to, conn)
	case conn.idle != nil:
		conn.idle.Reset(idleTimeout)
	default:
		conn.idle = time.AfterFunc(idleTimeout, func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.retire(to, conn)
		})
	}
	return conn.proven
}

// retire takes conn out of the pool. Its last user closes it.
func (p *pool) retire(to Endpoint, conn *connection) {
	if p.open[to] == conn {
		delete(p.open, to)
	}
	conn.retired = true
	if conn.idle != nil {
		conn.idle.Stop()
	}
	if conn.users == 0 && conn.session != nil {
		go conn.session.close() // TLS says goodbye, which may block
		conn.session = nil
	}
}

func (p *pool) retireOldest() {
	var oldest *connection
	var at Endpoint
	for to, conn := range p.open {
		if oldest == nil || conn.lastUsed.Before(oldest.lastUsed) {
			oldest, at = conn, to
		}
	}
	p.retire(at, oldest)
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	for to, conn := range p.open {
		p.retire(to, conn)
	}
}
