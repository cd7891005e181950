package gc

import (
	"context"
	"errors"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/upload"
	"github.com/porfs/porfs/fs/internal/usage"
)

// flushAndFreeze returns a head with a state in which only a new link can bring dead data
// back. That is not so while a snapshot is half made, so other commits must wait.
func flushAndFreeze(ctx context.Context, parts *Parts) (journal.Head, meta.Snapshot, error) {
	pause, err := parts.Writer.Committer.Pause(ctx)
	if err != nil {
		return journal.Head{}, nil, err
	}
	defer pause.Resume()
	if err := pause.Flush(ctx); err != nil {
		return journal.Head{}, nil, err
	}
	head, state := parts.Local.Freeze()
	return head, state, nil
}

// A mover takes live data out of segments, so that a head can do without them. It deletes none of them.
type mover struct {
	*Parts
	survey          *usage.Survey
	report          *Report
	onMoved, onLost func(*usage.Segment) // may be nil
	// optional says that the segments are sound, and not to be traded for ones that a full store lacks.
	optional bool
	// everyStore says that they are not to be traded for ones that lack any store.
	everyStore bool
	// reprieved counts the segments that have stayed after all, because new data shares theirs.
	reprieved int
	evacuated map[segment.ID]*usage.Segment // those of the latest changes
}

// evacuate copies the live data of some segments, and returns the changes that
// do without them. There are none if none of them can be read.
func (m *mover) evacuate(ctx context.Context, segments []*usage.Segment) (changes []meta.Change, err error) {
	err = m.upload(ctx, func(ctx context.Context, uploads *upload.Uploader) error {
		if changes, err = m.copyLive(ctx, segments, uploads.Taker(ctx)); err != nil {
			return err
		}
		added, err := uploads.Drain(ctx)
		changes = append(changes, added...) // last, since a run that has moved keeps its key
		return err
	})
	return changes, err
}

// upload gives fn an uploader.
func (m *mover) upload(ctx context.Context, fn func(context.Context, *upload.Uploader) error) error {
	uploads := m.Writer.NewMover()
	defer uploads.Close()
	uploads.NeedsRoomEverywhere, uploads.NeedsEveryStore = m.optional || m.everyStore, m.everyStore
	return uploads.AttemptOnce(ctx, func(ctx context.Context) error { return fn(ctx, uploads) })
}

// copyLive returns the changes that take the segments which it could read out of the tables.
func (m *mover) copyLive(ctx context.Context, segments []*usage.Segment, take space.Taker) (changes []meta.Change, err error) {
	removals, err := m.survey.Removals(segments)
	if err != nil {
		return nil, err
	}
	m.evacuated = map[segment.ID]*usage.Segment{}
	for _, seg := range segments {
		err := m.copyRuns(ctx, seg, removals[seg.ID].Keep, take)
		if errors.Is(err, segment.ErrLost) {
			m.report.Unreadable++ // it stays, for audits to name and reads to salvage
			if m.onLost != nil {
				m.onLost(seg)
			}
			continue
		} else if err != nil {
			return nil, err
		}
		changes = append(changes, removals[seg.ID].Changes...)
		m.evacuated[seg.ID] = seg
		m.report.countRetired(seg)
		if m.onMoved != nil {
			m.onMoved(seg)
		}
	}
	return changes, nil
}

func (m *mover) copyRuns(ctx context.Context, seg *usage.Segment, runs []space.Run, take space.Taker) error {
	if seg.IsInline() {
		return m.survey.TakeInline(runs, take)
	}
	source, err := space.Fetch(ctx, m.Stores.Client, seg.Info, runs)
	if err != nil {
		return err
	}
	defer source.Close()
	return source.Each(take)
}
