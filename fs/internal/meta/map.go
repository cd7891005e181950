package meta

import (
	"iter"

	"github.com/tidwall/btree"
)

// A Map keeps values in memory, in the order of their keys. The zero Map is empty.
// Any number of goroutines may read it while none changes or clones it.
type Map[V any] struct{ tree btree.Map[string, V] }

// Get returns a key's value.
func (m *Map[V]) Get(key string) (value V, ok bool) { return m.tree.Get(key) }

// Has reports whether a key has a value.
func (m *Map[V]) Has(key string) bool {
	_, ok := m.tree.Get(key)
	return ok
}

// Set stores a value, and returns the one that it replaces.
func (m *Map[V]) Set(key string, value V) (old V, had bool) { return m.tree.Set(key, value) }

// Delete removes a key, and returns its value.
func (m *Map[V]) Delete(key string) (old V, had bool) { return m.tree.Delete(key) }

// Len returns the number of keys.
func (m *Map[V]) Len() int { return m.tree.Len() }

// Clone returns an independent copy at once. The two share what neither has changed.
func (m *Map[V]) Clone() *Map[V] { return &Map[V]{*m.tree.Copy()} }

// All returns the values.
func (m *Map[V]) All() iter.Seq[V] {
	return func(yield func(V) bool) {
		m.tree.Scan(func(_ string, value V) bool { return yield(value) })
	}
}

// Range returns the values of the keys from lo up to but not including hi.
func (m *Map[V]) Range(lo, hi string) iter.Seq[V] {
	return func(yield func(V) bool) {
		m.tree.Ascend(lo, func(key string, value V) bool { return key < hi && yield(value) })
	}
}
