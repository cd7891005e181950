// Package schedule decides when auditing runs: which segments and stores are
// due, which round goes first, and how long work pauses while programs use the
// volume. It makes no request, and does not know how anything is tested.
package schedule

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// PollInterval bounds every sleep of the schedule. Timers stop while a
	// machine is suspended, and verdicts age all the same.
	PollInterval = time.Minute
	// PauseFactor is how many times as long as a piece of background work the
	// pause after it is.
	PauseFactor = 20

	// busyWindow is how long after a read or a write the volume counts as busy.
	busyWindow = time.Second
	// maxPause keeps a busy volume from starving its audits.
	maxPause = 10 * time.Second
	// maxIdleWait bounds how long a scheduled round waits for the volume to be idle.
	maxIdleWait = 5 * time.Second
	// manualAllowance is how much pause a manual round may put off, so that an
	// audit of a few segments is not slowed down.
	manualAllowance = 2 * time.Second
)

// A Gate lets one round run at a time, and tells background rounds when
// something more pressing waits. It is safe for concurrent use.
type Gate struct {
	lastUse func() time.Time
	waiting atomic.Int32 // the manual rounds that wait for mu
	urgent  atomic.Bool  // some segment should not wait for the scheduled tests to end
	hurry   atomic.Bool  // the round that holds mu does not pause for programs
	wake    chan struct{}

	mu         ctxsync.Mutex // held for a whole round; guards pauseUntil
	pauseUntil time.Time     // when the pause for earlier work, in any round, ends
}

// NewGate returns a gate. lastUse says when the volume last worked for a program.
func NewGate(lastUse func() time.Time) *Gate {
	return &Gate{lastUse: lastUse, wake: make(chan struct{}, 1)}
}

// Wake tells the Scheduler that there may be new work. It does not block.
func (g *Gate) Wake() { ctxsync.Notify(g.wake) }

// MarkUrgent ends background tests early, so that the Scheduler plans again.
func (g *Gate) MarkUrgent() { g.urgent.Store(true) }

// Lock waits until no other round runs. The Throttle is valid until Unlock.
func (g *Gate) Lock(ctx context.Context, background bool) (Throttle, error) {
	if !background {
		g.waiting.Add(1)
		defer g.waiting.Add(-1)
	}
	return Throttle{gate: g, background: background}, g.mu.Lock(ctx)
}

// Unlock lets the next round run.
func (g *Gate) Unlock() { g.mu.Unlock() }

func (g *Gate) busy() bool { return time.Since(g.lastUse()) < busyWindow }

// waitForIdle waits a short while if the volume is busy, since most bursts of
// work are short.
func (g *Gate) waitForIdle(ctx context.Context) error {
	for began := time.Now(); g.busy() && !g.urgent.Load() && time.Since(began) < maxIdleWait; {
		if err := ctxsync.Sleep(ctx, busyWindow/8); err != nil {
			return err
		}
	}
	return nil
}

// A Throttle slows down the round that holds the Gate while programs use the volume.
type Throttle struct {
	gate       *Gate
	background bool
	// Off has the round run at full speed, as if no program were there.
	Off bool
}

// Busy reports whether a program has just used the volume.
func (t Throttle) Busy() bool { return !t.Off && !t.gate.hurry.Load() && t.gate.busy() }

// Requested reports whether a user is waiting for this round.
func (t Throttle) Requested() bool { return !t.background }

// BlocksRequest reports whether this is a background round that a manual one waits for.
func (t Throttle) BlocksRequest() bool { return t.background && t.gate.waiting.Load() > 0 }

// ShouldYield reports whether this is a background round that should stop
// testing, for a manual round or for a segment that is suspected of damage.
func (t Throttle) ShouldYield() bool {
	return t.BlocksRequest() || t.background && t.gate.urgent.Load()
}

// Do runs work as soon as the volume is idle or the pause for earlier work has
// passed. Calls must not overlap.
func (t Throttle) Do(ctx context.Context, work func() error) error {
	allowance := manualAllowance
	if t.background {
		allowance = 0
	}
	for t.Busy() && time.Until(t.gate.pauseUntil) > allowance && !t.ShouldYield() {
		if err := ctxsync.Sleep(ctx, min(time.Until(t.gate.pauseUntil)-allowance, busyWindow/8)); err != nil {
			return err
		}
	}
	began, postponed := time.Now(), min(max(time.Until(t.gate.pauseUntil), 0), allowance)
	err := work()
	t.gate.pauseUntil = time.Now().Add(postponed + min(PauseFactor*time.Since(began), maxPause))
	return err
}
