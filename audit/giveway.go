package audit

import (
	"context"
	"time"

	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// idleAfter is how long after a read or write the user counts as busy.
	idleAfter = time.Second
	// While the user is busy, each piece of work is followed by a pause
	// restFactor times as long. maxRest keeps audits from starving.
	restFactor = 20
	maxRest    = 10 * time.Second
	maxDelay   = 5 * time.Second
	// restCredit is how much pause may stay owed in a round that someone has
	// asked for, so that a short one runs through.
	restCredit = 2 * time.Second
)

func (a *Auditor) userIsBusy() bool { return time.Since(a.opts.Volume.LastUse()) < idleAfter }

// awaitLull puts a scheduled round off for a while if the user is busy, since
// most bursts of work are short.
func (a *Auditor) awaitLull(ctx context.Context) error {
	for began := time.Now(); a.userIsBusy() && !a.urgent.Load() && time.Since(began) < maxDelay; {
		if err := ctxsync.Sleep(ctx, idleAfter/8); err != nil {
			return err
		}
	}
	return nil
}

// giveWay does some work, once the user is idle or has had the pause that
// earlier work owes. That debt carries over from one round to the next.
func (r *round) giveWay(ctx context.Context, work func() error) error {
	credit := restCredit
	if unasked(r.event.Kind) {
		credit = 0
	}
	for r.userIsBusy() && time.Until(r.restUntil) > credit && !r.cutShort() {
		if err := ctxsync.Sleep(ctx, min(time.Until(r.restUntil)-credit, idleAfter/8)); err != nil {
			return err
		}
	}
	began, owed := time.Now(), min(max(time.Until(r.restUntil), 0), credit)
	err := work()
	r.restUntil = time.Now().Add(owed + min(restFactor*time.Since(began), maxRest))
	return err
}
