// Package catalog reads and searches lists of segments that are in order of id.
// It knows nothing of their health.
package catalog

import (
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/porfs/porfs/backend/segment"
)

// A Source calls fn for each segment in order of id, and stops at the first error.
type Source func(fn func(segment.Entry) error) error

// Of returns the Source of a list.
func Of(entries []segment.Entry) Source {
	return func(fn func(segment.Entry) error) error {
		for _, e := range entries {
			if err := fn(e); err != nil {
				return err
			}
		}
		return nil
	}
}

// Each calls fn for each segment of a source.
func Each(source Source, fn func(segment.Entry)) error {
	err := source(func(e segment.Entry) error {
		fn(e)
		return nil
	})
	if err != nil {
		return fmt.Errorf("reading the catalog of segments: %w", err)
	}
	return nil
}

// Read returns all segments of a source.
func Read(source Source) ([]segment.Entry, error) {
	var entries []segment.Entry
	if err := Each(source, func(e segment.Entry) { entries = append(entries, e) }); err != nil {
		return nil, err
	}
	return entries, nil
}

// Batch returns the first n segments after an id that keep accepts, if it is given.
func Batch(source Source, after *segment.ID, n int, keep func(segment.Entry) bool) (entries []segment.Entry, err error) {
	err = source(func(e segment.Entry) error {
		if (after == nil || e.ID.Compare(*after) > 0) && (keep == nil || keep(e)) {
			entries = append(entries, e)
		}
		if len(entries) == n {
			return errEnough
		}
		return nil
	})
	if err != nil && !errors.Is(err, errEnough) {
		return nil, fmt.Errorf("reading the catalog of segments: %w", err)
	}
	return entries, nil
}

var errEnough = errors.New("enough has been read")

// Filter returns the segments of a source that keep accepts.
func Filter(source Source, keep func(segment.Entry) bool) Source {
	return func(fn func(segment.Entry) error) error {
		return source(func(e segment.Entry) error {
			if !keep(e) {
				return nil
			}
			return fn(e)
		})
	}
}

// A Cursor reads a source one segment at a time, as it was when the cursor was opened.
type Cursor struct {
	Entry segment.Entry
	More  bool  // Entry is the next segment
	Err   error // why there is none, unless the source is at its end

	next  func() (segment.Entry, bool)
	Close func()
}

// Open returns a cursor at the first segment. The caller closes it.
func Open(source Source) *Cursor {
	c := new(Cursor)
	c.next, c.Close = iter.Pull(func(yield func(segment.Entry) bool) {
		c.Err = source(func(e segment.Entry) error {
			if !yield(e) {
				return errEnough
			}
			return nil
		})
	})
	c.Advance()
	return c
}

// Advance moves on to the next segment.
func (c *Cursor) Advance() { c.Entry, c.More = c.next() }

// Compare orders a segment against an id.
func Compare(e segment.Entry, id segment.ID) int { return e.ID.Compare(id) }

// Find returns where an id is in a list, or where it would be.
func Find(entries []segment.Entry, id segment.ID) (index int, found bool) {
	return slices.BinarySearchFunc(entries, id, Compare)
}

// Sort puts entries in order of id, and removes duplicates.
func Sort(entries []segment.Entry) []segment.Entry {
	slices.SortFunc(entries, func(a, b segment.Entry) int { return Compare(a, b.ID) })
	return slices.CompactFunc(entries, func(a, b segment.Entry) bool { return a.ID == b.ID })
}
