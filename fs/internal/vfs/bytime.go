package vfs

import (
	"syscall"

	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/tree"
)

// Samba shows a snapshot as a Previous Version only if it can read a time from its name. So
// the folder of snapshots has an unlisted one, with a symbolic link of such a name for each.
// The links have the inode number 0 in their snapshots.
const (
	byTimeName = ".by-time"
	byTimeDir  = snapshotsDir | (tree.Root + 1)
	linkLayout = "@GMT-2006.01.02-15.04.05"
)

func isLink(ino uint64) bool { return ino > snapshotsDir && ino&inodeMask == 0 }

func byTimeInode(r tree.Reader) (*tree.Inode, error) {
	n, err := snapshotsInode(r)
	if err == nil {
		n.Ino, n.Parent = byTimeDir, snapshotsDir
	}
	return n, err
}

func linkTo(s kept.Snapshot) *tree.Inode {
	target := "../" + folderName(s.Name)
	return &tree.Inode{
		Ino: uint64(placeFor(s)), Mode: syscall.S_IFLNK | 0o777, Links: 1, Target: target, Size: uint64(len(target)),
		Atime: s.Time, Mtime: s.Time, Ctime: s.Time,
	}
}

// eachLink leaves out a snapshot if an earlier one was taken in the same second.
func eachLink(r tree.Reader, fn func(name string, s kept.Snapshot)) error {
	taken := map[int64]bool{}
	return eachShown(r, 0, func(s kept.Snapshot) error {
		if !taken[s.Time.Unix()] {
			taken[s.Time.Unix()] = true
			fn(s.Time.UTC().Format(linkLayout), s)
		}
		return nil
	})
}

func lookupLink(r tree.Reader, wanted string) (link *tree.Inode, err error) {
	err = eachLink(r, func(name string, s kept.Snapshot) {
		if name == wanted {
			link = linkTo(s)
		}
	})
	if err == nil && link == nil {
		err = syscall.ENOENT
	}
	return link, err
}

func listLinks(r tree.Reader, page Page) (entries []DirEntry, err error) {
	err = eachLink(r, func(name string, s kept.Snapshot) {
		if cursorOf(s) <= page.After || len(entries) >= page.Limit {
			return
		}
		e := DirEntry{Entry: tree.Entry{Name: name, Ino: uint64(placeFor(s)), Type: syscall.S_IFLNK, Cursor: cursorOf(s)}}
		if page.Inodes {
			e.Inode = linkTo(s)
		}
		entries = append(entries, e)
	})
	return entries, err
}
