// Package failstop confines a panic to the volume in which it happened. Memory
// may then be half changed, so the volume does nothing more, as if its process
// had died. What is on disk and in the stores is sound, and the program that
// hosts the volume goes on.
package failstop

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/internal/ctxsync"
	"github.com/porfs/porfs/internal/parallel"
)

// ErrFailed is what a volume answers after a panic.
var ErrFailed = errors.New("the volume has stopped after an internal error, and must be opened again")

// A Guard watches over the work of one volume. It is safe for concurrent use.
type Guard struct {
	log    zerolog.Logger
	ctx    context.Context
	cancel context.CancelCauseFunc
	err    atomic.Pointer[error] // the first failure
	failed chan struct{}
}

// New returns a guard whose context has the values of ctx, but not its deadline.
func New(ctx context.Context, log zerolog.Logger) *Guard {
	g := &Guard{log: log, failed: make(chan struct{})}
	g.ctx, g.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	return g
}

// Context returns the context for work that nobody waits for. It ends at Cancel or a failure.
func (g *Guard) Context() context.Context { return g.ctx }

// Cancel ends the context.
func (g *Guard) Cancel() { g.cancel(nil) }

// Failed returns a channel that is closed at the first failure.
func (g *Guard) Failed() <-chan struct{} { return g.failed }

// Err returns the first failure, or nil.
func (g *Guard) Err() error {
	if err := g.err.Load(); err != nil {
		return *err
	}
	return nil
}

// Fail stops the volume. Unless the cause is a *parallel.Panic, which brings its
// stack along, Fail is called while the stack still shows it.
func (g *Guard) Fail(cause any) {
	p, ok := cause.(*parallel.Panic)
	if !ok {
		p = &parallel.Panic{Cause: cause, Stack: debug.Stack()}
	}
	err := fmt.Errorf("%w: %v", ErrFailed, p.Cause)
	if !g.err.CompareAndSwap(nil, &err) {
		return
	}
	defer close(g.failed)
	defer func() { _ = recover() }() // the logger is the host's, and may be what panicked
	g.cancel(err)
	g.log.Error().Bytes("stack", p.Stack).Msg(err.Error())
}

// Do calls fn unless the volume has failed, and turns its panic into a failure.
func (g *Guard) Do(fn func() error) error {
	if err := g.Err(); err != nil {
		return err
	}
	return g.Cleanup(fn)
}

// Cleanup is Do for work that must be tried even after a failure.
func (g *Guard) Cleanup(fn func() error) (err error) {
	if p := parallel.Catch(func() { err = fn() }); p != nil {
		g.Fail(p)
		return g.Err()
	}
	return err
}

// Run is Do for work that has no result.
func (g *Guard) Run(fn func()) {
	_ = g.Do(func() error { // the guard keeps the error
		fn()
		return nil
	})
}

// NewGroup returns a group without goroutines.
func (g *Guard) NewGroup() *Group { return &Group{guard: g} }

// A Group is the guarded goroutines of one owner.
type Group struct {
	guard *Guard
	wg    sync.WaitGroup
}

// Go runs fn in a new goroutine.
func (g *Group) Go(fn func()) { g.wg.Go(func() { g.guard.Run(fn) }) }

// Every calls fn at intervals in a new goroutine, until ctx ends.
func (g *Group) Every(ctx context.Context, interval time.Duration, fn func()) {
	g.Go(func() { ctxsync.Every(ctx, interval, fn) })
}

// Wait returns when all goroutines have.
func (g *Group) Wait() { g.wg.Wait() }
