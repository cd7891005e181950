package local

import (
	"bytes"
	"slices"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/usage"
)

func compareIDs(a, b segment.Entry) int { return bytes.Compare(a.ID[:], b.ID[:]) }

// Segments calls fn, in order of id, for each segment that the head needs.
func (c *Copy) Segments(fn func(segment.Entry) error) error {
	head, state := c.Freeze()
	defer state.Close()
	metadata := head.Segments(c.opts.State.Shapes())
	slices.SortFunc(metadata, compareIDs)
	err := space.Catalog(state, c.opts.State.Shapes(), func(e segment.Entry) error {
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

// Segment reports whether the head needs a segment.
func (c *Copy) Segment(id segment.ID) (segment.Entry, bool, error) {
	c.headMu.RLock()
	defer c.headMu.RUnlock()
	if e, ok, err := space.Lookup(c.DB, c.opts.State.Shapes(), id); ok || err != nil {
		return e, ok, err
	}
	for _, e := range c.head.Segments(c.opts.State.Shapes()) {
		if e.ID == id {
			return e, true, nil
		}
	}
	return segment.Entry{}, false, nil
}

// SegmentsOf returns the segments of a file's or folder's data, and those of a head's
// metadata. The state is what Freeze has returned with the head, or a snapshot in that.
func (c *Copy) SegmentsOf(head journal.Head, state tree.Reader, path string) ([]segment.Entry, error) {
	n, err := state.Resolve(path)
	if err != nil {
		return nil, err
	}
	ids, err := usage.SegmentsOf(state, n)
	if err != nil {
		return nil, err
	}
	entries := head.Segments(c.opts.State.Shapes())
	for id := range ids {
		e, ok, err := space.Lookup(state, c.opts.State.Shapes(), id)
		if err != nil {
			return nil, err
		} else if ok {
			entries = append(entries, e)
		}
	}
	slices.SortFunc(entries, compareIDs)
	return entries, nil
}

// Pending returns the bytes of file data that no head holds, and whether any
// change at all is in none. It can be called after Close.
func (c *Copy) Pending() (bytes int64, changes bool) {
	if !c.DB.Dirty() {
		return 0, false
	}
	placed := c.Head().Placed
	return int64(max(c.Spool.End(), placed) - placed), true
}
