package schedule

import (
	"context"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/ctxsync"
)

// minPause keeps a stream of new heads from keeping the scheduler busy.
const minPause = 250 * time.Millisecond

// A Round does the work that the Scheduler finds to be due.
type Round interface {
	// ProbeStores reports whether a store that had a problem answers.
	ProbeStores(ctx context.Context) (recovered bool)
	// InspectStores checks the newest head, and lists the stores for all segments.
	InspectStores(ctx context.Context) error
	// InspectHead checks the newest head and the segments of its metadata, without a listing.
	InspectHead(ctx context.Context, metadata []segment.Entry)
	// TestAndRepair tests segments, and repairs those that fail.
	TestAndRepair(ctx context.Context, entries []segment.Entry) error
	// End records the round, and lets the next one run.
	End()
}

// A Scheduler starts a round whenever a segment or a store is due.
type Scheduler struct {
	Ledger  *ledger.Ledger
	Tracker *monitor.Tracker
	Gate    *Gate
	Catalog catalog.Source
	Every   time.Duration // the period within which each segment is tested
	Log     zerolog.Logger
	// Begin starts a round, whose requests must use the context that it returns.
	Begin func(context.Context) (context.Context, Round, error)
	// OnIdle is called when nothing is due. A verdict can still change by growing old.
	OnIdle func()
}

// Run returns when ctx ends.
func (s *Scheduler) Run(ctx context.Context) {
	plan := &planner{ledger: s.Ledger, tracker: s.Tracker, cycle: cycleOf(s.Every)}
	for {
		wait, planning, err := s.step(ctx, plan)
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			s.Log.Error().Err(err).Msg("a scheduled audit failed")
			wait = PollInterval
		}
		pause := min(max(minPause, PauseFactor*planning), PollInterval)
		if ctxsync.Sleep(ctx, pause) != nil {
			return
		}
		select {
		case <-time.After(min(wait, PollInterval) - pause):
		case <-s.Gate.wake:
		case <-ctx.Done():
			return
		}
	}
}

// step runs a round if one is due. It returns how long nothing else is due, and
// how long the planning took.
func (s *Scheduler) step(ctx context.Context, plan *planner) (wait, planning time.Duration, err error) {
	s.Gate.urgent.Store(false)
	now, revision := time.Now(), s.Ledger.Revision()
	work, err := plan.dueSegments(s.Catalog, now)
	if err != nil {
		return 0, 0, err
	}
	untilListing, untilProbe := plan.dueStores(now)
	wait = min(work.next, untilListing, untilProbe)
	if len(work.due) == 0 && wait > 0 {
		s.OnIdle()
		return wait, time.Since(now), nil
	}
	planning = time.Since(now)
	if err := s.Gate.waitForIdle(ctx); err != nil {
		return 0, 0, err
	}

	ctx, round, err := s.Begin(ctx)
	if err != nil {
		return 0, 0, err
	}
	defer round.End()
	list := false
	if min(untilListing, untilProbe) <= 0 {
		list = round.ProbeStores(ctx) || untilListing <= 0 || slices.ContainsFunc(s.Tracker.Refresh(), answersWithFaults)
		defer plan.countStoreCheck()
	}
	if list {
		err = round.InspectStores(ctx)
	} else if len(work.due) > 0 && !s.Ledger.Stores().AllSilent() {
		round.InspectHead(ctx, work.metadata)
	}
	// A large catalog is not read again for the sake of a few seconds.
	if err == nil && (list || s.Ledger.Revision() != revision || time.Since(now) >= PauseFactor*planning) {
		work, err = plan.dueSegments(s.Catalog, time.Now())
	}
	if err != nil {
		return 0, 0, err
	}
	s.Gate.hurry.Store(work.hurry)
	defer s.Gate.hurry.Store(false)
	return 0, planning, round.TestAndRepair(ctx, work.due)
}

func answersWithFaults(store ledger.Store) bool { return len(store.Faults) > 0 && !store.Silent }
