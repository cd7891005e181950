// Package meta defines a volume's metadata as ordered keys and values: the
// tables, their encoding, and the transactions that read and change them. It
// does not know which engine stores them.
package meta

import "errors"

// A DB is what file operations need of a database. It is safe for concurrent use.
type DB interface {
	// View runs fn on the current state. Writers wait for it, so it must be brief.
	View(fn func(Reader) error) error
	// Update runs fn alone, and undoes its changes if it fails.
	Update(fn func(Tx) error) error
	// Snapshot returns the current state.
	Snapshot() Snapshot
}

// A Snapshot is a Reader that later changes neither affect nor wait for.
type Snapshot interface {
	Reader
	Close()
}

// A Getter reads single keys.
type Getter interface {
	// Get returns a key's value, or nil if it has none. Callers do not change it.
	Get(key string) ([]byte, error)
}

// A Reader sees one consistent state.
type Reader interface {
	Getter
	// Scan calls fn for the keys from lo up to but not including hi, in order,
	// until fn fails or returns Stop. The value is valid only during the call.
	Scan(lo, hi string, fn func(key string, value []byte) error) error
}

// A Tx is a Reader whose changes take effect together or not at all. It keeps
// the values that it is given. A Scan must end before the next change.
type Tx interface {
	Reader
	Set(key string, value []byte)
	// Insert is Set for a key known to be absent. If it is deleted soon after,
	// neither the disk nor the journal hears of it.
	Insert(key string, value []byte)
	Delete(key string)
}

// Stop ends a Scan early, without an error.
var Stop = errors.New("stop") //nolint:revive,staticcheck // not a failure, like fs.SkipAll

// A Change sets a key, or deletes it if Value is nil.
type Change struct {
	Key   string
	Value []byte
}
