package failstop

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"sync"
)

// ErrClosed is what a volume answers once it is being closed.
var ErrClosed = fmt.Errorf("the volume has been closed: %w", fs.ErrClosed)

// Calls admits the calls that a program makes on a volume, until it is closed.
// It is safe for concurrent use, and one call may make another.
type Calls struct {
	guard   *Guard
	running sync.WaitGroup

	mu     sync.Mutex // orders the start of a call with Close
	open   context.Context
	cancel context.CancelFunc
}

// NewCalls returns a Calls that admits all.
func (g *Guard) NewCalls() *Calls {
	c := &Calls{guard: g}
	c.open, c.cancel = context.WithCancel(g.ctx)
	return c
}

// Do runs fn under the guard, with a context that also ends at Close or a failure.
func (c *Calls) Do(ctx context.Context, fn func(context.Context) error) error {
	if !c.enter() {
		return c.whyEnded()
	}
	defer c.running.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.open, cancel)()
	err := c.guard.Do(func() error { return fn(ctx) })
	if err != nil && c.open.Err() != nil {
		return c.whyEnded()
	}
	return err
}

func (c *Calls) whyEnded() error { return cmp.Or(c.guard.Err(), ErrClosed) }

func (c *Calls) enter() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open.Err() != nil {
		return false
	}
	c.running.Add(1)
	return true
}

// Close interrupts the calls that are running, and waits for them. All later ones fail.
func (c *Calls) Close() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.running.Wait()
}
