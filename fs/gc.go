package fs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/usage"
)

// DefaultGrace is how long readers are usually given to move on to a new head.
const DefaultGrace = time.Hour

const (
	// Each head of a pass gives up at most batchSegments, and writes at most batchFill.
	batchSegments = 4096
	batchFill     = 4

	// The entries of the journal at which a pass replaces it by a checkpoint.
	thoroughJournal   = 4
	backgroundJournal = 100
)

// GCOptions say how to collect garbage.
type GCOptions struct {
	// Grace is how long an object stays after it was first found unneeded.
	Grace  time.Duration
	DryRun bool
	// Progress, if set, is told the bytes that have been moved, and are to be.
	Progress func(done, total int64)

	background bool // move only what clearly pays
}

// A GCReport says what a pass did or, in a dry run, would do.
type GCReport struct {
	DryRun    bool  `json:"dry_run"`
	LiveBytes int64 `json:"live_bytes"` // of data, after compression and before parity

	Dropped    int   `json:"segments_dropped"`   // nothing needed them
	Rewritten  int   `json:"segments_rewritten"` // mostly dead, or small
	Unreadable int   `json:"segments_unreadable"`
	MovedBytes int64 `json:"moved_bytes"`

	DeletedObjects int   `json:"deleted_objects"`
	FreedBytes     int64 `json:"freed_bytes"`
	WaitingObjects int   `json:"waiting_objects"` // for their grace period to end
	WaitingBytes   int64 `json:"waiting_bytes"`
	// Held says why nothing was deleted although its grace period had ended.
	Held string `json:"held,omitempty"`
}

// GC gives up the segments that are not worth keeping, and deletes the objects
// that no head has needed for the grace period. Only a dry run can do without
// the mode Write.
func (v *Volume) GC(ctx context.Context, opts GCOptions) (GCReport, error) {
	c := &collection{v: v, opts: opts, report: GCReport{DryRun: opts.DryRun}}
	var err error
	if opts.DryRun {
		err = c.foresee(ctx)
	} else {
		err = v.collecting(ctx, c.run)
	}
	if err != nil {
		return c.report, fmt.Errorf("collecting garbage: %w", err)
	}
	return c.report, nil
}

// collecting runs a job that gives up segments, one such job at a time.
func (v *Volume) collecting(ctx context.Context, job func(context.Context) error) error {
	return v.once(ctx, func(ctx context.Context, w *writer) error {
		if err := w.gcTurn.take(ctx); err != nil {
			return err
		}
		defer w.gcTurn.give()
		return job(ctx)
	})
}

// KeepTidy collects garbage now and then, until ctx ends. It spends at most a
// twentieth of the time on that, and none while nothing changes.
func (v *Volume) KeepTidy(ctx context.Context, grace time.Duration) {
	interval := min(max(grace/2, 5*time.Second), 15*time.Minute)
	var tidyAt anchor.Number
	for pause := interval; v.writer != nil && sleep(ctx, pause) == nil && v.writer.deposed() == nil; {
		began, head := time.Now(), v.current().Number
		if head == tidyAt {
			continue
		}
		report, err := v.GC(ctx, GCOptions{Grace: grace, background: true})
		switch {
		case err != nil && ctx.Err() == nil:
			v.opts.Log.Warn().Err(err).Msg("garbage is left for the next pass")
		case err == nil && report.WaitingObjects == 0:
			tidyAt = head
		}
		if report.Held != "" {
			v.opts.Log.Warn().Str("reason", report.Held).Msg("garbage is kept")
		}
		if report.FreedBytes > 0 {
			v.opts.Log.Info().Int64("freed_bytes", report.FreedBytes).Int64("moved_bytes", report.MovedBytes).Msg("collected garbage")
		}
		pause = max(interval, 20*time.Since(began))
	}
}

// Rewrite moves what is still needed of a damaged segment into a new one, and
// drops it. That works for metadata, which the machine also holds, and for data
// and snapshots if nothing needs the lost blocks.
func (v *Volume) Rewrite(ctx context.Context, id segment.ID) error {
	return v.collecting(ctx, func(ctx context.Context) error {
		e, needed, err := v.Segment(id)
		switch {
		case err != nil || !needed:
			return err
		case e.Kind == segment.KindMetadata:
			return v.writer.writeCheckpoint(ctx)
		case e.Kind == segment.KindSnapshot:
			return v.rewriteSnapshot(ctx, id, nil)
		}
		c := &collection{v: v}
		err = c.withSurvey(ctx, func(s *usage.Survey) error { return c.giveUp(ctx, s, []*usage.Segment{s.Segments[id]}) })
		if err == nil && c.report.Unreadable > 0 {
			err = fmt.Errorf("segment %v holds data that is still needed: %w", id, segment.ErrLost)
		}
		return err
	})
}

func (w *writer) writeCheckpoint(ctx context.Context) error {
	if err := w.turn.take(ctx); err != nil {
		return err
	}
	defer w.turn.give()
	w.checkpoint = true
	return w.flushInTurn(ctx, nil)
}

// A collection is one pass.
type collection struct {
	v      *Volume
	opts   GCOptions
	report GCReport
	toMove int64
}

func (c *collection) run(ctx context.Context) error {
	// Moving data while a store is away would trade whole segments for degraded ones.
	if _, err := c.v.requireOneLine(ctx); err != nil {
		return err
	}
	if err := c.v.secureHead(ctx); err != nil {
		return err
	}
	err := c.withSurvey(ctx, func(s *usage.Survey) error {
		for chosen := c.choose(s); len(chosen) > 0; {
			n := c.batchLen(chosen)
			if err := c.giveUp(ctx, s, chosen[:n]); err != nil {
				return err
			}
			chosen = chosen[n:]
		}
		return nil
	})
	if err == nil && c.wantsCheckpoint(c.v.current()) {
		err = c.v.writer.writeCheckpoint(ctx)
	}
	if err != nil {
		return err
	}
	return c.sweep(ctx)
}

// withSurvey takes its state in the writer's turn, where no snapshot is half made.
func (c *collection) withSurvey(ctx context.Context, fn func(*usage.Survey) error) error {
	w := c.v.writer
	if err := w.turn.take(ctx); err != nil {
		return err
	}
	err := w.flushInTurn(ctx, nil)
	state := c.v.db.Snapshot()
	defer state.Close()
	if w.turn.give(); err != nil {
		return err
	}
	survey, err := usage.Take(state, c.v.client.Layout())
	if err != nil {
		return err
	}
	return fn(survey)
}

func (c *collection) choose(s *usage.Survey) []*usage.Segment {
	for _, seg := range s.Segments {
		c.report.LiveBytes += int64(seg.Live)
	}
	chosen := s.Choose(!c.opts.background)
	for _, seg := range chosen {
		c.toMove += int64(seg.Live)
	}
	return chosen
}

// batchLen leaves a little room, lest a batch spill into one more, tiny segment.
func (c *collection) batchLen(chosen []*usage.Segment) (n int) {
	room := batchFill * c.v.client.Layout().Capacity() / 100 * 98
	for ; n < min(len(chosen), batchSegments) && chosen[n].Live <= room; n++ {
		room -= chosen[n].Live
	}
	return max(n, 1)
}

func (c *collection) count(seg *usage.Segment) {
	if seg.Live == 0 {
		c.report.Dropped++
		return
	}
	c.report.Rewritten++
	if c.report.MovedBytes += int64(seg.Live); c.opts.Progress != nil {
		c.opts.Progress(c.report.MovedBytes, c.toMove)
	}
}

// giveUp moves what is needed out of some segments, and makes a head without them.
func (c *collection) giveUp(ctx context.Context, s *usage.Survey, segments []*usage.Segment) error {
	v := c.v
	removals, err := s.Removals(segments)
	if err != nil {
		return err
	}
	uploads := v.writer.newMover()
	defer uploads.close()
	var changes []meta.Change
	for _, seg := range segments {
		source, err := space.Fetch(ctx, v.client, seg.Info, removals[seg.ID].Keep)
		if errors.Is(err, segment.ErrLost) {
			c.report.Unreadable++ // it stays, for audits to name and reads to salvage
			continue
		} else if err != nil {
			return err
		}
		err = source.Each(uploads.Taker(ctx))
		if source.Close(); err != nil {
			return err
		}
		changes = append(changes, removals[seg.ID].Changes...)
		c.count(seg)
	}
	added, err := uploads.drain(ctx)
	if err != nil || len(changes) == 0 {
		return err
	}
	// A run that has moved keeps its key, so the additions come last.
	return v.writer.flush(ctx, func(context.Context, meta.Reader) ([]meta.Change, error) {
		return append(changes, added...), nil
	})
}

func (c *collection) wantsCheckpoint(head journal.Head) bool {
	const worthwhile = 1 << 20
	var size int64
	for _, entry := range head.Journal {
		size += entry.Size
	}
	if c.opts.background {
		return len(head.Journal) >= backgroundJournal || len(head.Journal) > 1 && size > max(head.Checkpoint.Size, worthwhile)
	}
	return len(head.Journal) >= thoroughJournal || size > head.Checkpoint.Size/2 && len(head.Streams()) > 1
}

// foresee fills in the report of a dry run.
func (c *collection) foresee(ctx context.Context) error {
	v := c.v
	head, state := v.freeze()
	defer state.Close()
	survey, err := usage.Take(state, v.client.Layout())
	if err != nil {
		return err
	}
	s := newSweep(c)
	heads, err := v.requireOneLine(ctx)
	if err == nil {
		err = s.listPieces(ctx)
	}
	if err == nil {
		s.needed, err = v.neededSegments()
	}
	if err == nil {
		err = s.checkListed()
	}
	if err != nil {
		return err
	}
	for _, seg := range c.choose(survey) {
		c.count(seg)
		delete(s.needed, seg.ID)
	}
	if c.wantsCheckpoint(head) {
		for _, e := range head.Segments(v.client.Layout()) {
			delete(s.needed, e.ID)
		}
	}
	_, err = s.judge(ctx, heads, head.Number)
	return err
}
