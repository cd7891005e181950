package tree

import (
	"errors"
	"syscall"
)

// Rename moves a name, as renameat2 does.
//
// A name that is replaced keeps its cursor, and so does an entry that stays in
// its folder: a listing under way shows neither of them twice.
func (t *Tx) Rename(oldParent uint64, oldName string, newParent uint64, newName string, mode RenameMode) error {
	if mode > RenameExchange {
		return syscall.EINVAL
	}
	from, err := t.folder(oldParent)
	to := from
	if err == nil && newParent != oldParent {
		to, err = t.folder(newParent)
	}
	if err != nil {
		return err
	}
	source, moved, err := t.child(oldParent, oldName)
	if err != nil {
		return err
	}
	target, other, err := t.child(newParent, newName)
	switch {
	case err != nil && (!errors.Is(err, syscall.ENOENT) || mode == RenameExchange):
		return err
	case other != nil && mode == RenameNoReplace:
		return syscall.EEXIST
	case target.Ino == source.Ino:
		return nil
	}
	if err := t.checkOutside(to, moved); err != nil {
		return err
	}

	t.detach(from, source, moved)
	switch {
	case mode == RenameExchange:
		if err := t.checkOutside(from, other); err != nil {
			return err
		}
		t.detach(to, target, other)
		t.attach(from, oldName, source.Cursor, other)
		t.put(other)
	case other != nil:
		if other.Ino == from.Ino {
			return syscall.ENOTEMPTY
		}
		if err := t.unlink(to, target, other, moved.IsDir()); err != nil {
			return err
		}
	case from == to:
		target.Cursor = source.Cursor
	}
	t.attach(to, newName, target.Cursor, moved)
	t.put(moved)
	t.modified(from)
	t.modified(to)
	return nil
}

// checkOutside refuses to move a folder into itself.
func (t *Tx) checkOutside(dir, moved *Inode) (err error) {
	for seen := map[uint64]bool{}; moved.IsDir() && err == nil && dir.Ino != Root; {
		if dir.Ino == moved.Ino {
			return syscall.EINVAL
		} else if seen[dir.Ino] {
			return insideItself(dir.Ino)
		}
		seen[dir.Ino] = true
		dir, err = t.Inode(dir.Parent)
	}
	return err
}
