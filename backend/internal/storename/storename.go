// Package storename marks the errors whose text names a store, so that no
// caller has to search a text to avoid naming it twice. It knows nothing of any
// one kind of store.
package storename

import "errors"

// Mark returns err with the same text, and records that the text has the name.
func Mark(name string, err error) error { return &marked{err, storeName(name)} }

// In reports whether err, or an error that it wraps, is marked with the name.
func In(err error, name string) bool { return errors.Is(err, storeName(name)) }

// A storeName is an error only so that errors.Is can search for it.
type storeName string

func (n storeName) Error() string { return string(n) }

type marked struct {
	error
	name storeName
}

func (m *marked) Unwrap() error { return m.error }

func (m *marked) Is(target error) bool { return target == m.name }
