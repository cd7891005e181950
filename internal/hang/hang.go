// Package hang puts deadlines on system calls in a folder whose filesystem can
// stop answering, as a hard NFS mount does. It knows nothing of what the calls do.
//
// Such a call cannot be interrupted. So it runs in a goroutine of its own, which
// the caller abandons, and which ends when the system call returns. These are the
// only goroutines in porfs that nobody waits for.
package hang

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/porfs/porfs/internal/ctxsync"
	"github.com/porfs/porfs/internal/parallel"
)

const (
	// Timeout is how long a call can go without progress.
	Timeout = 20 * time.Second
	// A step that took queuedStep has waited for the disk or the line. Its end is
	// progress for the calls that may be queued behind it too, for up to maxQueued.
	queuedStep = 50 * time.Millisecond
	maxQueued  = 10 * time.Minute
)

// ErrHung means that a folder has let a call pass its deadline, and has not answered since.
var ErrHung = fmt.Errorf("the folder does not answer: a call has hung for %v", Timeout)

var errAbandoned = errors.New("the call has been abandoned")

// A Call is the view that some work has of its caller and its deadline.
type Call struct {
	folder *folder

	// These are guarded by folder.mu.
	timer      *time.Timer
	progressed time.Time
	allowed    time.Duration // beyond Timeout, for the current step
	overdue    bool

	mu        sync.Mutex    // is held while the caller's memory is used, and never during a system call
	abandoned chan struct{} // is closed under mu
}

// Do runs work that touches the folder at path. It returns early if ctx ends or
// the folder hangs, and fails at once while that is known to hang. The work may
// then go on, so it must reach the caller's memory only through Call.Use.
func Do[T any](ctx context.Context, path string, work func(*Call) (T, error)) (T, error) {
	var none T
	f := folderAt(path)
	c, hung, err := f.begin(ctx)
	if err != nil {
		return none, err
	}
	var result struct {
		value    T
		err      error
		panicked *parallel.Panic
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer f.end(c)
		result.panicked = parallel.Catch(func() { result.value, result.err = work(c) })
	}()
	select {
	case <-done:
		if result.panicked != nil {
			panic(result.panicked)
		}
		return result.value, result.err
	case <-hung:
		err = ErrHung
	case <-ctx.Done():
		err = ctx.Err()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.abandoned)
	return none, err
}

// Run is Do for work that has no result.
func Run(ctx context.Context, path string, work func(*Call) error) error {
	_, err := Do(ctx, path, func(c *Call) (struct{}, error) { return struct{}{}, work(c) })
	return err
}

func (c *Call) err() error {
	if ctxsync.Closed(c.abandoned) {
		return errAbandoned
	}
	return nil
}

// Step ends one step of the work, and gives the next a deadline of its own. It
// fails if the call has been abandoned.
func (c *Call) Step() error { return c.LongStep(0) }

// LongStep is Step before work whose progress cannot be seen, and that gets more time.
func (c *Call) LongStep(extra time.Duration) error {
	f := c.folder
	f.mu.Lock()
	defer f.mu.Unlock()
	f.noteProgress(c)
	if extra < c.allowed {
		c.timer.Reset(Timeout)
	}
	c.allowed = extra
	return c.err()
}

// Use calls fn, which makes no system call, unless the call has been abandoned.
func (c *Call) Use(fn func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.err()
	if err == nil {
		fn()
	}
	return err
}

// Change is a step in which fn changes what a name leads to, unless the call has
// been abandoned. It waits for an earlier change of that name in this process,
// so one that ends late cannot undo a later one.
func (c *Call) Change(name string, fn func() error) error {
	for {
		unlock, busy := c.folder.tryLock(name)
		if busy == nil {
			defer unlock()
			break
		}
		select {
		case <-busy:
		case <-c.abandoned:
			return errAbandoned
		}
	}
	if err := c.Step(); err != nil {
		return err
	}
	return fn()
}
