package audit

import (
	"context"
	"time"
)

const (
	// idleAfter is how long after a read or write the user counts as busy.
	idleAfter = 500 * time.Millisecond
	// While the user is busy, each piece of work is followed by a pause
	// restFactor times as long. maxRest keeps audits from starving.
	restFactor = 20
	maxRest    = 10 * time.Second
)

func (r *round) userIsBusy() bool { return time.Since(r.opts.Volume.LastUse()) < idleAfter }

// giveWay does some work, and then rests for as long as the user is busy and
// is owed time.
func (r *round) giveWay(ctx context.Context, work func() error) error {
	began := time.Now()
	if err := work(); err != nil {
		return err
	}
	until := time.Now().Add(min(restFactor*time.Since(began), maxRest))
	for r.userIsBusy() && time.Now().Before(until) && !r.cutShort() {
		if err := sleep(ctx, min(time.Until(until), idleAfter/4)); err != nil {
			return err
		}
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
