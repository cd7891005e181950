package fs

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/usage"
)

// freeze returns the current head, with a state whose shared tables are that head's.
func (v *Volume) freeze() (journal.Head, meta.Snapshot) {
	v.headMu.RLock()
	defer v.headMu.RUnlock()
	return v.head, v.db.Snapshot()
}

func compareIDs(a, b segment.Entry) int { return bytes.Compare(a.ID[:], b.ID[:]) }

// Head returns the newest head.
func (v *Volume) Head() anchor.Head { return v.current().Marshal() }

// LastUse returns when a program last read or wrote a file, or a segment of
// what it wrote was sealed. Mounting the volume counts, since use usually follows.
func (v *Volume) LastUse() time.Time { return v.files.LastUse() }

// Segments calls fn, in order of id, for each segment that the newest head needs.
func (v *Volume) Segments(fn func(segment.Entry) error) error {
	head, state := v.freeze()
	defer state.Close()
	metadata := head.Segments(v.client.Layout())
	slices.SortFunc(metadata, compareIDs)
	err := space.Catalog(state, v.client.Layout(), func(e segment.Entry) error {
		for ; len(metadata) > 0 && compareIDs(metadata[0], e) < 0; metadata = metadata[1:] {
			if err := fn(metadata[0]); err != nil {
				return err
			}
		}
		return fn(e)
	})
	for _, e := range metadata {
		if err == nil {
			err = fn(e)
		}
	}
	return err
}

// Segment reports whether the newest head needs a segment.
func (v *Volume) Segment(id segment.ID) (segment.Entry, bool, error) {
	v.headMu.RLock()
	defer v.headMu.RUnlock()
	if e, ok, err := space.Lookup(v.db, v.client.Layout(), id); ok || err != nil {
		return e, ok, err
	}
	for _, e := range v.head.Segments(v.client.Layout()) {
		if e.ID == id {
			return e, true, nil
		}
	}
	return segment.Entry{}, false, nil
}

// SegmentsOf returns the segments that recovering a file or folder takes:
// those of its data, and the volume's metadata.
func (v *Volume) SegmentsOf(path string) ([]segment.Entry, error) {
	head, state := v.freeze()
	defer state.Close()
	n, err := resolve(state, path)
	if err != nil {
		return nil, err
	}
	ids, err := usage.SegmentsOf(state, n)
	if err != nil {
		return nil, err
	}
	entries := head.Segments(v.client.Layout())
	for id := range ids {
		e, ok, err := space.Lookup(state, v.client.Layout(), id)
		if err != nil {
			return nil, err
		} else if ok {
			entries = append(entries, e)
		}
	}
	slices.SortFunc(entries, compareIDs)
	return entries, nil
}

func resolve(state meta.Reader, path string) (*tree.Inode, error) {
	n, err := tree.Reader{Reader: state}.Resolve(path)
	if err != nil {
		return nil, fmt.Errorf("%q in the volume: %w", path, err)
	}
	return n, nil
}

// Users returns the files, by path from the root, and the snapshots, by name,
// that need any of the given bytes. It walks the whole tree.
func (v *Volume) Users(ranges map[segment.ID][]segment.Range) (files, snapshots []string, err error) {
	state := v.db.Snapshot()
	defer state.Close()
	return usage.Users(state, ranges)
}

// Unplaced returns the files and snapshots that refer to data which never
// reached a segment. It reads all extents.
func (v *Volume) Unplaced() (files, snapshots []string, err error) {
	state := v.db.Snapshot()
	defer state.Close()
	return usage.Unplaced(state)
}
