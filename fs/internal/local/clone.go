package local

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/statedir"
)

// CloneForFollower replaces the copy in the first free folder of a follower by a clone of a
// writer's. The next follower then has no state to load. It does nothing while changes are pending.
func (c *Copy) CloneForFollower() error {
	if c.DB.Dirty() {
		return nil
	}
	view, err := c.opts.State.LockView()
	if err != nil {
		return err
	}
	defer view.Release()
	// Whatever a crash interrupts, the folder has one whole database or none.
	dir := filepath.Join(view.Path, statedir.LocalDir)
	next, old := dir+".new", dir+".old"
	removeOthers := func() error { return errors.Join(c.opts.FS.RemoveAll(next), c.opts.FS.RemoveAll(old)) }
	if err := removeOthers(); err != nil {
		return err
	}
	switch err = c.cloneInto(next); {
	case errors.Is(err, metadb.ErrDirty):
		err = nil
	case err == nil:
		if err = c.opts.FS.Rename(dir, old); err == nil || errors.Is(err, os.ErrNotExist) {
			err = errors.Join(c.opts.FS.Rename(next, dir), c.Disk.SyncDir(view.Path))
		}
	}
	return errors.Join(err, removeOthers())
}

func (c *Copy) cloneInto(dir string) error {
	if err := c.opts.FS.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	c.headMu.RLock()
	defer c.headMu.RUnlock()
	clone := &Copy{writerID: newWriterID()} // which has made no head
	return c.DB.Clone(disk.New(c.opts.FS, dir), clone.cleanKeys(c.head, false))
}
