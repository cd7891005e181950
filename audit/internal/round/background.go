package round

import (
	"context"
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/schedule"
	"github.com/porfs/porfs/backend/segment"
)

// BeginScheduled starts a round for the schedule.Scheduler.
func (r *Runner) BeginScheduled(ctx context.Context) (context.Context, schedule.Round, error) {
	ctx, rd, err := r.begin(ctx, ledger.KindScheduled, Request{})
	if err != nil {
		return nil, nil, err
	}
	return ctx, rd, nil
}

// Scrub runs a round for the schedule.Scrubber. After each segment, it yields to
// anything more pressing.
func (r *Runner) Scrub(ctx context.Context, entries []segment.Entry) (wait time.Duration, err error) {
	ctx, rd, err := r.begin(ctx, ledger.KindScrub, Request{})
	if err != nil {
		return 0, err
	}
	defer rd.End()
	if rd.ProbeStores(ctx) {
		if err := rd.InspectStores(ctx); err != nil {
			return 0, err
		}
	}
	for i, e := range entries {
		if r.Ledger.Stores().AnySilent() {
			return schedule.PollInterval / 4, nil // every segment would have to be read again later
		}
		if i > 0 && (rd.throttle.ShouldYield() || time.Since(rd.event.Event().Time) > schedule.PollInterval) {
			break
		}
		_, needed, err := r.Volume.Segment(e.ID)
		if err != nil {
			return 0, err
		}
		if needed {
			if err := rd.throttle.Do(ctx, func() error { return rd.repairer.Repair(ctx, e) }); err != nil {
				return 0, err
			}
			rd.event.CountTested(1)
		}
		r.Ledger.Update(func(s *ledger.Summary) { s.Scrub.Last = e.ID })
	}
	return 0, nil
}
