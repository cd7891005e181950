package tree

import (
	"fmt"
	"math"
	"strings"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
)

// FirstCursor is the position of a folder's first entry, after "." and "..".
const FirstCursor = 3

// An Entry is a name in a folder. Its cursor is its place in a listing, which
// follows the order of creation and so the order of the data in the store.
type Entry struct {
	Name   string
	Ino    uint64
	Type   uint32 // as S_IFMT bits
	Cursor uint64
}

func entryKey(dir uint64, name string) string { return meta.Entries.Key(dir) + name }

func checkName(name string) error {
	switch {
	case len(name) > MaxName:
		return syscall.ENAMETOOLONG
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// find returns the zero Entry for a name that is free. It leaves out the type.
func (r Reader) find(dir uint64, name string) (Entry, error) {
	if err := checkName(name); err != nil {
		return Entry{}, err
	}
	value, err := r.Get(entryKey(dir, name))
	if value == nil {
		return Entry{}, err
	}
	d := meta.Decode(value)
	e := Entry{Name: name, Ino: d.Uint(MaxSize), Cursor: d.Uint(MaxSize)}
	_, err = d.Rest()
	return e, err
}

func (r Reader) child(dir uint64, name string) (Entry, *Inode, error) {
	e, err := r.find(dir, name)
	if err != nil {
		return e, nil, err
	} else if e.Ino == 0 {
		return e, nil, syscall.ENOENT
	}
	n, err := r.Inode(e.Ino)
	return e, n, err
}

// Lookup returns the inode that has a name in a folder. Any inode that has a
// name is its own ".".
func (r Reader) Lookup(dir uint64, name string) (*Inode, error) {
	if name != "." && name != ".." {
		_, n, err := r.child(dir, name)
		return n, err
	}
	n, err := r.Inode(dir)
	switch {
	case err != nil:
		return nil, err
	case n.Links == 0:
		return nil, syscall.ESTALE
	case name == "..":
		return r.Inode(n.Parent)
	}
	return n, nil
}

func parseCursor(key string, value []byte) (Entry, error) {
	d := meta.Decode(value)
	e := Entry{Cursor: meta.Number(key, 1), Ino: d.Uint(MaxSize), Type: uint32(d.Uint(15)) << 12}
	name, err := d.Rest()
	if e.Name = string(name); err != nil || checkName(e.Name) != nil {
		return e, fmt.Errorf("entry %d of folder %d: %w", e.Cursor, meta.Number(key, 0), meta.ErrMalformed)
	}
	return e, nil
}

// List calls fn for the entries of a folder whose cursors are later than
// after, until it fails or returns meta.Stop.
func (r Reader) List(dir, after uint64, fn func(Entry) error) error {
	return r.Scan(meta.Cursors.Key(dir, min(after, math.MaxInt64)+1), meta.Cursors.Key(dir+1), func(key string, value []byte) error {
		e, err := parseCursor(key, value)
		if err != nil {
			return err
		}
		return fn(e)
	})
}

// AllEntries calls fn for every name in every folder.
func (r Reader) AllEntries(fn func(dir uint64, e Entry) error) error {
	return r.Scan(meta.Cursors.Key(), meta.Cursors.Next(), func(key string, value []byte) error {
		e, err := parseCursor(key, value)
		if err != nil {
			return err
		}
		return fn(meta.Number(key, 0), e)
	})
}

// folder returns a folder that can take new entries.
func (t *Tx) folder(ino uint64) (*Inode, error) {
	dir, err := t.Inode(ino)
	switch {
	case err != nil:
		return nil, err
	case !dir.IsDir():
		return nil, syscall.ENOTDIR
	case dir.Links == 0:
		return nil, syscall.ENOENT
	}
	return dir, nil
}

func (t *Tx) checkFree(dir uint64, name string) error {
	e, err := t.find(dir, name)
	if e.Ino != 0 {
		return syscall.EEXIST
	}
	return err
}

// attach enters n in a folder under a free name, at a cursor that has just
// come free or, given 0, at the end. The caller stores both inodes.
func (t *Tx) attach(dir *Inode, name string, cursor uint64, n *Inode) {
	if cursor == 0 {
		cursor = dir.NextCursor
		dir.NextCursor++
	}
	t.tx.Insert(entryKey(dir.Ino, name), meta.Encoder(nil).Uint(n.Ino, cursor))
	t.tx.Insert(meta.Cursors.Key(dir.Ino, cursor), append(meta.Encoder(nil).Uint(n.Ino, uint64(n.Type()>>12)), name...))
	dir.Size++
	if n.IsDir() {
		dir.Links++
		n.Parent = dir.Ino
	}
}

// detach is the inverse of attach.
func (t *Tx) detach(dir *Inode, e Entry, n *Inode) {
	t.tx.Delete(entryKey(dir.Ino, e.Name))
	t.tx.Delete(meta.Cursors.Key(dir.Ino, e.Cursor))
	dir.Size--
	if n.IsDir() {
		dir.Links--
	}
}

// unlink takes one of its names from an inode, which must be a folder exactly
// if wantDir is set. The caller stores dir.
func (t *Tx) unlink(dir *Inode, e Entry, n *Inode, wantDir bool) error {
	switch {
	case wantDir && !n.IsDir():
		return syscall.ENOTDIR
	case !wantDir && n.IsDir():
		return syscall.EISDIR
	case n.IsDir() && n.Size > 0:
		return syscall.ENOTEMPTY
	}
	t.detach(dir, e, n)
	n.Links--
	if n.IsDir() || n.Links == 0 {
		n.Links = 0
		t.orphan(n)
	}
	t.put(n)
	return nil
}

// A Spec describes a new inode.
type Spec struct {
	Mode, Umask uint32
	UID, GID    uint32
	Rdev        uint32
	Target      string
}

// Create makes an inode under a new name.
func (t *Tx) Create(parent uint64, name string, spec Spec) (*Inode, error) {
	if err := t.checkFree(parent, name); err != nil {
		return nil, err
	}
	dir, n, err := t.newInode(parent, spec)
	if err != nil {
		return nil, err
	}
	n.Links = 1
	if n.IsDir() {
		n.Links, n.NextCursor = 2, FirstCursor
	}
	t.attach(dir, name, 0, n)
	t.tx.Insert(meta.Inodes.Key(n.Ino), n.encode())
	t.modified(dir)
	return n, nil
}

// CreateUnnamed makes an orphan, as O_TMPFILE does.
func (t *Tx) CreateUnnamed(parent uint64, spec Spec) (*Inode, error) {
	_, n, err := t.newInode(parent, spec)
	if err != nil {
		return nil, err
	}
	t.tx.Insert(meta.Inodes.Key(n.Ino), n.encode())
	t.orphan(n)
	return n, nil
}

func (t *Tx) newInode(parent uint64, spec Spec) (dir, n *Inode, err error) {
	if len(spec.Target) > maxTarget {
		return nil, nil, syscall.ENAMETOOLONG
	}
	if dir, err = t.folder(parent); err != nil {
		return nil, nil, err
	}
	n = &Inode{
		Mode: spec.Mode, UID: spec.UID, GID: spec.GID, Rdev: spec.Rdev,
		Target: spec.Target, Size: uint64(len(spec.Target)),
		Atime: t.now, Mtime: t.now, Ctime: t.now,
	}
	if dir.Mode&syscall.S_ISGID != 0 {
		n.GID = dir.GID
		if n.IsDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	err = t.count(func(totals *Totals) {
		totals.Inodes++
		totals.Made++
		n.Ino = Root + totals.Made
	})
	if err == nil {
		err = t.stamp(n)
	}
	if err == nil && n.Type() != syscall.S_IFLNK {
		err = t.inheritACL(dir, n, spec.Umask)
	}
	return dir, n, err
}

// Link gives an inode one more name.
func (t *Tx) Link(ino, parent uint64, name string) (*Inode, error) {
	if err := t.checkFree(parent, name); err != nil {
		return nil, err
	}
	dir, err := t.folder(parent)
	if err != nil {
		return nil, err
	}
	n, err := t.Inode(ino)
	switch {
	case err != nil:
		return nil, err
	case n.IsDir():
		return nil, syscall.EPERM
	case n.Links == maxLinks:
		return nil, syscall.EMLINK
	case n.Links == 0:
		t.tx.Delete(meta.Orphans.Key(ino))
	}
	n.Links++
	t.attach(dir, name, 0, n)
	t.put(n)
	t.modified(dir)
	return n, nil
}

// Remove deletes a name: an empty folder's if isDir is set, or else any other.
func (t *Tx) Remove(parent uint64, name string, isDir bool) error {
	dir, err := t.folder(parent)
	if err != nil {
		return err
	}
	e, n, err := t.child(parent, name)
	if err == nil {
		err = t.unlink(dir, e, n, isDir)
	}
	if err == nil {
		t.modified(dir)
	}
	return err
}
