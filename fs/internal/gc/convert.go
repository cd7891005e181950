package gc

import (
	"context"
	"errors"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/usage"
)

// Exclusively runs a job during which no segment is given up or deleted.
func (c *Collector) Exclusively(ctx context.Context, job func(context.Context) error) error {
	return c.exclusively(ctx, func(ctx context.Context, _ *recall) error { return job(ctx) })
}

// exclusively takes the recall away, since a job can make garbage that only a full pass finds.
func (c *Collector) exclusively(ctx context.Context, job func(context.Context, *recall) error) error {
	return c.parts.Writer.RunJob(ctx, func(ctx context.Context) error {
		if err := c.mu.Lock(ctx); err != nil {
			return err
		}
		defer c.mu.Unlock()
		return job(ctx, c.recall.Swap(nil))
	})
}

// Convert moves about limit bytes out of segments that lack the current shape, and
// tells onMoved the size of each that it is done with. Once no data is left in any,
// it rewrites the metadata. It passes over the segments in lost, and adds to them.
// It deletes nothing, and reports whether there is more to do.
func (c *Collector) Convert(ctx context.Context, limit int64, lost map[segment.ID]bool, onMoved func(size int)) (more bool, err error) {
	err = c.Exclusively(ctx, func(ctx context.Context) error {
		setup := c.parts.Stores.Client.Setup()
		outOfShape := func(s segment.Info) bool { return s.Shape != setup.Current && !lost[s.ID] }
		return c.withMover(ctx, outOfShape, func(m *mover, due []*usage.Segment) error {
			m.everyStore = true
			m.onMoved = func(seg *usage.Segment) { onMoved(seg.Size) }
			m.onLost = func(seg *usage.Segment) { lost[seg.ID] = true }
			for _, batch := range inBatches(due, m.Stores.Client.Layout()) {
				if more = limit <= m.report.MovedBytes; more {
					return nil
				}
				changes, err := m.evacuate(ctx, batch)
				if err == nil && len(changes) > 0 {
					err = m.Writer.Committer.Append(ctx, m.asEdit(changes))
				}
				if err != nil {
					return err
				}
			}
			if more = m.reprieved > 0 || len(due) == m.Limit; more {
				return nil
			}
			return c.convertMetadata(ctx, setup.Current, lost, onMoved)
		})
	})
	return more, err
}

func (c *Collector) convertMetadata(ctx context.Context, shape int, lost map[segment.ID]bool, onMoved func(size int)) error {
	var due []segment.Entry
	err := c.parts.Local.Segments(func(e segment.Entry) error {
		if e.Shape != shape && !lost[e.ID] && e.Kind != segment.KindData {
			due = append(due, e)
		}
		return nil
	})
	checkpoint := false
	for _, e := range due {
		switch {
		case err != nil:
			continue
		case e.Kind == segment.KindMetadata:
			checkpoint = true
		default:
			if err = c.rewriteSnapshot(ctx, e.ID, nil); errors.Is(err, segment.ErrLost) {
				lost[e.ID], err = true, nil
			}
		}
		onMoved(e.Size)
	}
	if err != nil || !checkpoint {
		return err
	}
	return c.parts.Writer.Committer.Checkpoint(ctx, nil)
}

// dropOlderKeys ends a change of key, if a sweep has left nothing that an older key opens, hidden or not.
func (s *sweep) dropOlderKeys(ctx context.Context, d *deletion, heads *history.Survey) error {
	config := s.Stores.Config()
	if len(config.OlderKeys) == 0 || config.Changing() || heads.Unread != nil || !s.inventory.whole || s.inventory.olderKey {
		return nil
	}
	for id, l := range s.inventory.unneeded {
		if l.key != config.Current().Key && (d.held != nil || !d.segments[id].expired) {
			return nil
		}
	}
	for _, h := range heads.Heads {
		if h.Config < config.KeySince && (d.held != nil || !d.heads[h.Number].expired) {
			return nil
		}
	}
	if err := secureHead(ctx, s.Parts); err != nil {
		return err
	}
	if hidden, err := freeVersions(ctx, s.Parts, true, new(Versions)); hidden || err != nil {
		return err
	}
	// The lease is then sealed with the current key, whatever became of earlier renewals.
	if err := s.Writer.Lease.Renew(ctx); err != nil {
		return err
	}
	return s.Stores.DropOlderKeys(ctx)
}
