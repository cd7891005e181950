package vfs

import (
	"errors"
	"net/url"
	"strings"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/tree"
)

// SnapshotsName is the name under which a mount's top folder has the snapshots.
const SnapshotsName = ".snapshots"

// The files of snapshots have numbers that no tree has: the top bit, the snapshot's
// id, and the inode's own number. With neither of those, it is the folder of snapshots.
const (
	snapshotsDir = 1 << 63
	inodeBits    = 40
	inodeMask    = 1<<inodeBits - 1
)

// InSnapshot reports whether an inode is the folder of snapshots, or lies in that.
func InSnapshot(ino uint64) bool { return ino >= snapshotsDir }

// ComesAndGoes reports whether an inode is the folder of snapshots, one of its entries,
// or a link to one. No operation tells a front end when those change.
func ComesAndGoes(ino uint64) bool {
	return InSnapshot(ino) && ino&inodeMask <= tree.Root || ino == byTimeDir
}

// UnlistedName returns the name of a folder that no listing has, or else "".
func UnlistedName(ino uint64) string {
	switch ino {
	case snapshotsDir:
		return SnapshotsName
	case byTimeDir:
		return byTimeName
	}
	return ""
}

// A place is the number of the folder of snapshots with a snapshot's id, or 0 for the volume's own tree.
type place uint64

func placeOf(ino uint64) place {
	if !InSnapshot(ino) {
		return 0
	}
	return place(ino &^ inodeMask)
}

func placeFor(s kept.Snapshot) place { return place(snapshotsDir | s.ID<<inodeBits) }

func snapshotOf(r tree.Reader, ino uint64) (kept.Snapshot, error) {
	s, ok, err := kept.ByID(r, ino&^snapshotsDir>>inodeBits)
	if err == nil && !ok {
		err = syscall.ESTALE
	}
	return s, err
}

// find returns the tree that has an inode, and the inode's number there.
func find(r tree.Reader, ino uint64) (tree.Reader, uint64, error) {
	if !InSnapshot(ino) {
		return r, ino, nil
	}
	s, err := snapshotOf(r, ino)
	return tree.Reader{Reader: s.View(r.Reader)}, ino & inodeMask, err
}

// findInode is find, and returns the inode as that tree has it.
func findInode(r tree.Reader, ino uint64) (_ tree.Reader, n *tree.Inode, err error) {
	switch {
	case ino == snapshotsDir:
		n, err = snapshotsInode(r)
	case ino == byTimeDir:
		n, err = byTimeInode(r)
	case isLink(ino):
		var s kept.Snapshot
		if s, err = snapshotOf(r, ino); err == nil {
			n = linkTo(s)
		}
	default:
		if r, ino, err = find(r, ino); err == nil {
			n, err = r.Inode(ino)
		}
	}
	return r, n, err
}

// show undoes find.
func (p place) show(n *tree.Inode) *tree.Inode {
	if p == 0 || n == nil || InSnapshot(n.Ino) {
		return n
	}
	if n.Ino == tree.Root {
		n.Parent = snapshotsDir
	} else {
		n.Parent |= uint64(p)
	}
	n.Ino |= uint64(p)
	return n
}

// Snapshots returns the folder of snapshots, which needs no reference. It is there only
// while there are any, so that its name is free otherwise.
func (f *FS) Snapshots() (*tree.Inode, error) {
	return view(f, func(r tree.Reader) (*tree.Inode, error) {
		if found, err := listSnapshots(r, Page{Limit: 1}); err != nil {
			return nil, err
		} else if len(found) == 0 {
			return nil, syscall.ENOENT
		}
		return snapshotsInode(r)
	})
}

// snapshotsInode has one link, which tells programs not to count the folders in it by that.
func snapshotsInode(r tree.Reader) (*tree.Inode, error) {
	top, err := r.Inode(tree.Root)
	if err != nil {
		return nil, err
	}
	return &tree.Inode{
		Ino: snapshotsDir, Parent: tree.Root, Mode: syscall.S_IFDIR | 0o555, UID: top.UID, GID: top.GID, Links: 1,
		Atime: top.Atime, Mtime: top.Mtime, Ctime: top.Ctime,
	}, nil
}

// folderName escapes, as in a URL, the name of a snapshot that no folder can have.
func folderName(name string) string {
	if name == "." || name == ".." {
		return strings.Repeat("%2E", len(name))
	} else if strings.Contains(name, "/") {
		return strings.NewReplacer("%", "%25", "/", "%2F").Replace(name)
	}
	return name
}

func findSnapshot(r tree.Reader, folder string) (kept.Snapshot, error) {
	s, ok, err := kept.Find(r, folder)
	if name, bad := url.PathUnescape(folder); !ok && err == nil && bad == nil && folderName(name) == folder {
		s, ok, err = kept.Find(r, name)
	}
	if err == nil && !ok {
		err = syscall.ENOENT
	}
	return s, err
}

func topOf(r tree.Reader, s kept.Snapshot) (*tree.Inode, error) {
	n, err := tree.Reader{Reader: s.View(r.Reader)}.Inode(tree.Root)
	return placeFor(s).show(n), err
}

func lookupInSnapshot(r tree.Reader, dir uint64, name string) (*tree.Inode, error) {
	switch {
	case dir == snapshotsDir && name == "..":
		return r.Inode(tree.Root)
	case ComesAndGoes(dir) && name == "..":
		return snapshotsInode(r)
	case name == "." && ComesAndGoes(dir):
		_, n, err := findInode(r, dir)
		return placeOf(dir).show(n), err
	case dir == byTimeDir:
		return lookupLink(r, name)
	case dir == snapshotsDir:
		s, err := findSnapshot(r, name)
		if errors.Is(err, syscall.ENOENT) && name == byTimeName {
			return byTimeInode(r)
		} else if err != nil {
			return nil, err
		}
		return topOf(r, s)
	}
	r, own, err := find(r, dir)
	if err != nil {
		return nil, err
	}
	n, err := r.Lookup(own, name)
	return placeOf(dir).show(n), err
}

// eachShown is kept.Each, without a snapshot whose escaped name is too long, or is another's own.
func eachShown(r tree.Reader, after uint64, fn func(kept.Snapshot) error) error {
	return kept.Each(r, after, func(s kept.Snapshot) error {
		if name := folderName(s.Name); name != s.Name {
			if _, taken, err := kept.Find(r, name); err != nil || taken || len(name) > tree.MaxName {
				return err
			}
		}
		return fn(s)
	})
}

const beforeFirst = tree.FirstCursor - 1

func cursorOf(s kept.Snapshot) uint64 { return beforeFirst + s.ID }

func listSnapshots(r tree.Reader, page Page) (entries []DirEntry, err error) {
	err = eachShown(r, max(page.After, beforeFirst)-beforeFirst, func(s kept.Snapshot) (err error) {
		if len(entries) >= page.Limit {
			return meta.Stop
		}
		e := DirEntry{Entry: tree.Entry{Name: folderName(s.Name), Ino: uint64(placeFor(s)) | tree.Root, Type: syscall.S_IFDIR, Cursor: cursorOf(s)}}
		if page.Inodes {
			e.Inode, err = topOf(r, s)
		}
		entries = append(entries, e)
		return err
	})
	return entries, err
}
