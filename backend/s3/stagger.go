package s3

import (
	"context"
	"runtime"
	"sync"
	"time"
)

const (
	// Smaller uploads, such as heads and leases, never wait.
	minStaggered = 1 << 20
	// An upload that needs longer for each MiB is waiting for the network, and
	// others must fill the link.
	headStartPerMiB = 6 * time.Millisecond
)

// A stagger gives each large upload a head start on the next.
//
// Uploads that begin together end together. The server's disk then has nothing
// to do while they arrive, and the processors have nothing while it syncs them all.
type stagger struct {
	sending chan struct{} // semaphore
	perMiB  time.Duration
}

func newStagger() stagger {
	return stagger{sending: make(chan struct{}, runtime.GOMAXPROCS(0)), perMiB: headStartPerMiB}
}

// wait returns when an upload may begin. The next may once sent is called, or
// the head start is over. Calling sent again does nothing.
func (s stagger) wait(ctx context.Context, size int) (sent func(), err error) {
	if size < minStaggered {
		return func() {}, nil
	}
	select {
	case s.sending <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	pass := sync.OnceFunc(func() { <-s.sending })
	timer := time.AfterFunc(time.Duration(size>>20)*s.perMiB, pass)
	return func() {
		timer.Stop()
		pass()
	}, nil
}
