package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/usage"
	"github.com/porfs/porfs/internal/least"
)

// A clearing is a pass for a full store. A usual pass uploads what is pending,
// moves all data, and only then deletes. A clearing keeps all other commits
// waiting, takes the pending data out of the stores, and deletes the dead
// segments first. It then moves data in steps, each in the room that the earlier
// ones have made. Every step ends with a usual sweep.
type clearing struct {
	*Parts
	opts   Options
	pause  commit.Pause
	report *Report
}

// makeRoom clears the stores, and uploads what is pending. It adds to a report.
func makeRoom(ctx context.Context, parts *Parts, opts Options, report *Report) error {
	c := &clearing{Parts: parts, opts: opts, report: report}
	if err := c.run(ctx); err != nil {
		return err
	}
	before := parts.Local.Head().Number
	switch err := parts.Writer.Committer.Flush(ctx, nil); {
	case errors.Is(err, backend.ErrFull):
		report.Full = cmp.Or(report.Full, err)
		return nil
	case err != nil || parts.Local.Head().Number == before:
		return err
	}
	return c.run(ctx) // for what the pending changes have replaced
}

func (c *clearing) run(ctx context.Context) (err error) {
	if _, err := requireNoFork(ctx, c.Parts); err != nil {
		return err
	}
	if c.pause, err = c.Writer.Committer.Pause(ctx); err != nil {
		return err
	}
	defer c.pause.Resume()
	if err := c.pause.WithdrawUploads(ctx); err != nil {
		return err
	}
	// Other programs may take the reserve's room, so it is kept for a user who asks.
	if !c.opts.Background {
		if err := c.Stores.ReleaseReserve(ctx); err != nil {
			return err
		}
		defer c.Stores.RefillReserve(ctx, c.Local.Spool.End())
	}
	err = c.dropAndMove(ctx)
	if errors.Is(err, backend.ErrFull) {
		// What is garbage already can go without a journal entry, and may make room for one.
		if err = c.sweep(ctx); err == nil {
			err = c.dropAndMove(ctx)
		}
	}
	return remote.ExplainNoRoom(err)
}

func (c *clearing) dropAndMove(ctx context.Context) error {
	if err := c.pause.FlushMetadata(ctx); err != nil {
		return err
	}
	var deleted int
	head, changes, err := draftAhead(ctx, c.Parts, c.pause, func(head *published) (err error) {
		// A head is otherwise a state that once was, so to delete files ahead takes a user who asks.
		if err = head.deleteSnapshots(); err == nil && !c.opts.Background {
			deleted, err = head.deleteFiles(c.Now())
		}
		return err
	})
	if err != nil {
		return err
	}
	defer head.Close()
	c.report.Unreadable, c.report.Full = 0, nil // they are met again
	survey, dead, wasteful, err := c.survey(head)
	if err != nil {
		return err
	}
	if err := c.retire(ctx, survey, dead, changes); err != nil {
		return err
	}
	c.report.LiveBytes = survey.LiveBytes
	c.report.DeletedAhead += deleted
	if err := c.sweep(ctx); err != nil {
		return err
	}
	return c.moveInSteps(ctx, survey, wasteful)
}

// survey also returns the segments that hold no live data, and those whose live
// data is worth moving, the cheapest first.
func (c *clearing) survey(head *published) (survey *usage.Survey, dead, wasteful []*usage.Segment, err error) {
	cheapest := least.List[usage.Segment]{N: c.Limit, Compare: func(a, b usage.Segment) int {
		return cmp.Or(cmp.Compare(a.Live, b.Live), a.ID.Compare(b.ID))
	}}
	consider := func(seg usage.Segment) {
		if seg.Size-seg.Live > seg.Size/10 {
			cheapest.Add(seg)
		}
	}
	if survey, err = usage.Take(head, c.Stores.Client.Shapes(), consider, head.pending); err != nil {
		return nil, nil, nil, err
	}
	consider(survey.Inline)
	for _, seg := range cheapest.Sorted() {
		if seg.Live == 0 {
			dead = append(dead, &seg)
		} else {
			wasteful = append(wasteful, &seg)
		}
	}
	return survey, dead, wasteful, nil
}

// moveInSteps stops at the first step that does not fit, and reports that. Each
// sweep lists the stores, so the steps grow with the room that is known to be free.
func (c *clearing) moveInSteps(ctx context.Context, survey *usage.Survey, segments []*usage.Segment) error {
	if c.opts.Grace > 0 { // moving would only take more room
		return nil
	}
	for room := 0; len(segments) > 0 && c.report.Held == nil; {
		n, live := 1, segments[0].Live
		for ; n < min(len(segments), batchSegments) && live+segments[n].Live <= room; n++ {
			live += segments[n].Live
		}
		if err := c.retire(ctx, survey, segments[:n], nil); errors.Is(err, backend.ErrFull) {
			c.report.Full = fmt.Errorf("%s of live data must be moved before the deleted data beside it can be freed: %w", humanize.IBytes(uint64(live)), err)
			return nil
		} else if err != nil {
			return err
		}
		if err := c.sweep(ctx); err != nil {
			return err
		}
		for _, seg := range segments[:n] {
			room += seg.Size - seg.Live
		}
		segments = segments[n:]
	}
	return nil
}

// retire makes a head that does without some segments, and holds some more changes.
func (c *clearing) retire(ctx context.Context, survey *usage.Survey, segments []*usage.Segment, changes []meta.Change) error {
	report := *c.report
	m := mover{Parts: c.Parts, survey: survey, report: &report, optional: true}
	moved, err := m.evacuate(ctx, segments)
	if err == nil {
		err = c.pause.Amend(ctx, append(changes, moved...))
	}
	if err == nil {
		*c.report = report
	}
	return err
}

func (c *clearing) sweep(ctx context.Context) error {
	_, err := sweepAll(ctx, sweep{Parts: c.Parts, grace: c.opts.Grace, clearing: &c.pause}, c.report)
	return err
}

// fillIn writes the pieces of a segment that a full store has refused. Audits
// would, but they begin with the data, which has no room until garbage is deleted.
func fillIn(ctx context.Context, client *segment.Client, info segment.Info) error {
	scan, err := client.Scan(ctx, info)
	if err != nil {
		return err
	}
	defer scan.Close()
	_, err = scan.Repair(ctx)
	return err
}
