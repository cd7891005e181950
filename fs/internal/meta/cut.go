package meta

import (
	"fmt"

	"github.com/cockroachdb/pebble/v2"
)

// loadBatchSize bounds the memory that loading a whole state takes.
const loadBatchSize = 1 << 20

// A Cut is a committed state on its way to becoming a head.
type Cut struct {
	*Snapshot
	// Dirty says that it differs from the last head.
	Dirty bool

	generation, changes uint64
}

// Cut commits, and returns exactly the state that was committed.
func (db *DB) Cut() (*Cut, error) {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	changes, err := db.commit()
	if err != nil {
		return nil, err
	}
	db.mu.RLock()
	defer db.mu.RUnlock()
	snapshot := &Snapshot{view{db.pebble.NewSnapshot(), db.view.bank, newOverlay(), db.opts.Fault}}
	db.generation++
	return &Cut{snapshot, changes != db.flushed, db.generation - 1, changes}, nil
}

// Changes calls fn with each key from lo up to hi that has changed since the
// last head. A key may come more than once, always with its value at the cut.
func (c *Cut) Changes(lo, hi string, fn func(key string, value []byte) error) error {
	return c.Scan(dirty.Key(), dirty.Key(c.generation+1), func(mark string, _ []byte) error {
		key := mark[len(dirty.Key(0)):]
		if key < lo || key >= hi {
			return nil
		}
		value, err := c.Get(key)
		if err != nil {
			return err
		}
		return fn(key, value)
	})
}

// Apply makes changes durable, atomically, without marking them for the
// journal. No transaction may touch their keys. If they come with a head made
// from cut, the marks that it covers are cleared in the same write.
func (db *DB) Apply(changes []Change, cut *Cut) error {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	batch := db.pebble.NewBatch()
	defer batch.Close()
	b := db.view.bank
	for _, c := range changes {
		b.write(batch, c)
	}
	if cut != nil {
		_ = batch.DeleteRange(b.key(dirty.Key()), b.key(dirty.Key(cut.generation+1)), nil)
	}

	// A View must not see half of it, but need not wait for the disk.
	db.mu.Lock()
	err := db.apply(batch, pebble.NoSync)
	if err == nil && cut != nil {
		db.flushed = cut.changes
	}
	db.mu.Unlock()
	if err != nil {
		return err
	}
	if err := db.pebble.LogData(nil, pebble.Sync); err != nil {
		return fmt.Errorf("writing local metadata: %w", err)
	}
	return nil
}

// Replace swaps the whole state for the changes that load passes to its
// argument. Readers see the old state until the new one is complete, and so
// does whoever opens the database after a crash. No transaction may be running.
func (db *DB) Replace(load func(write func(key string, value []byte) error) error) error {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	old, next := db.view.bank, db.view.bank.other()
	batch := db.pebble.NewBatch()
	defer func() { _ = batch.Close() }()
	_ = batch.DeleteRange(next.key(""), next.key(End), nil)
	err := load(func(key string, value []byte) error {
		if next.write(batch, Change{key, value}); batch.Len() < loadBatchSize {
			return nil
		}
		err := db.apply(batch, pebble.NoSync)
		_ = batch.Close()
		batch = db.pebble.NewBatch()
		return err
	})
	if err != nil {
		return err
	}
	_ = batch.DeleteRange(old.key(""), old.key(End), nil)
	_ = batch.Set(bankKey, make([]byte, next), nil) // the length is the bank

	db.mu.Lock()
	defer db.mu.Unlock()
	if err := db.apply(batch, pebble.Sync); err != nil {
		return err
	}
	db.view.bank, db.view.overlay, db.pendingSize = next, newOverlay(), 0
	db.flushed = db.changes
	return nil
}
