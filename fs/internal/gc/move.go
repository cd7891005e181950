package gc

import (
	"context"
	"errors"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/usage"
)

// flushAndFreeze returns a head with a state in which all that is dead stays
// dead. That is not so while a snapshot is half made, so other commits must wait.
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

// A mover takes live data out of segments, so that a head can do without them. It deletes nothing.
type mover struct {
	*Parts
	survey  *usage.Survey
	report  *Report
	onMoved func() // may be nil
}

// evacuate copies the live data of some segments, and returns the edit that does
// without them. That is nil if none of them can be read.
func (m *mover) evacuate(ctx context.Context, segments []*usage.Segment) (commit.Edit, error) {
	removals, err := m.survey.Removals(segments)
	if err != nil {
		return nil, err
	}
	uploads := m.Writer.NewMover()
	defer uploads.Close()
	var changes []meta.Change
	for _, seg := range segments {
		source, err := space.Fetch(ctx, m.Stores.Client, seg.Info, removals[seg.ID].Keep)
		if errors.Is(err, segment.ErrLost) {
			m.report.Unreadable++ // it stays, for audits to name and reads to salvage
			continue
		} else if err != nil {
			return nil, err
		}
		err = source.Each(uploads.Taker(ctx))
		source.Close()
		if err != nil {
			return nil, err
		}
		changes = append(changes, removals[seg.ID].Changes...)
		m.report.countRetired(seg)
		if seg.Live > 0 && m.onMoved != nil {
			m.onMoved()
		}
	}
	added, err := uploads.Drain(ctx)
	if err != nil || len(changes) == 0 {
		return nil, err
	}
	return moveEdit(changes, added), nil
}

// moveEdit puts the additions last, since a run that has moved keeps its key.
func moveEdit(removed, added []meta.Change) commit.Edit {
	return func(context.Context, meta.Reader, uint64) ([]meta.Change, error) {
		return append(removed, added...), nil
	}
}
