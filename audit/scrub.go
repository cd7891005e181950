package audit

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/ctxsync"
)

// DefaultScrubEvery suits stores that do not charge for reads.
const DefaultScrubEvery = 30 * 24 * time.Hour

const kindScrub = "scrub"

// A ScrubStatus says how far the reading of every record has come.
type ScrubStatus struct {
	EverySeconds float64   `json:"every_seconds"` // zero if the latest mount did not scrub
	Began        time.Time `json:"began,omitzero"`
	// Done is about the share of the segments that this pass has read.
	Done     float64   `json:"done"`
	Finished time.Time `json:"finished,omitzero"` // the latest pass that did
}

// A scrubRecord is a pass through the segments in order of id. Ids are random,
// so an id's place among all possible ones serves as its time within the pass,
// and one id is all there is to remember.
type scrubRecord struct {
	Every    time.Duration `json:"every,omitempty"`
	Began    time.Time     `json:"began,omitzero"`
	Last     segment.ID    `json:"last,omitzero"` // that has been read
	Finished time.Time     `json:"finished,omitzero"`
}

func position(id segment.ID) float64 { return float64(binary.BigEndian.Uint32(id[:])) / (1 << 32) }

func (s scrubRecord) status() *ScrubStatus {
	if s.Began.IsZero() {
		return nil
	}
	return &ScrubStatus{s.Every.Seconds(), s.Began, position(s.Last), s.Finished}
}

// Scrub reads every record once in each period, until ctx ends. It checks that
// the parity matches the data, and repairs what it finds. It goes on where an
// earlier call stopped, in any process. A period of zero only records that
// there is no scrub.
func (a *Auditor) Scrub(ctx context.Context, every time.Duration) {
	a.ledger.update(func(s *summary) { s.Scrub.Every = every })
	for every > 0 {
		began := time.Now()
		wait, err := a.scrubStep(ctx, every-every/10) // which leaves room for delays
		if err != nil && ctx.Err() == nil {
			a.opts.Log.Error().Err(err).Msg("a scrub failed")
			wait = lookEvery
		}
		if wait > 0 { // looking for work has its cost in a large volume
			wait = max(min(wait, lookEvery), restFactor*time.Since(began))
		}
		if ctxsync.Sleep(ctx, wait) != nil {
			return
		}
	}
}

// scrubStep reads the segments whose time has come, or returns how long it is until one's has.
func (a *Auditor) scrubStep(ctx context.Context, cycle time.Duration) (wait time.Duration, err error) {
	now, pass := time.Now(), a.ledger.read().Scrub
	if pass.Began.IsZero() || pass.Began.After(now) { // or the clock was set back
		pass.Began = now
		a.ledger.update(func(s *summary) { s.Scrub.Began = now })
	}
	entries, err := catalog(a.opts.Volume)
	if err != nil {
		return 0, err
	}
	next, found := find(entries, pass.Last)
	if found {
		next++
	}
	until := func(share float64) time.Duration {
		return pass.Began.Add(time.Duration(share * float64(cycle))).Sub(now)
	}
	if entries = entries[next:]; len(entries) == 0 {
		if wait = until(1); wait <= 0 {
			a.ledger.update(func(s *summary) { s.Scrub = scrubRecord{Every: s.Scrub.Every, Began: now, Finished: now} })
			a.save()
		}
		return wait, nil
	}
	if wait = until(position(entries[0].ID)); wait > 0 {
		return wait, nil
	}
	if late := slices.IndexFunc(entries, func(e segment.Entry) bool { return until(position(e.ID)) > 0 }); late >= 0 {
		entries = entries[:late]
	}
	return a.scrubRound(ctx, entries)
}

// scrubRound makes way for anything more pressing after each segment.
func (a *Auditor) scrubRound(ctx context.Context, entries []segment.Entry) (wait time.Duration, err error) {
	ctx, r, err := a.begin(ctx, kindScrub, Request{})
	if err != nil {
		return 0, err
	}
	defer r.end()
	if r.greet(ctx) {
		all, err := catalog(a.opts.Volume)
		if err != nil {
			return 0, err
		}
		r.inspect(ctx, all)
	}
	for i, e := range entries {
		if r.anySilent() {
			return lookEvery / 4, nil // every segment would only be owed another read
		} else if i > 0 && (r.cutShort() || time.Since(r.event.Time) > lookEvery) {
			break
		}
		if _, needed, err := a.opts.Volume.Segment(e.ID); err != nil {
			return 0, err
		} else if needed {
			if err := r.giveWay(ctx, func() error { return r.mend(ctx, e) }); err != nil {
				return 0, err
			}
			r.record(func(event *Event) { event.Tested++ })
		}
		a.ledger.update(func(s *summary) { s.Scrub.Last = e.ID })
	}
	return 0, nil
}
