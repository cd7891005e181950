package schedule

import (
	"context"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/ctxsync"
)

// A Scrubber spreads a full read of every segment evenly over a period.
type Scrubber struct {
	Ledger  *ledger.Ledger
	Catalog catalog.Source
	Log     zerolog.Logger
	// Read reads the first of some segments or more, and records in the ledger
	// how far it came. It returns how long to wait before the next call.
	Read func(context.Context, []segment.Entry) (wait time.Duration, err error)
}

// Run returns when ctx ends. A period of zero only records that there is no scrub.
func (s *Scrubber) Run(ctx context.Context, period time.Duration) {
	s.Ledger.Update(func(summary *ledger.Summary) { summary.Scrub.Every = period })
	for period > 0 {
		began := time.Now()
		wait, err := s.step(ctx, cycleOf(period))
		if err != nil && ctx.Err() == nil {
			s.Log.Error().Err(err).Msg("a scrub failed")
			wait = PollInterval
		}
		if wait > 0 { // looking for work has its cost in a large volume
			wait = max(min(wait, PollInterval), PauseFactor*time.Since(began))
		}
		if ctxsync.Sleep(ctx, wait) != nil {
			return
		}
	}
}

// step reads the segments that are due, or returns how long it is until one is.
func (s *Scrubber) step(ctx context.Context, cycle time.Duration) (wait time.Duration, err error) {
	now, pass := time.Now(), s.Ledger.Summary().Scrub
	if pass.Began.IsZero() || pass.Began.After(now) { // the second means that the clock was set back
		pass.Began = now
		s.Ledger.Update(func(summary *ledger.Summary) { summary.Scrub.Began = now })
	}
	entries, err := catalog.Batch(s.Catalog, &pass.Last, maxBatch, nil)
	if err != nil {
		return 0, err
	}
	until := func(position float64) time.Duration {
		return pass.Began.Add(time.Duration(position * float64(cycle))).Sub(now)
	}
	if len(entries) == 0 {
		wait = until(1)
		if wait <= 0 {
			s.Ledger.Update(func(summary *ledger.Summary) {
				summary.Scrub = ledger.Scrub{Every: summary.Scrub.Every, Began: now, Finished: now}
			})
			s.Ledger.Save()
		}
		return wait, nil
	}
	if wait = until(ledger.ScrubPosition(entries[0].ID)); wait > 0 {
		return wait, nil
	}
	if notDue := slices.IndexFunc(entries, func(e segment.Entry) bool { return until(ledger.ScrubPosition(e.ID)) > 0 }); notDue >= 0 {
		entries = entries[:notDue]
	}
	return s.Read(ctx, entries)
}
