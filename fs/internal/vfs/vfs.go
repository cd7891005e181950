// Package vfs has a volume's file operations, by name and by inode number. It is
// the seam for front ends: each operation is one call that takes and returns
// plain values. It knows neither FUSE, nor the database's engine, nor how
// anything reaches a store. Permissions are for the front end to check.
//
// What POSIX calls an error comes back as a bare syscall.Errno.
package vfs

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/internal/instant"
)

// A CommitPolicy decides when changes are accepted, and how durable they become.
type CommitPolicy interface {
	// CheckWritable fails if changes are not accepted.
	CheckWritable() error
	// WaitForRoom waits until the spool can take more data.
	WaitForRoom(context.Context) error
	// Fsync makes all changes so far as durable as fsync promises.
	Fsync(context.Context) error
	// NoteDeleted is told of bytes that files have given up, other than by a write
	// over them. All lie before the given address.
	NoteDeleted(bytes, end uint64)
	// CatchUp looks for a newer head, if another machine writes them.
	CatchUp(context.Context)
}

// A Spool takes the bytes that are written.
type Spool interface {
	// Append stores p at a new address that is a multiple of align. The checksums
	// belong in the transaction that makes a file refer to it.
	Append(p []byte, align, ino uint64) (addr uint64, checksums meta.Change, err error)
}

// A Disk holds the database.
type Disk interface {
	// CheckMetadataRoom fails with ENOSPC if the metadata must not grow.
	CheckMetadataRoom() error
}

// Parts are what an FS is made of.
type Parts struct {
	DB     meta.DB
	Disk   Disk
	Spool  Spool
	Data   *space.Reader
	Policy CommitPolicy
	Now    func() time.Time
	// Damaged, if set, reports whether a segment is known or suspected to be degraded or lost.
	Damaged func(segment.ID) bool
}

// An FS is safe for concurrent use.
type FS struct {
	parts Parts
	// generation is that of the inodes which this FS makes.
	generation uint32
	// writeMu puts writes into the tree in the order of their addresses. It is
	// taken before the locks of the spool and the database.
	writeMu sync.Mutex
	lastUse instant.Atomic
	freshen atomic.Pointer[func()]

	// Each of these has a lock of its own.
	refs references
	pins pins
}

// New returns the filesystem in a database.
func New(parts Parts) *FS {
	// No counter will do, since it would be lost with the inodes that it is to tell apart.
	var random [4]byte
	rand.Read(random[:])
	return &FS{parts: parts, generation: binary.BigEndian.Uint32(random[:])}
}

// LastUse returns when a file was last read or written, or else a time long ago.
func (f *FS) LastUse() time.Time { return f.lastUse.Load() }

// NoteUse sets LastUse to now.
func (f *FS) NoteUse() { f.lastUse.Store(f.parts.Now()) }

// FreshenWith has fn called before each look at the files, with no lock held. It is
// for a tree that another machine changes.
func (f *FS) FreshenWith(fn func()) { f.freshen.Store(&fn) }

// Freshen calls that function, if there is one.
func (f *FS) Freshen() {
	if fn := f.freshen.Load(); fn != nil {
		(*fn)()
	}
}

// CheckWritable fails if changes are not accepted.
func (f *FS) CheckWritable() error { return f.parts.Policy.CheckWritable() }

// Fsync does what fsync does, for all files at once.
func (f *FS) Fsync(ctx context.Context) error { return f.parts.Policy.Fsync(ctx) }

// view runs fn on the current tree. If fn meets an inode that another machine
// has deleted, it runs again on pinned trees.
func view[T any](f *FS, fn func(tree.Reader) (T, error)) (result T, err error) {
	f.Freshen()
	keep := func(r tree.Reader) (err error) {
		result, err = fn(r)
		return err
	}
	err = f.parts.DB.View(func(r meta.Reader) error { return keep(tree.Reader{Reader: r}) })
	if errors.Is(err, syscall.ESTALE) {
		err = f.pins.view(keep)
	}
	return result, err
}

// viewInode is view for a question about one inode. fn gets the tree that has it, and its number there.
func viewInode[T any](f *FS, ino uint64, fn func(tree.Reader, *tree.Inode) (T, error)) (T, error) {
	return view(f, func(r tree.Reader) (result T, err error) {
		r, n, err := findInode(r, ino)
		if err != nil {
			return result, err
		}
		return fn(r, n)
	})
}

// update runs fn as one transaction. Inodes that it leaves without a name are
// deleted with it, unless they are referenced.
func (f *FS) update(fn func(*tree.Tx) error) error {
	var done *tree.Tx
	err := f.transact(func(t *tree.Tx, _ meta.Tx) error {
		done = t
		return fn(t)
	})
	if err == nil && done.Freed > 0 {
		f.parts.Policy.NoteDeleted(done.Freed, done.FreedEnd)
	}
	return err
}

// grow is update for changes that take room, which a full disk refuses.
func (f *FS) grow(fn func(*tree.Tx) error) error {
	if err := f.parts.Disk.CheckMetadataRoom(); err != nil {
		return err
	}
	return f.update(fn)
}

func (f *FS) transact(fn func(*tree.Tx, meta.Tx) error) error {
	if err := f.parts.Policy.CheckWritable(); err != nil {
		return err
	}
	return f.parts.DB.Update(func(tx meta.Tx) error {
		t := tree.NewTx(tx, f.parts.Now())
		t.NewGeneration = f.generation
		err := fn(t, tx)
		for _, ino := range t.Orphaned {
			if err == nil && !f.refs.keepOrphan(ino) {
				err = t.Purge(ino)
			}
		}
		return err
	})
}
