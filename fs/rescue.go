package fs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/usage"
)

// olderMemory is how long what the earlier heads said is taken to hold.
const olderMemory = 10 * time.Second

// olderCopies remembers where data was before garbage collection moved it.
type olderCopies struct {
	turn turn // guards what follows

	until    time.Time
	segments []*olderSegment
}

// An olderSegment has runs that the tables no longer have. The stores may still hold it.
type olderSegment struct {
	info segment.Info
	runs []space.Run
}

// readPast passes on the changes that can still be read of a head, and of those
// that it is sure to build on. Along them no address has had two contents,
// which is not so on a branch.
func (v *Volume) readPast(ctx context.Context, current journal.Head, note func(meta.Change) error) error {
	survey, err := v.heads.Survey(ctx)
	if err != nil {
		return err
	}
	streams := current.Streams()
	for _, found := range survey.Lineage(current, nil).Unbroken() {
		if head, err := v.heads.Load(ctx, found); err == nil { // it may just have been collected
			streams = append(streams, head.Streams()...)
		}
	}
	read := map[segment.ID]bool{}
	for _, stream := range streams {
		if len(stream.Segments) == 0 || read[stream.Segments[0].ID] {
			continue
		}
		read[stream.Segments[0].ID] = true
		err := journal.Read(ctx, v.client, stream)(func(key string, value []byte) error { return note(meta.Change{Key: key, Value: value}) })
		if err != nil && !errors.Is(err, segment.ErrLost) {
			return err
		}
	}
	return nil
}

// olderTrees returns the earlier copies of a snapshot's list of files.
func (v *Volume) olderTrees(ctx context.Context, record snapshot.Record) (trees []journal.Stream, err error) {
	err = v.readPast(ctx, v.current(), func(c meta.Change) error {
		if c.Key != snapshot.Key(record.Name) || c.Value == nil {
			return nil
		}
		old, err := snapshot.Parse(record.Name, c.Value)
		if err == nil && old.ID == record.ID && !slices.Equal(old.Tree.Segments, record.Tree.Segments) {
			trees = append(trees, old.Tree)
		}
		return err
	})
	return trees, err
}

func (v *Volume) olderSegments(ctx context.Context) ([]*olderSegment, error) {
	if err := v.older.turn.take(ctx); err != nil {
		return nil, err
	}
	defer v.older.turn.give()
	began := time.Now()
	if began.Before(v.older.until) {
		return v.older.segments, nil
	}
	current, state := v.freeze()
	defer state.Close()
	found := map[segment.ID]*olderSegment{}
	if err := v.readPast(ctx, current, func(c meta.Change) error { return v.noteOlder(found, state, c) }); err != nil {
		return nil, err
	}
	v.older.segments = slices.DeleteFunc(slices.Collect(maps.Values(found)), func(s *olderSegment) bool { return len(s.runs) == 0 || s.info.Size == 0 })
	v.older.until = time.Now().Add(max(olderMemory, 10*time.Since(began)))
	return v.older.segments, nil
}

// noteOlder enters what a change says of where data is, unless a state says the same.
func (v *Volume) noteOlder(found map[segment.ID]*olderSegment, state meta.Getter, c meta.Change) error {
	info, run, ok := space.Placement(v.client.Layout(), c)
	if !ok {
		return nil
	}
	s := found[info.ID]
	if s == nil {
		s = &olderSegment{}
		found[info.ID] = s
	}
	if info.Size > 0 {
		s.info = info
		return nil
	}
	now, err := state.Get(c.Key)
	if !bytes.Equal(now, c.Value) {
		s.runs = append(s.runs, run)
	}
	return err
}

// caches returns the read caches that this machine has had for the volume.
func (v *Volume) caches() cache.Leftovers { return append(v.state.caches(), v.opts.CacheDir) }

// gather passes to take all that can be had of some runs of a lost segment: from
// what is left of it, the caches, the spool and older segments. It returns the
// addresses that it passed, each once.
func (v *Volume) gather(ctx context.Context, info segment.Info, runs []space.Run, take space.Taker) (*space.Set, error) {
	got, wanted := new(space.Set), new(space.Set)
	for _, run := range runs {
		wanted.Add(run.Range)
	}
	takeNew := func(r space.Range, read func([]byte, uint64) error) error {
		for _, part := range got.Without(r) {
			if err := take(part, read); err != nil {
				return err
			}
			got.Add(part)
		}
		return nil
	}
	salvage := func(info segment.Info, runs []space.Run) error {
		var due []space.Run
		for _, run := range runs {
			for part := range wanted.Within(run.Range) {
				for _, rest := range got.Without(part) {
					due = append(due, run.Slice(rest))
				}
			}
		}
		source := space.Salvage(ctx, v.client, info, due, v.caches())
		defer source.Close()
		return source.Each(takeNew)
	}
	if err := salvage(info, runs); err != nil {
		return got, err
	}
	complete := true
	for _, run := range runs {
		if start, end := v.spool.Held(run.Start); start < min(end, run.End) {
			if err := takeNew(space.Range{Start: start, End: min(end, run.End)}, v.spool.ReadAt); err != nil {
				return got, err
			}
		}
		complete = complete && got.Holds(run.Range)
	}
	if complete {
		return got, nil
	}
	older, err := v.olderSegments(ctx)
	for _, s := range older {
		if err == nil {
			err = salvage(s.info, s.runs)
		}
	}
	return got, errors.Join(err, context.Cause(ctx))
}

// readElsewhere fills p with a part that its segment has lost, if there is another copy.
func (v *Volume) readElsewhere(ctx context.Context, p []byte, part space.Part) bool {
	got, err := v.gather(ctx, part.Info, []space.Run{part.Run}, func(r space.Range, read func([]byte, uint64) error) error {
		return read(p[r.Start-part.Start:][:r.Len()], r.Start)
	})
	return err == nil && got.Holds(part.Range)
}

// Rescue looks for other copies of what a lost segment of data, or of a
// snapshot's list of files, lacks. If the caches and the stores hold enough
// records between them, it repairs the segment and reports so. Otherwise a
// writer moves what it finds into a new one.
func (v *Volume) Rescue(ctx context.Context, info segment.Info, lost []segment.Range) (repaired bool, err error) {
	if caches := v.caches(); caches.Hold(info) {
		scan, err := v.client.Scan(ctx, info)
		if err != nil {
			return false, err
		}
		if scan.Borrow(caches); !scan.Lost() {
			_, err = scan.Repair(ctx)
			repaired = err == nil
		}
		if scan.Close(); repaired || err != nil && !errors.Is(err, segment.ErrUnavailable) {
			return repaired, err
		}
	}
	if v.writer == nil {
		return false, nil
	}
	c := &collection{v: v}
	return false, v.collecting(ctx, func(ctx context.Context) error {
		state := v.db.Snapshot()
		record, isTree, err := snapshotIn(state, info.ID)
		if state.Close(); err != nil {
			return err
		} else if isTree {
			return v.rescueTree(ctx, record, info.ID)
		}
		return c.withSurvey(ctx, func(s *usage.Survey) error { return v.moveRescued(ctx, s, info, lost) })
	})
}

// rescueTree stores a snapshot's list of files again, if an earlier copy can be read.
func (v *Volume) rescueTree(ctx context.Context, record snapshot.Record, lost segment.ID) error {
	trees, err := v.olderTrees(ctx, record)
	if err != nil {
		return fmt.Errorf("looking for other copies: %w", err)
	}
	for _, from := range trees {
		if err := journal.Read(ctx, v.client, from)(func(string, []byte) error { return nil }); err == nil {
			return v.rewriteSnapshot(ctx, lost, &from)
		} else if !errors.Is(err, segment.ErrLost) {
			return err
		}
	}
	return nil
}

func (v *Volume) moveRescued(ctx context.Context, s *usage.Survey, info segment.Info, lost []segment.Range) error {
	all, hit, err := s.Hit(info.ID, lost)
	if err != nil || len(hit) == 0 {
		return err
	}
	uploads := v.writer.newMover()
	defer uploads.close()
	if err := v.older.turn.take(ctx); err != nil {
		return err
	}
	v.older.until = time.Time{} // what has been moved just now counts too
	v.older.turn.give()
	got, err := v.gather(ctx, info, hit, uploads.Taker(ctx))
	if err != nil {
		return fmt.Errorf("looking for other copies: %w", err)
	}
	added, err := uploads.drain(ctx)
	if err != nil || len(added) == 0 {
		return err
	}
	var changes []meta.Change
	for _, run := range all {
		if got.Overlaps(run.Range) {
			changes = append(changes, meta.Change{Key: run.Key()})
			for _, rest := range got.Without(run.Range) {
				changes = append(changes, run.Slice(rest).Change())
			}
		}
	}
	return v.writer.flush(ctx, func(context.Context, meta.Reader) ([]meta.Change, error) {
		return append(changes, added...), nil
	})
}
