package vfs

import (
	"errors"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/tree"
)

// Lookup returns the inode that has a name in a folder, with a reference that
// the caller releases. It also knows "." and "..".
func (f *FS) Lookup(dir uint64, name string) (*tree.Inode, error) {
	return view(f, func(r tree.Reader) (*tree.Inode, error) {
		if InSnapshot(dir) {
			n, err := lookupInSnapshot(r, dir, name)
			return withGeneration(r, n, err)
		}
		n, err := r.Lookup(dir, name)
		if n, err = withGeneration(r, n, err); err == nil {
			f.refs.add(n.Ino)
		}
		return n, err
	})
}

// growReferenced runs a change that hands out an inode.
func (f *FS) growReferenced(fn func(*tree.Tx) (*tree.Inode, error)) (n *tree.Inode, err error) {
	err = f.grow(func(t *tree.Tx) error {
		if n, err = fn(t); err == nil {
			f.refs.add(n.Ino)
		}
		return err
	})
	return n, err
}

// Create makes a file of any type, and returns it with a reference.
func (f *FS) Create(dir uint64, name string, spec tree.Spec) (*tree.Inode, error) {
	return f.growReferenced(func(t *tree.Tx) (*tree.Inode, error) { return t.Create(dir, name, spec) })
}

// CreateUnnamed makes a file that lasts as long as its reference, unless it is given a name.
func (f *FS) CreateUnnamed(dir uint64, spec tree.Spec) (*tree.Inode, error) {
	return f.growReferenced(func(t *tree.Tx) (*tree.Inode, error) { return t.CreateUnnamed(dir, spec) })
}

// Link gives an inode one more name, and returns it with a reference.
func (f *FS) Link(ino, dir uint64, name string) (*tree.Inode, error) {
	return f.growReferenced(func(t *tree.Tx) (*tree.Inode, error) {
		n, err := t.Link(ino, dir, name)
		return withGeneration(t.Reader, n, err)
	})
}

// LinkOver gives an inode a name, which it takes from any file but a folder in the same step.
func (f *FS) LinkOver(ino, dir uint64, name string) error {
	return f.grow(func(t *tree.Tx) error {
		if err := t.Remove(dir, name, false); err != nil && !errors.Is(err, syscall.ENOENT) {
			return err
		}
		_, err := t.Link(ino, dir, name)
		return err
	})
}

// Unlink deletes the name of anything but a folder.
func (f *FS) Unlink(dir uint64, name string) error {
	return f.update(func(t *tree.Tx) error { return t.Remove(dir, name, false) })
}

// Rmdir deletes an empty folder.
func (f *FS) Rmdir(dir uint64, name string) error {
	return f.update(func(t *tree.Tx) error { return t.Remove(dir, name, true) })
}

// Rename moves a name.
func (f *FS) Rename(oldDir uint64, oldName string, newDir uint64, newName string, mode tree.RenameMode) error {
	return f.update(func(t *tree.Tx) error { return t.Rename(oldDir, oldName, newDir, newName, mode) })
}

// RenameLeaving is Rename, and makes a new file under the old name in the same step.
func (f *FS) RenameLeaving(oldDir uint64, oldName string, newDir uint64, newName string, mode tree.RenameMode, left tree.Spec) error {
	return f.grow(func(t *tree.Tx) error {
		if err := t.Rename(oldDir, oldName, newDir, newName, mode); err != nil {
			return err
		}
		_, err := t.Create(oldDir, oldName, left)
		return err
	})
}

// A Page asks for part of a folder's entries, in the order of their cursors.
type Page struct {
	After uint64 // the cursor of the last entry that is known, or 0
	// End is the Listing's End for the first page, or 0 if this is the first.
	// Without it, a program that makes a file for each one it finds would never finish.
	End   uint64
	Limit int
	// Inodes asks for each entry's inode, with a reference.
	Inodes bool
}

// A Listing is one page of a folder's entries, without "." and "..".
type Listing struct {
	Dir     *tree.Inode
	Entries []DirEntry
	End     uint64 // the first cursor that was unused when the first page was read
}

// A DirEntry is a name in a folder.
type DirEntry struct {
	tree.Entry
	Inode *tree.Inode // if it was asked for
}

// ReadDir lists a page of a folder. Only the last has fewer entries than its limit.
func (f *FS) ReadDir(dir uint64, page Page) (Listing, error) {
	return view(f, func(r tree.Reader) (Listing, error) {
		l, err := list(r, dir, page)
		known := generations{tree: r}
		for _, e := range l.Entries {
			_, err = known.fill(e.Inode, err)
		}
		if err != nil {
			return Listing{}, err
		}
		if page.Inodes && !InSnapshot(dir) {
			for _, e := range l.Entries {
				f.refs.add(e.Ino)
			}
		}
		return l, nil
	})
}

func list(r tree.Reader, dir uint64, page Page) (Listing, error) {
	r, n, err := findInode(r, dir)
	switch {
	case err != nil:
		return Listing{}, err
	case dir == snapshotsDir:
		entries, err := listSnapshots(r, page)
		return Listing{Dir: n, Entries: entries}, err
	case dir == byTimeDir:
		entries, err := listLinks(r, page)
		return Listing{Dir: n, Entries: entries}, err
	}
	own, at := n.Ino, placeOf(dir)
	l := Listing{Dir: at.show(n), End: page.End}
	if l.End == 0 {
		l.End = n.NextCursor
	}
	if max(page.After+1, tree.FirstCursor) >= l.End {
		return l, nil
	}
	err = r.List(own, page.After, func(e tree.Entry) (err error) {
		if e.Cursor >= l.End || len(l.Entries) >= page.Limit {
			return meta.Stop
		}
		entry := DirEntry{Entry: e}
		if page.Inodes {
			entry.Inode, err = r.Inode(e.Ino)
		}
		entry.Ino, entry.Inode = e.Ino|uint64(at), at.show(entry.Inode)
		l.Entries = append(l.Entries, entry)
		return err
	})
	return l, err
}
