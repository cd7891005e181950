// Package least picks the first few items of a long series, by some order, in
// memory that does not grow with the series.
package least

import "slices"

// A List keeps the N least of the items that it is given. Of equal ones it keeps the earlier.
type List[T any] struct {
	N       int // at least 1
	Compare func(a, b T) int

	items []T
	cut   bool // items[N-1] is the greatest that can still be kept
}

// Add offers an item.
func (l *List[T]) Add(item T) {
	if l.cut && l.Compare(item, l.items[l.N-1]) >= 0 {
		return
	}
	if l.items = append(l.items, item); len(l.items) > l.N+l.N/2 {
		l.Sorted()
	}
}

// Sorted returns the items that are kept, the least first. They are valid until the next Add.
func (l *List[T]) Sorted() []T {
	slices.SortStableFunc(l.items, l.Compare)
	if len(l.items) >= l.N {
		l.items, l.cut = l.items[:l.N], true
	}
	return l.items
}
