package fs

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/usage"
)

// A Snapshot is a state of all files that is kept until it is deleted.
type Snapshot struct {
	Name  string    `json:"name"`
	Time  time.Time `json:"time"`
	Files uint64    `json:"files"` // of any type, folders too
	Bytes uint64    `json:"bytes"`
}

func describe(r snapshot.Record) Snapshot { return Snapshot{r.Name, r.Time, r.Inodes, r.Bytes} }

// CheckSnapshotName refuses a name that is empty, longer than 255 bytes, or hard to type again.
func CheckSnapshotName(name string) error { return snapshot.CheckName(name) }

// Snapshots returns the volume's snapshots, oldest first.
func (v *Volume) Snapshots() ([]Snapshot, error) {
	state := v.db.Snapshot()
	defer state.Close()
	records, err := snapshot.All(state)
	list := make([]Snapshot, len(records))
	for i, r := range records {
		list[i] = describe(r)
	}
	slices.SortStableFunc(list, func(a, b Snapshot) int { return a.Time.Compare(b.Time) })
	return list, err
}

// CreateSnapshot keeps the current state under a name, and returns once that
// is in the stores. It uploads a copy of the metadata, and none of the data.
func (v *Volume) CreateSnapshot(ctx context.Context, name string) (Snapshot, error) {
	if err := snapshot.CheckName(name); err != nil {
		return Snapshot{}, err
	}
	record := snapshot.Record{Name: name}
	err := v.commit(ctx, func(ctx context.Context, cut meta.Reader) ([]meta.Change, error) {
		if old, err := cut.Get(snapshot.Key(name)); err != nil {
			return nil, err
		} else if old != nil {
			return nil, fmt.Errorf("there already is a snapshot %q; delete it first, or choose another name", name)
		}
		totals, err := tree.Reader{Reader: cut}.Totals()
		if err != nil {
			return nil, err
		}
		record.ID, record.Time = v.writer.sequence+1, v.opts.now().UTC()
		record.Inodes, record.Bytes = totals.Inodes, totals.Allocated
		record.Tree, err = journal.Write(ctx, v.client, record.Time, func(write func(string, []byte) error) error {
			return cut.Scan(meta.FirstTree, meta.End, write)
		})
		if err != nil {
			return nil, err
		}
		changes := v.enterTree(record, 0)
		needed, err := usage.OfFiles(cut)
		for r := range needed.Within(space.Everything) {
			changes = append(changes, record.Pin(r))
		}
		return changes, err
	})
	return describe(record), err
}

// DeleteSnapshot forgets a snapshot. Garbage collection frees what only it needed.
func (v *Volume) DeleteSnapshot(ctx context.Context, name string) error {
	return v.commit(ctx, func(_ context.Context, cut meta.Reader) ([]meta.Change, error) {
		value, err := cut.Get(snapshot.Key(name))
		if err != nil {
			return nil, err
		}
		record, err := snapshot.Parse(name, value)
		if err != nil {
			return nil, err
		}
		changes := forgetTree(record)
		err = record.Pins(cut, func(r space.Range) error {
			changes = append(changes, meta.Change{Key: record.Pin(r).Key})
			return nil
		})
		return changes, err
	})
}

// snapshotIn returns the snapshot whose list of files lies in a segment, if there is one.
func snapshotIn(state meta.Reader, id segment.ID) (snapshot.Record, bool, error) {
	records, err := snapshot.All(state)
	i := slices.IndexFunc(records, func(r snapshot.Record) bool {
		return slices.ContainsFunc(r.Tree.Segments, func(p journal.Part) bool { return p.ID == id })
	})
	if err != nil || i < 0 {
		return snapshot.Record{}, false, err
	}
	return records[i], true, nil
}

// rewriteSnapshot uploads again the list of files that lies in a segment. It
// reads another copy of the list if it is given one.
func (v *Volume) rewriteSnapshot(ctx context.Context, id segment.ID, from *journal.Stream) error {
	return v.writer.flush(ctx, func(ctx context.Context, cut meta.Reader) ([]meta.Change, error) {
		record, ok, err := snapshotIn(cut, id)
		if !ok {
			return nil, err
		}
		changes, source := forgetTree(record), *cmp.Or(from, &record.Tree)
		if record.Tree, err = journal.Write(ctx, v.client, v.opts.now(), journal.Read(ctx, v.client, source)); err != nil {
			return nil, fmt.Errorf("the list of files of snapshot %q: %w", record.Name, err)
		}
		return append(changes, v.enterTree(record, v.current().Number[1])...), nil
	})
}

// enterTree returns the changes that enter a snapshot and the segments of its
// list of files. movedAt is as for space.MovedChange.
func (v *Volume) enterTree(record snapshot.Record, movedAt uint64) []meta.Change {
	changes := []meta.Change{record.Change()}
	for _, e := range record.Tree.Entries(v.client.Layout(), segment.KindSnapshot) {
		changes = append(changes, space.MovedChange(e, movedAt))
	}
	return changes
}

// forgetTree undoes enterTree.
func forgetTree(record snapshot.Record) []meta.Change {
	changes := []meta.Change{{Key: snapshot.Key(record.Name)}}
	for _, part := range record.Tree.Segments {
		changes = append(changes, meta.Change{Key: space.CatalogKey(part.ID)})
	}
	return changes
}

// commit makes a head with an edit. It waits for uploads as Sync does, but
// tries the edit itself only once.
func (v *Volume) commit(ctx context.Context, e edit) error {
	if err := v.once(ctx, func(ctx context.Context, w *writer) error { return w.flush(ctx, e) }); err != nil {
		return err
	}
	return v.writer.acknowledge()
}
