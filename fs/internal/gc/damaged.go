package gc

import (
	"cmp"
	"context"
	"fmt"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot/copied"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/upload"
	"github.com/porfs/porfs/fs/internal/usage"
	"github.com/porfs/porfs/internal/least"
)

// Rewrite moves what is still needed of a damaged segment into a new one, and retires it.
func (c *Collector) Rewrite(ctx context.Context, id segment.ID) error {
	return c.Exclusively(ctx, func(ctx context.Context) error {
		e, needed, err := c.parts.Local.Segment(id)
		switch {
		case err != nil || !needed:
			return err
		case e.Kind == segment.KindMetadata:
			return c.parts.Writer.Committer.Checkpoint(ctx, nil)
		case e.Kind == segment.KindSnapshot:
			return c.rewriteSnapshot(ctx, id, nil)
		}
		return c.withMover(ctx, hasID(id), func(m *mover, damaged []*usage.Segment) error {
			changes, err := m.evacuate(ctx, damaged)
			if err != nil {
				return err
			} else if m.report.Unreadable > 0 {
				return fmt.Errorf("segment %v holds data that is still needed: %w", id, segment.ErrLost)
			}
			if err := m.Writer.Committer.Flush(ctx, m.asEdit(changes)); err != nil || m.reprieved == 0 {
				return err
			}
			return fmt.Errorf("new data has come to share segment %v, which stays until the next attempt", id)
		})
	})
}

// Rescue moves what other copies have of a segment's lost ranges into a new segment.
func (c *Collector) Rescue(ctx context.Context, info segment.Info, lost []segment.Range) error {
	return c.Exclusively(ctx, func(ctx context.Context) error {
		state := c.parts.Local.DB.Snapshot()
		record, isTree, err := copied.In(state, info.ID)
		_, converted, keptErr := kept.Find(state, record.Name)
		state.Close()
		switch {
		case err != nil || keptErr != nil:
			return cmp.Or(err, keptErr)
		case !isTree:
			return c.withMover(ctx, hasID(info.ID), func(m *mover, damaged []*usage.Segment) error {
				if len(damaged) == 0 {
					return nil
				}
				return m.rescue(ctx, info, damaged[0], lost)
			})
		case converted: // an upgrade was interrupted before it dropped the copy
			return c.parts.Writer.Committer.Flush(ctx, copied.Deletion(record.Name))
		}
		older, found, err := c.parts.Finder.OlderTree(ctx, record)
		if err != nil {
			return fmt.Errorf("looking for other copies: %w", err)
		} else if !found {
			return nil
		}
		return c.rewriteSnapshot(ctx, info.ID, &older)
	})
}

func hasID(id segment.ID) func(segment.Info) bool {
	return func(s segment.Info) bool { return s.ID == id }
}

// withMover gives fn the wanted segments of data, up to the limit, in the order in which they were written.
func (c *Collector) withMover(ctx context.Context, wanted func(segment.Info) bool, fn func(*mover, []*usage.Segment) error) error {
	_, state, err := flushAndFreeze(ctx, &c.parts)
	if err != nil {
		return err
	}
	defer state.Close()
	first := least.List[usage.Segment]{N: c.parts.Limit, Compare: usage.OrderWritten}
	survey, err := usage.Take(state, c.parts.Stores.Client.Shapes(), func(seg usage.Segment) {
		if wanted(seg.Info) {
			first.Add(seg)
		}
	})
	if err != nil {
		return err
	}
	var segments []*usage.Segment
	for _, seg := range first.Sorted() {
		segments = append(segments, &seg)
	}
	return fn(&mover{Parts: &c.parts, survey: survey, report: new(Report)}, segments)
}

// rewriteSnapshot uploads again the list of files that lies in a segment, unless
// its snapshot has been deleted meanwhile. It reads another copy if it is given one.
func (c *Collector) rewriteSnapshot(ctx context.Context, id segment.ID, from *journal.Stream) error {
	p := &c.parts
	return p.Writer.Committer.Flush(ctx, func(ctx context.Context, state meta.Reader, _ uint64) ([]meta.Change, error) {
		record, ok, err := copied.In(state, id)
		if !ok {
			return nil, err
		}
		return record.Rewrite(ctx, p.Stores.Client, *cmp.Or(from, &record.Tree), p.Now(), p.Local.Head().Number[1])
	})
}

// rescue leaves the runs that it finds no copy of in the lost segment.
func (m *mover) rescue(ctx context.Context, info segment.Info, seg *usage.Segment, lost []segment.Range) error {
	all, hit, err := m.survey.Hit(seg, lost)
	if err != nil || len(hit) == 0 {
		return err
	}
	var got *space.Set
	var added []meta.Change
	err = m.upload(ctx, func(ctx context.Context, uploads *upload.Uploader) (err error) {
		if got, err = m.Finder.Gather(ctx, info, hit, uploads.Taker(ctx)); err != nil {
			return fmt.Errorf("looking for other copies: %w", err)
		}
		added, err = uploads.Drain(ctx)
		return err
	})
	if err != nil || len(added) == 0 {
		return err
	}
	var removed []meta.Change
	for _, run := range all {
		if got.Overlaps(run.Range) {
			removed = append(removed, meta.Change{Key: run.Key()})
			for _, rest := range got.Without(run.Range) {
				removed = append(removed, run.Slice(rest).Change())
			}
		}
	}
	return m.Writer.Committer.Flush(ctx, m.asEdit(append(removed, added...)))
}
