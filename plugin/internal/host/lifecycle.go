package host

import (
	"slices"
	"sync"

	"github.com/coredns/caddy"
)

// started lists how to stop each thing that is running, oldest first.
var started struct {
	sync.Mutex
	items []*item
}

type item struct {
	instance caddy.Context
	stop     func()
}

// Run calls start when the server starts, and what that returns when it stops. After a failed
// reload CoreDNS calls nothing of the new instance, so the old one stops what that had started.
func Run(c *caddy.Controller, start func() (stop func(), err error)) {
	instance := c.Context()
	var before []*item
	c.OnStartup(func() error {
		stop, err := start()
		if stop != nil {
			started.Lock()
			defer started.Unlock()
			started.items = append(started.items, &item{instance, stop})
		}
		return err
	})
	c.OnShutdown(func() error {
		stopAll(func(it *item) bool { return it.instance == instance })
		return nil
	})
	c.OnRestart(func() error {
		started.Lock()
		defer started.Unlock()
		before = slices.Clone(started.items)
		return nil
	})
	c.OnRestartFailed(func() error {
		stopAll(func(it *item) bool { return before != nil && !slices.Contains(before, it) })
		return nil
	})
}

func stopAll(matches func(*item) bool) {
	var stopping []*item
	started.Lock()
	started.items = slices.DeleteFunc(started.items, func(it *item) bool {
		if matches(it) {
			stopping = append(stopping, it)
		}
		return matches(it)
	})
	started.Unlock()
	for _, it := range stopping {
		it.stop()
	}
}
