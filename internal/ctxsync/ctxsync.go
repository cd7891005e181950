// Package ctxsync has waits that end when their context does. Each then returns
// the context's cause.
package ctxsync

import (
	"context"
	"sync"
	"time"
)

// Sleep waits for a time.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Every calls fn after each interval, until ctx ends.
func Every(ctx context.Context, interval time.Duration, fn func()) {
	for Sleep(ctx, interval) == nil {
		fn()
	}
}

// A Mutex is a lock that may be held across requests to a store. The zero value is unlocked.
type Mutex struct {
	once sync.Once
	held chan struct{}
}

func (m *Mutex) channel() chan struct{} {
	m.once.Do(func() { m.held = make(chan struct{}, 1) })
	return m.held
}

// Lock waits for the mutex.
func (m *Mutex) Lock(ctx context.Context) error {
	select {
	case m.channel() <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// TryLock takes the mutex if it is free, and reports whether it was.
func (m *Mutex) TryLock() bool {
	select {
	case m.channel() <- struct{}{}:
		return true
	default:
		return false
	}
}

// Unlock frees a mutex that is held.
func (m *Mutex) Unlock() { <-m.channel() }

// Closed reports whether a channel that carries no values has been closed.
func Closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// Notify wakes the receiver of a channel with a buffer of one, unless that is due already.
func Notify(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
