// Package files joins the tree to the data: it is a volume as programs use it,
// with reads, writes and files that outlive their names. It knows neither FUSE
// nor how anything reaches the store.
package files

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/spool"
	"github.com/porfs/porfs/fs/internal/tree"
)

// A Killed reports whether the program that made a call has been killed, and
// so need not be kept waiting. It may be nil.
type Killed func() bool

// A Keeper is what takes changes to the store, or gets them from there.
type Keeper interface {
	// Writable fails if changes are not accepted.
	Writable() error
	// Admit waits until the spool has room.
	Admit(Killed) error
	// Persist makes all changes so far as durable as fsync promises.
	Persist(Killed) error
	// CatchUp looks for a newer head, if another machine writes them.
	CatchUp()
}

// Parts are what an FS is made of.
type Parts struct {
	DB     meta.DB
	Disk   *disk.Disk
	Spool  *spool.Spool
	Data   *space.Reader
	Keeper Keeper
	Now    func() time.Time
}

// An FS is safe for concurrent use.
type FS struct {
	parts   Parts
	writeMu sync.Mutex // puts writes into the tree in the order of their addresses
	streams streams
	heat    heat
	tracts  tracts
	pins    pins
	lastUse atomic.Int64

	mu      sync.Mutex // taken after the database's lock
	held    map[uint64]uint64
	orphans map[uint64]bool // those that are held
}

// New returns the filesystem in a database.
func New(parts Parts) *FS {
	return &FS{parts: parts, held: map[uint64]uint64{}, orphans: map[uint64]bool{}}
}

// Close frees what open files still pin.
func (f *FS) Close() { f.pins.close() }

// LastUse returns when a file was last read or written, or else a time long ago.
func (f *FS) LastUse() time.Time { return time.Unix(0, f.lastUse.Load()) }

// NoteUse sets LastUse to now.
func (f *FS) NoteUse() { f.lastUse.Store(f.parts.Now().UnixNano()) }

// View runs fn on the current tree. It must be brief. If fn meets an inode
// that another machine has deleted, it runs again on pinned trees.
func (f *FS) View(fn func(tree.Reader) error) error {
	err := f.parts.DB.View(func(r meta.Reader) error { return fn(tree.Reader{Reader: r}) })
	if errors.Is(err, syscall.ESTALE) {
		return f.pins.view(fn)
	}
	return err
}

// Update runs fn as one transaction. Inodes that it leaves without a name are
// deleted with it, unless they are held.
func (f *FS) Update(fn func(*tree.Tx) error) error {
	return f.update(func(t *tree.Tx, _ meta.Tx) error { return fn(t) })
}

// Grow is Update for changes that take room, which a full disk refuses.
func (f *FS) Grow(fn func(*tree.Tx) error) error {
	if err := f.parts.Disk.Need(disk.Reserve / 2); err != nil {
		return err
	}
	return f.Update(fn)
}

func (f *FS) update(fn func(*tree.Tx, meta.Tx) error) error {
	if err := f.parts.Keeper.Writable(); err != nil {
		return err
	}
	return f.parts.DB.Update(func(tx meta.Tx) error {
		t := tree.NewTx(tx, f.parts.Now())
		err := fn(t, tx)
		for _, ino := range t.Orphaned {
			if err == nil && !f.adopt(ino) {
				err = t.Purge(ino)
			}
		}
		return err
	})
}

// adopt reports whether an orphan is held, and if so has Release delete it.
func (f *FS) adopt(ino uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.held[ino] > 0 {
		f.orphans[ino] = true
	}
	return f.held[ino] > 0
}

// Hold keeps an inode alive after its last name is gone. It is called within
// the View or Update that found the inode.
func (f *FS) Hold(ino uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.held[ino]++
}

// Release undoes count calls of Hold.
func (f *FS) Release(ino, count uint64) error {
	f.mu.Lock()
	purge := false
	if f.held[ino] > count {
		f.held[ino] -= count
	} else {
		purge = f.orphans[ino]
		delete(f.held, ino)
		delete(f.orphans, ino)
	}
	f.mu.Unlock()
	if !purge {
		return nil
	}
	return f.Update(func(t *tree.Tx) error { return t.Purge(ino) })
}

// ReleaseAll deletes every orphan, for when no file can be open.
func (f *FS) ReleaseAll() error {
	f.mu.Lock()
	clear(f.held)
	clear(f.orphans)
	f.mu.Unlock()
	return f.Update(func(t *tree.Tx) (err error) {
		t.Orphaned, err = t.Orphans()
		return err
	})
}

// Sync does what fsync does, for all files at once.
func (f *FS) Sync(killed Killed) error { return f.parts.Keeper.Persist(killed) }
