// Package parallel runs the parts of one call side by side. A panic in a part
// goes on in the goroutine that waits for them, as if the call had run there
// alone, so that its caller can recover.
package parallel

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// A Panic is one that has been carried over from another goroutine.
type Panic struct {
	Cause any
	Stack []byte // of the goroutine in which it began
}

func (p *Panic) Error() string { return fmt.Sprintf("%v\n\n%s", p.Cause, p.Stack) }

// Catch calls fn, and returns its panic if there is one.
func Catch(fn func()) (p *Panic) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case *Panic:
			p = cause
		default:
			p = &Panic{cause, debug.Stack()}
		}
	}()
	fn()
	return nil
}

// An ErrGroup is an errgroup.Group that passes panics on. The zero value is ready for use.
type ErrGroup struct {
	plain       errgroup.Group
	withContext *errgroup.Group // takes the place of plain, if set
	panicked    atomic.Pointer[Panic]
}

// WithContext returns a group, and a context that ends at its first error or when Wait returns.
func WithContext(ctx context.Context) (*ErrGroup, context.Context) {
	group, ctx := errgroup.WithContext(ctx)
	return &ErrGroup{withContext: group}, ctx
}

func (g *ErrGroup) group() *errgroup.Group { return cmp.Or(g.withContext, &g.plain) }

// SetLimit has Go wait while n parts are running.
func (g *ErrGroup) SetLimit(n int) { g.group().SetLimit(n) }

// Go runs fn in a new goroutine.
func (g *ErrGroup) Go(fn func() error) {
	g.group().Go(func() (err error) {
		if p := Catch(func() { err = fn() }); p != nil {
			g.panicked.CompareAndSwap(nil, p)
			return p
		}
		return err
	})
}

// Wait returns the first error, when all parts have ended.
func (g *ErrGroup) Wait() error {
	err := g.group().Wait()
	if p := g.panicked.Load(); p != nil {
		panic(p)
	}
	return err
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
