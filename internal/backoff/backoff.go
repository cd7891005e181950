// Package backoff spaces the attempts at something that keeps failing. What to
// retry, and when to give up, is for its callers to decide.
package backoff

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/porfs/porfs/internal/ctxsync"
)

// A Backoff is a series of pauses. It is not safe for concurrent use.
type Backoff struct{ pauses backoff.ExponentialBackOff }

// New returns pauses that double from first up to limit.
func New(first, limit time.Duration) *Backoff {
	return &Backoff{backoff.ExponentialBackOff{InitialInterval: first, Multiplier: 2, MaxInterval: limit}}
}

// Jittered is New with up to half of each pause left out at random, so that
// callers who failed together do not retry together.
func Jittered(first, limit time.Duration) *Backoff {
	b := New(first/4*3, limit/4*3)
	b.pauses.RandomizationFactor = 1.0 / 3
	return b
}

// Next returns the next pause.
func (b *Backoff) Next() time.Duration { return b.pauses.NextBackOff() }

// Wait sleeps for the next pause, and fails if ctx ends first.
func (b *Backoff) Wait(ctx context.Context) error { return ctxsync.Sleep(ctx, b.Next()) }

// Reset goes back to the first pause.
func (b *Backoff) Reset() { b.pauses.Reset() }
