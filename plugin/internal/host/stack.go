package host

import "github.com/coredns/caddy"

// CoreDNS starts a goroutine for each query, and Go starts a goroutine with a stack of the average
// size in use. In an idle server that is 2 KiB, so every query's stack is copied twice as it grows,
// which takes a seventh of the time for a referral. Some sleeping goroutines with deep stacks lift
// the average to what a query needs, for under 1 MiB.
const (
	sleepers     = 96
	sleeperStack = 6500
)

type stacksKey struct{}

// RaiseStackSize makes new goroutines start with 8 KiB of stack while c's instance runs.
func RaiseStackSize(c *caddy.Controller) {
	if c.Get(stacksKey{}) != nil {
		return
	}
	c.Set(stacksKey{}, true)
	Run(c, func() (func(), error) {
		stop := make(chan struct{})
		for i := range sleepers {
			go sleep(stop, i)
		}
		return func() { close(stop) }, nil
	})
}

// sleep uses its frame in a way that the compiler cannot remove.
//
//go:noinline
func sleep(stop <-chan struct{}, index int) byte {
	var frame [sleeperStack]byte
	frame[index] = 1
	<-stop
	return frame[index/2]
}
