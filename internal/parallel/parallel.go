// Package parallel runs the parts of one call side by side. A panic in a part
// goes on in the goroutine that waits for them, as if the call had run there
// alone, so that its caller can recover.
package parallel

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// A Panic is one that has been carried over from another goroutine.
type Panic struct {
	cause any
	stack []byte
}

func (p *Panic) Error() string { return fmt.Sprintf("%v\n\n%s", p.cause, p.stack) }

// Catch calls fn, and returns its panic if there is one.
func Catch(fn func()) (p *Panic) {
	defer func() {
		if cause := recover(); cause != nil {
			p = &Panic{cause, debug.Stack()}
		}
	}()
	fn()
	return nil
}

// An ErrGroup is an errgroup.Group that passes panics on. The zero value is ready for use.
type ErrGroup struct {
	group    errgroup.Group
	cancel   context.CancelCauseFunc // may be nil
	first    atomic.Pointer[error]
	panicked atomic.Pointer[Panic]
}

// WithContext returns a group, and a context that ends at its first error or when Wait returns.
func WithContext(ctx context.Context) (*ErrGroup, context.Context) {
	ctx, cancel := context.WithCancelCause(ctx)
	return &ErrGroup{cancel: cancel}, ctx
}

// SetLimit has Go wait while n parts are running.
func (g *ErrGroup) SetLimit(n int) { g.group.SetLimit(n) }

// Go runs fn in a new goroutine.
func (g *ErrGroup) Go(fn func() error) {
	g.group.Go(func() (err error) {
		if p := Catch(func() { err = fn() }); p != nil {
			g.panicked.CompareAndSwap(nil, p)
			err = p
		}
		if err != nil {
			g.fail(err)
		}
		return nil
	})
}

// fail records the error before it cancels, so that the errors which follow from that are not the first.
func (g *ErrGroup) fail(err error) {
	if g.first.CompareAndSwap(nil, &err) && g.cancel != nil {
		g.cancel(err)
	}
}

// Wait returns the first error, when all parts have ended.
func (g *ErrGroup) Wait() error {
	_ = g.group.Wait() // the errors are kept here
	if g.cancel != nil {
		g.cancel(nil)
	}
	if p := g.panicked.Load(); p != nil {
		panic(p)
	}
	if err := g.first.Load(); err != nil {
		return *err
	}
	return nil
}

// A Group is a sync.WaitGroup that passes panics on. The zero value is ready for use.
type Group struct{ parts ErrGroup }

// SetLimit has Go wait while n parts are running.
func (g *Group) SetLimit(n int) { g.parts.SetLimit(n) }

// Go runs fn in a new goroutine.
func (g *Group) Go(fn func()) {
	g.parts.Go(func() error {
		fn()
		return nil
	})
}

// Wait returns when all parts have ended.
func (g *Group) Wait() { _ = g.parts.Wait() } // no part has an error
