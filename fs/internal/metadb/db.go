// Package metadb keeps a volume's metadata in Pebble, on local disk. It knows
// which keys have changed since the last head, but not what they mean.
//
// Transactions take effect in memory and in the local log. Commit moves all that
// have ended to Pebble, atomically, and only after the file data they refer to is
// durable: whatever a power loss keeps is a state that once was, with its data.
// Apply does the same for a cut whose data is in the store, and Replay for what a
// crash has left in the log.
package metadb

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/rs/zerolog"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/locallog"
	"github.com/porfs/porfs/fs/internal/meta"
)

const (
	// maxPending is how many bytes of changes may wait for a commit.
	maxPending = 16 << 20
	// commitSlack is the free disk that a commit needs beyond its own size.
	commitSlack = 1 << 20
)

// A bank is a byte in front of every key. A whole new state is loaded into
// the idle one of two banks, and takes over in a single write.
type bank byte

func (b bank) key(key string) []byte {
	return append(append(make([]byte, 0, 1+len(key)), byte(b)), key...)
}
func (b bank) other() bank { return b ^ 1 }

var bankKey = []byte("\xffbank")

// Options configure a DB.
type Options struct {
	Disk *disk.Disk
	Log  zerolog.Logger
	// Barrier makes durable the data that ended transactions refer to.
	Barrier func() error
	// Guard, if set, is told of a failure that Pebble cannot go on from. Once it
	// has failed, for whatever reason, nothing more is read or written.
	Guard *failstop.Guard
	// Fault, for tests, is asked before each read and commit whether it fails.
	Fault func() error
}

// fault returns why the database must not be used, or nil.
func (o Options) fault() error {
	if err := o.Guard.Err(); err != nil || o.Fault == nil {
		return err
	}
	return o.Fault()
}

// advise adds to an error what a user can do if damage is its cause.
func (o Options) advise(err error) error {
	return fmt.Errorf("%w; if it is damaged, move %s away to rebuild it from the store, without what was not yet uploaded", err, o.Disk.Path(""))
}

// A DB is the metadata of one volume.
type DB struct {
	opts   Options
	pebble *pebble.DB
	log    *locallog.Log // is appended to under mu

	commitMu  sync.Mutex // taken before mu, and guards this group of fields
	committed uint64     // the last round that is on disk
	logged    uint64     // the last record of the log that is

	mu            sync.RWMutex // guards the fields below
	view          view
	tx            tx
	round         uint64 // ends at each commit and each cut
	generation    uint64 // of dirty marks; ends at each cut
	pendingSize   int
	changes       uint64 // counts the transactions that changed a key bound for the store
	changesAtHead uint64 // its value at the cut of the newest head
	firstDirty    uint64 // the first generation after that cut
}

// Open opens or creates the database in the folder "db" of opts.Disk.
func Open(opts Options) (*DB, error) {
	if opts.Guard == nil {
		opts.Guard = failstop.New(context.Background(), opts.Log)
	}
	switch db, err := open(opts); {
	case err == nil, errors.Is(err, os.ErrPermission), errors.Is(err, syscall.EROFS), errors.Is(err, syscall.EMFILE):
		return db, err
	case opts.Guard.Err() != nil:
		return nil, opts.Guard.Err()
	case errors.Is(err, syscall.ENOSPC):
		return nil, fmt.Errorf("%w; free some room there", err)
	default:
		return nil, opts.advise(err)
	}
}

func open(opts Options) (*DB, error) {
	options := &pebble.Options{
		FS:                 orderedMarkers{opts.Disk},
		Logger:             pebbleLog{opts.Log, opts.Guard},
		FormatMajorVersion: pebble.FormatVirtualSSTables,
		CacheSize:          64 << 20,
		MemTableSize:       4 << 20,

		MemTableStopWritesThreshold: 4,
	}
	options.EventListener = &pebble.EventListener{
		// Pebble repeats a background job that fails, at once and for ever.
		BackgroundError: func(err error) {
			opts.Log.Error().Err(err).Msg("cannot compact local metadata")
			time.Sleep(time.Second)
		},
		// By default the job would stop for good, and with it whoever opens or closes the database.
		DataCorruption: func(info pebble.DataCorruptionInfo) {
			opts.Guard.Fail(opts.advise(fmt.Errorf("the local metadata fails its checksum in %s", info.Path)))
		},
	}
	if err := makeRoom(opts.Disk); err != nil {
		return nil, fmt.Errorf("opening local metadata: %w", err)
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	p, err := pebble.Open(opts.Disk.Path("db"), options)
	if err != nil {
		return nil, fmt.Errorf("opening local metadata in %s: %w", opts.Disk.Path("db"), err)
	}
	db := &DB{opts: opts, pebble: p, round: 1, view: view{disk: p, overlay: new(overlay), fault: opts.fault}}
	db.tx = tx{view: &db.view, db: db}
	if err := db.resume(); err != nil {
		return nil, errors.Join(fmt.Errorf("opening local metadata: %w", err), p.Close())
	}
	return db, nil
}

// makeRoom fails unless Pebble can turn its last log into a table, without which it
// does not return from opening.
func makeRoom(d *disk.Disk) error {
	var largest int64
	names, _ := d.List(d.Path("db")) // a new database has none
	for _, name := range names {
		if info, err := d.Stat(d.PathJoin(d.Path("db"), name)); err == nil && strings.HasSuffix(name, ".log") {
			largest = max(largest, info.Size())
		}
	}
	// A disk that the spool has filled must pass, or that could never be emptied.
	return d.NeedUrgently(min(largest+commitSlack, disk.Reserve/2))
}

// resume finds the bank in use and the marks that a crash left.
func (db *DB) resume() error {
	value, closer, err := db.pebble.Get(bankKey)
	if err == nil {
		db.view.bank = bank(len(value))
		_ = closer.Close()
	} else if !errors.Is(err, pebble.ErrNotFound) {
		return err
	}
	if db.logged, err = db.number(loggedKey); err != nil {
		return err
	}
	db.log = locallog.New(db.opts.Disk, db.logged)
	b := db.view.bank
	it, err := db.pebble.NewIter(
		&pebble.IterOptions{LowerBound: b.key(meta.Dirty.Key()), UpperBound: b.key(meta.Dirty.Next())})
	if err != nil {
		return err
	}
	if it.Last() {
		db.generation = meta.Number(string(it.Key()[1:]), 0)
		db.changes = 1
	}
	return it.Close()
}

// Close closes the database without committing. The rest stays in the log.
func (db *DB) Close() error {
	db.log.Close(db.logged)
	return db.pebble.Close()
}

// View implements meta.DB.
func (db *DB) View(fn func(meta.Reader) error) error {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return fn(&db.view)
}

// Get reads one key of the current state.
func (db *DB) Get(key string) ([]byte, error) {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.view.Get(key)
}

// Update implements meta.DB.
func (db *DB) Update(fn func(meta.Tx) error) error {
	db.mu.Lock()
	if db.pendingSize > maxPending {
		db.mu.Unlock()
		if err := db.Commit(); err != nil {
			return err
		}
		db.mu.Lock()
	}
	defer db.mu.Unlock()
	t := &db.tx
	defer t.clear()
	// A panic must be caught before the lock is free, or half a transaction could be committed.
	err := db.opts.Guard.Do(func() error {
		if err := fn(t); err != nil || len(t.changes) == 0 {
			return err
		}
		return db.log.Append(t.changes)
	})
	if err != nil {
		t.rollBack()
		return err
	}
	db.count(t.changes)
	return nil
}

// count notes a transaction that has ended. db.mu is held.
func (db *DB) count(changes []meta.Change) {
	if slices.ContainsFunc(changes, func(c meta.Change) bool { return c.Key >= meta.FirstShared }) {
		db.changes++
	}
}

// put adds a change to the overlay, or with round 0 removes its key. It returns
// what was there. db.mu is held.
func (db *DB) put(p pending) (old pending, had bool) {
	if p.round == 0 {
		old, had = db.view.overlay.Delete(p.Key)
	} else {
		old, had = db.view.overlay.Set(p.Key, p)
		db.pendingSize += p.size()
	}
	if had {
		db.pendingSize -= old.size()
	}
	return old, had
}

// Snapshot returns the current state, committed or not.
func (db *DB) Snapshot() meta.Snapshot {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.freeze()
}

// freeze needs db.mu held alone, since cloning marks the overlay's nodes as shared.
func (db *DB) freeze() *snapshot {
	return &snapshot{view{db.pebble.NewSnapshot(), db.view.bank, db.view.overlay.Clone(), db.opts.fault}}
}

// Dirty reports whether any change has not reached a head.
func (db *DB) Dirty() bool {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.changes != db.changesAtHead
}

// Commit makes every transaction that has ended durable on local disk.
func (db *DB) Commit() error { return db.commit(false) }

func (db *DB) commit(stillCovered bool) error {
	db.commitMu.Lock()
	defer db.commitMu.Unlock()
	db.mu.Lock()
	frozen, round, logged, b := db.view.overlay.Clone(), db.round, db.log.Last(), db.view.bank
	db.round++
	db.mu.Unlock()
	if logged == db.logged {
		return nil
	}
	if err := db.opts.Barrier(); err != nil {
		return err
	}

	batch := db.pebble.NewBatch()
	defer batch.Close()
	if !stillCovered {
		b.write(batch, meta.Change{Key: coveredKey})
	}
	b.write(batch, setNumber(loggedKey, logged))
	for p := range frozen.All() {
		b.write(batch, p.Change)
		if p.Key >= meta.FirstShared {
			b.write(batch, meta.Change{Key: meta.Dirty.Key(p.generation) + p.Key, Value: []byte{}})
		}
	}
	if err := db.apply(batch, pebble.Sync); err != nil {
		return err
	}
	if db.Dirty() {
		locallog.SetMark(db.opts.Disk, logged)
	}
	db.log.Release(logged)
	db.mu.Lock()
	defer db.mu.Unlock()
	db.retire(round, logged)
	return nil
}

// retire takes the rounds that are on disk out of the overlay. Both locks are held.
func (db *DB) retire(round, logged uint64) {
	remaining := new(overlay)
	db.committed, db.logged, db.pendingSize = round, logged, 0
	for p := range db.view.overlay.All() {
		if p.round > round {
			remaining.Set(p.Key, p)
			db.pendingSize += p.size()
		}
	}
	db.view.overlay = remaining
}

// write adds a change to a batch. That cannot fail, as the batch has no index.
func (b bank) write(batch *pebble.Batch, c meta.Change) {
	if c.Value == nil {
		_ = batch.Delete(b.key(c.Key), nil)
	} else {
		_ = batch.Set(b.key(c.Key), c.Value, nil)
	}
}

// apply looks for room first, since Pebble cannot go on after a failed write.
func (db *DB) apply(batch *pebble.Batch, sync *pebble.WriteOptions) error {
	err := db.opts.fault()
	if err == nil {
		err = db.opts.Disk.NeedUrgently(int64(batch.Len()) + commitSlack)
	}
	if err == nil {
		err = db.pebble.Apply(batch, sync)
	}
	if err != nil {
		return fmt.Errorf("writing local metadata: %w", err)
	}
	return nil
}
