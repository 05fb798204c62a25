// Package flight merges identical work that is under way. Unlike x/sync/singleflight it has typed
// keys and values, and a waiter can give up without a goroutine being spent on it.
package flight

import (
	"context"
	"errors"
	"sync"
)

// A Group's zero value is ready for use.
type Group[K comparable, V any] struct {
	mu    sync.Mutex
	calls map[K]*call[V]
}

type call[V any] struct {
	done  chan struct{}
	value V
	err   error
}

var errPanicked = errors.New("the merged work panicked")

// Do runs work, unless the same key is being worked on: then it waits for that result, or for ctx.
// Work that waits for the group in turn must give a ctx that ends.
func (g *Group[K, V]) Do(ctx context.Context, key K, work func() (V, error)) (V, error) {
	g.mu.Lock()
	if c, ok := g.calls[key]; ok {
		g.mu.Unlock()
		select {
		case <-c.done:
			return c.value, c.err
		case <-ctx.Done():
			var none V
			return none, ctx.Err()
		}
	}
	if g.calls == nil {
		g.calls = map[K]*call[V]{}
	}
	c := &call[V]{done: make(chan struct{}), err: errPanicked}
	g.calls[key] = c
	g.mu.Unlock()
	defer func() {
		g.mu.Lock()
		delete(g.calls, key)
		g.mu.Unlock()
		close(c.done)
	}()
	c.value, c.err = work()
	return c.value, c.err
}
