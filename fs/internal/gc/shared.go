package gc

import (
	"context"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/dedup"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
)

// While data is being moved, new data can be linked to what the survey found dead. So
// the head that gives that up looks again. From then on it is in no run, and gets no link.

// maxPruned bounds the rows that one checkpoint drops, and so the memory for that.
const maxPruned = 1 << 19

// asEdit returns an edit that makes some changes, as far as the links that have been made
// since the survey allow. It returns nil if there are no changes.
func (m *mover) asEdit(changes []meta.Change) commit.Edit {
	if len(changes) == 0 {
		return nil
	}
	return func(_ context.Context, state meta.Reader, _ uint64) ([]meta.Change, error) {
		undone, err := m.keepLinked(state, changes)
		return append(changes, undone...), err
	}
}

// keepLinked returns the changes that put back the runs and segments which new links lead to.
func (m *mover) keepLinked(state meta.Reader, changes []meta.Change) (undone []meta.Change, err error) {
	since, err := m.survey.Placed()
	if err != nil {
		return nil, err
	}
	var targets space.Set
	err = space.Links(state, space.Range{Start: since, End: space.Everything.End}, func(l space.Link) error {
		targets.Add(l.Targets())
		return nil
	})
	if err != nil || targets.Span().Len() == 0 {
		return nil, err
	}
	after, segments := meta.NewPatch(state, changes...), map[segment.ID]bool{}
	for target := range targets.Within(space.Everything) {
		left, err := space.InRuns(after, target)
		for _, gone := range left.Without(target) {
			if err == nil {
				err = space.Runs(state, gone, func(run space.Run) error {
					undone, segments[run.Segment] = append(undone, run.Slice(gone).Change()), true
					return nil
				})
			}
		}
		if err != nil {
			return nil, err
		}
	}
	for id := range segments {
		entry, err := state.Get(space.CatalogKey(id))
		if err != nil {
			return nil, err
		}
		undone = append(undone, meta.Change{Key: space.CatalogKey(id), Value: entry})
		if m.reprieved++; m.evacuated[id] != nil {
			m.report.countReprieved(m.evacuated[id])
		}
	}
	return undone, nil
}

// pruning adds to an edit, which may be nil, the deletion of dead links and of the rows of the
// index that lead nowhere. Neither does harm, so they wait for a checkpoint, which reads all rows anyway.
func (m *mover) pruning(edit commit.Edit) commit.Edit {
	return func(ctx context.Context, state meta.Reader, sequence uint64) (changes []meta.Change, err error) {
		if edit != nil {
			if changes, err = edit(ctx, state, sequence); err != nil {
				return nil, err
			}
		}
		limit := len(changes) + maxPruned
		prune := func(key string) error {
			if len(changes) == limit {
				return meta.Stop
			}
			changes = append(changes, meta.Change{Key: key})
			return nil
		}
		if err := m.survey.DeadLinks(func(l space.Link) error { return prune(l.Key()) }); err != nil {
			return nil, err
		}
		err = dedup.StaleRows(meta.NewPatch(state, changes...), prune)
		return changes, err
	}
}
