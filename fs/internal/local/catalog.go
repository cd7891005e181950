package local

import (
	"slices"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/usage"
)

func compareIDs(a, b segment.Entry) int { return a.ID.Compare(b.ID) }

// A Catalog is the segments that one head needs.
type Catalog struct {
	state    meta.Snapshot
	shapes   segment.Shapes
	metadata []segment.Entry // in order of id
}

// Catalog returns that of the current head. The caller closes it.
func (c *Copy) Catalog() *Catalog { return c.catalogOf(c.Freeze()) }

func (c *Copy) catalogOf(head journal.Head, state meta.Snapshot) *Catalog {
	shapes := c.opts.State.Shapes()
	return &Catalog{state, shapes, slices.SortedFunc(slices.Values(head.Segments(shapes)), compareIDs)}
}

// Close frees the catalog.
func (c *Catalog) Close() { c.state.Close() }

// Each calls fn for each segment, in order of id.
func (c *Catalog) Each(fn func(segment.Entry) error) error {
	return c.withMetadata(func(fn func(segment.Entry) error) error { return space.Catalog(c.state, c.shapes, fn) }, fn)
}

// withMetadata calls fn for the segments of the table, and for those of the head in their places among them.
func (c *Catalog) withMetadata(table func(func(segment.Entry) error) error, fn func(segment.Entry) error) error {
	metadata := c.metadata
	err := table(func(e segment.Entry) error {
		for ; len(metadata) > 0 && metadata[0].ID.Compare(e.ID) < 0; metadata = metadata[1:] {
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

// Among returns a function like Each for those of some segments that are needed.
func (c *Catalog) Among(ids []segment.ID) func(fn func(segment.Entry) error) error {
	return func(fn func(segment.Entry) error) error {
		for _, id := range ids {
			e, needed, err := c.Lookup(id)
			if needed {
				err = fn(e)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// Lookup reports whether a segment is needed.
func (c *Catalog) Lookup(id segment.ID) (segment.Entry, bool, error) {
	if i, ok := slices.BinarySearchFunc(c.metadata, id, func(e segment.Entry, id segment.ID) int { return e.ID.Compare(id) }); ok {
		return c.metadata[i], true, nil
	}
	return space.Lookup(c.state, c.shapes, id)
}

// Segments calls fn, in order of id, for each segment that the head needs.
func (c *Copy) Segments(fn func(segment.Entry) error) error {
	catalog := c.Catalog()
	defer catalog.Close()
	return catalog.Each(fn)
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
