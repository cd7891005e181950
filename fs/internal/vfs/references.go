package vfs

import (
	"maps"
	"slices"
	"sync"

	"github.com/porfs/porfs/fs/internal/tree"
)

// references counts how often each inode has been handed to a front end. An
// inode outlives its last name until all of those have been released.
type references struct {
	mu      sync.Mutex // guards the maps; taken after the database's lock
	counts  map[uint64]uint64
	orphans map[uint64]bool // the referenced inodes that have lost their last name
}

// add is called within the view or transaction that found the inode.
func (r *references) add(ino uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts == nil {
		r.counts, r.orphans = map[uint64]uint64{}, map[uint64]bool{}
	}
	r.counts[ino]++
}

// keepOrphan reports whether an orphan is referenced, and if so leaves it for Release to delete.
func (r *references) keepOrphan(ino uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts[ino] > 0 {
		r.orphans[ino] = true
	}
	return r.counts[ino] > 0
}

// drop reports whether the inode is an orphan that has just lost its last reference.
func (r *references) drop(ino, count uint64) (purge bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts[ino] > count {
		r.counts[ino] -= count
		return false
	}
	purge = r.orphans[ino]
	delete(r.counts, ino)
	delete(r.orphans, ino)
	return purge
}

func (r *references) dropAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.counts)
	clear(r.orphans)
}

// Referenced returns the inodes that a front end holds.
func (f *FS) Referenced() []uint64 {
	f.refs.mu.Lock()
	defer f.refs.mu.Unlock()
	return slices.Collect(maps.Keys(f.refs.counts))
}

// Release gives back some references to an inode.
func (f *FS) Release(ino, count uint64) error {
	if !f.refs.drop(ino, count) {
		return nil
	}
	return f.update(func(t *tree.Tx) error { return t.Purge(ino) })
}

// ReleaseAll deletes every orphan, for when no file can be open.
func (f *FS) ReleaseAll() error {
	f.refs.dropAll()
	return f.ReleaseOrphans()
}

// ReleaseOrphans deletes the orphans that an earlier writer has left, or leaves those that are referenced for Release.
func (f *FS) ReleaseOrphans() error {
	return f.update(func(t *tree.Tx) (err error) {
		t.Orphaned, err = t.Orphans()
		return err
	})
}
