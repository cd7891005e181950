// Package catalog reads and searches lists of segments that are in order of id.
// It knows nothing of their health.
package catalog

import (
	"bytes"
	"fmt"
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

// Compare orders a segment against an id.
func Compare(e segment.Entry, id segment.ID) int { return bytes.Compare(e.ID[:], id[:]) }

// Find returns where an id is in a list, or where it would be.
func Find(entries []segment.Entry, id segment.ID) (index int, found bool) {
	return slices.BinarySearchFunc(entries, id, Compare)
}

// Sort puts entries in order of id, and removes duplicates.
func Sort(entries []segment.Entry) []segment.Entry {
	slices.SortFunc(entries, func(a, b segment.Entry) int { return Compare(a, b.ID) })
	return slices.CompactFunc(entries, func(a, b segment.Entry) bool { return a.ID == b.ID })
}
