package metadb

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/porfs/porfs/fs/internal/meta"
)

// A pending change is in memory only.
type pending struct {
	meta.Change
	round, generation uint64 // in which it was made
	fresh             bool   // the key was absent when that round began
}

func (p pending) size() int { return len(p.Key) + len(p.Value) + 64 }

type overlay = meta.Map[pending]

func at(key string) pending { return pending{Change: meta.Change{Key: key}} }

// A view lays pending changes over what is committed.
type view struct {
	disk    pebble.Reader
	bank    bank
	overlay *overlay
	fault   func() error
}

func (v *view) Get(key string) ([]byte, error) {
	if err := v.fault(); err != nil {
		return nil, err
	}
	if p, ok := v.overlay.Get(key); ok {
		return p.Value, nil
	}
	value, closer, err := v.disk.Get(v.bank.key(key))
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("reading local metadata: %w", err)
	}
	defer closer.Close()
	return append([]byte{}, value...), nil
}

func (v *view) Scan(lo, hi string, fn func(key string, value []byte) error) error {
	if err := v.fault(); err != nil || lo >= hi {
		return err
	}
	it, err := v.disk.NewIter(&pebble.IterOptions{LowerBound: v.bank.key(lo), UpperBound: v.bank.key(hi)})
	if err != nil {
		return fmt.Errorf("reading local metadata: %w", err)
	}
	defer it.Close()
	it.First()

	// committedBefore passes on the committed keys before limit, and skips limit.
	committedBefore := func(limit string) error {
		for ; it.Valid(); it.Next() {
			if order := bytes.Compare(it.Key()[1:], []byte(limit)); order > 0 {
				return nil
			} else if order == 0 {
				continue
			}
			value, err := it.ValueAndErr()
			if err != nil {
				return fmt.Errorf("reading local metadata: %w", err)
			}
			if value == nil {
				value = []byte{}
			}
			if err := fn(string(it.Key()[1:]), value); err != nil {
				return err
			}
		}
		if err := it.Error(); err != nil {
			return fmt.Errorf("reading local metadata: %w", err)
		}
		return nil
	}
	for p := range v.overlay.Range(lo, hi) {
		if err = committedBefore(p.Key); err == nil && p.Value != nil {
			err = fn(p.Key, p.Value)
		}
		if err != nil {
			break
		}
	}
	if err == nil {
		err = committedBefore(hi)
	}
	if errors.Is(err, meta.Stop) {
		return nil
	}
	return err
}

// maxReused bounds the changes for which a finished transaction keeps room.
const maxReused = 64

// A tx changes the overlay in place, and remembers how to undo that.
type tx struct {
	*view
	db      *DB
	undo    []pending     // round 0 for a key that was not in the overlay
	changes []meta.Change // for the log
}

func (t *tx) Set(key string, value []byte)    { t.change(key, present(value), false) }
func (t *tx) Insert(key string, value []byte) { t.change(key, present(value), true) }
func (t *tx) Delete(key string)               { t.change(key, nil, false) }

func present(value []byte) []byte {
	if value == nil {
		return []byte{}
	}
	return value
}

func (t *tx) change(key string, value []byte, absent bool) {
	p := pending{meta.Change{Key: key, Value: value}, t.db.round, t.db.generation, absent}
	// The first search makes the change that is most likely to be right.
	likely := p
	if value == nil {
		likely = at(key)
	}
	old, had := t.db.put(likely)
	if had {
		p.fresh = old.fresh && old.round == p.round
	} else {
		old = at(key)
	}
	t.undo, t.changes = append(t.undo, old), append(t.changes, p.Change)
	if value == nil && !p.fresh || value != nil && p.fresh != absent {
		t.db.put(p)
	}
}

// clear has the transaction ready to be used again, which spares each its allocations.
func (t *tx) clear() {
	if len(t.changes) > maxReused {
		t.undo, t.changes = nil, nil
	}
	t.undo, t.changes = t.undo[:0], t.changes[:0]
}

func (t *tx) rollBack() {
	for i := len(t.undo) - 1; i >= 0; i-- {
		t.db.put(t.undo[i])
	}
}

// A snapshot is a view whose parts no longer change.
type snapshot struct {
	view
}

// Close frees the snapshot.
func (s *snapshot) Close() { _ = s.disk.Close() }
