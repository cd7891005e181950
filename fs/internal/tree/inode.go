// Package tree is a volume's namespace: inodes, folders, extents and extended
// attributes, as keys in a transaction. It does no I/O of its own, knows file
// data only by address, and leaves permission checks to its callers.
//
// What POSIX calls an error comes back as a syscall.Errno.
package tree

import (
	"fmt"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/porfs/porfs/fs/internal/meta"
)

// Root is the inode number of the top folder. No state gives a number to two files.
const Root = 1

// The limits of a tree.
const (
	MaxName = 255
	MaxSize = math.MaxInt64

	maxTarget = 4095
	maxLinks  = math.MaxInt32
)

// An Inode is a file of any type, without its names and its data.
type Inode struct {
	Ino                   uint64
	Mode, UID, GID, Links uint32
	Rdev                  uint32
	Size                  uint64 // of a folder, the number of its entries
	Allocated             uint64 // the bytes that are not in holes
	Atime, Mtime, Ctime   time.Time

	Parent     uint64 // of a folder
	NextCursor uint64 // of a folder: the position of its next new entry
	Target     string // of a symbolic link

	// Generation is not stored with the inode, and is 0 unless a front end has been
	// handed the inode by name. See Reader.Generation.
	Generation uint32

	xattrNames uint64 // the length of the list of its extended attributes
}

// Type returns the S_IFMT bits of the mode.
func (n *Inode) Type() uint32 { return n.Mode & syscall.S_IFMT }

// IsDir reports whether the inode is a folder.
func (n *Inode) IsDir() bool { return n.Type() == syscall.S_IFDIR }

func (n *Inode) encode() []byte {
	e := make(meta.Encoder, 0, 64+len(n.Target)).
		Uint(uint64(n.Mode), uint64(n.UID), uint64(n.GID), uint64(n.Links), uint64(n.Rdev)).
		Uint(n.Size, n.Allocated, n.Parent, n.NextCursor, n.xattrNames).
		Time(n.Atime).Time(n.Mtime).Time(n.Ctime)
	return append(e, n.Target...)
}

func parseInode(ino uint64, value []byte) (*Inode, error) {
	d, n := meta.Decode(value), &Inode{Ino: ino}
	for _, field := range [...]*uint32{&n.Mode, &n.UID, &n.GID, &n.Links, &n.Rdev} {
		*field = uint32(d.Uint(math.MaxUint32))
	}
	for _, field := range [...]*uint64{&n.Size, &n.Allocated, &n.Parent, &n.NextCursor, &n.xattrNames} {
		*field = d.Uint(MaxSize)
	}
	n.Atime, n.Mtime, n.Ctime = d.Time(), d.Time(), d.Time()
	target, err := d.Rest()
	if err != nil || len(target) > maxTarget {
		return nil, fmt.Errorf("inode %d: %w", ino, meta.ErrMalformed)
	}
	n.Target = string(target)
	return n, nil
}

// A Reader reads one state of a tree.
type Reader struct{ meta.Reader }

var started = time.Now()

// Inode fails with ESTALE if there is no such inode. The top folder is not
// stored until it first changes, and belongs to whoever looks at it till then.
func (r Reader) Inode(ino uint64) (*Inode, error) {
	value, err := r.Get(meta.Inodes.Key(ino))
	switch {
	case err != nil:
		return nil, err
	case value != nil:
		return parseInode(ino, value)
	case ino != Root:
		return nil, syscall.ESTALE
	}
	return &Inode{
		Ino: Root, Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Links: 2,
		Atime: started, Mtime: started, Ctime: started, Parent: Root, NextCursor: FirstCursor,
	}, nil
}

// Totals are the counters of a whole tree.
type Totals struct {
	Inodes    uint64 // besides the top folder
	Allocated uint64
	Made      uint64 // inodes ever
}

// Encode returns the value of the counters' key.
func (t Totals) Encode() []byte { return meta.Encoder(nil).Uint(t.Inodes, t.Allocated, t.Made) }

// Totals returns the tree's counters.
func (r Reader) Totals() (t Totals, err error) {
	value, err := r.Get(meta.Totals.Key())
	if value == nil {
		return t, err
	}
	return ParseTotals(value)
}

// ParseTotals undoes Totals.Encode.
func ParseTotals(value []byte) (t Totals, err error) {
	d := meta.Decode(value)
	t = Totals{d.Uint(MaxSize), d.Uint(math.MaxUint64), d.Uint(MaxSize)}
	_, err = d.Rest()
	return t, err
}

// A Tx changes a tree.
type Tx struct {
	Reader
	tx  meta.Tx
	now time.Time

	// NewGeneration is the generation of the inodes that the transaction makes.
	NewGeneration uint32
	// Orphaned lists the inodes that the transaction has left without a name.
	// They stay until Purge, since they may be open.
	Orphaned []uint64
	// Freed counts the bytes that it has taken out of files, which all lie before the address FreedEnd.
	Freed, FreedEnd uint64
}

// NewTx returns a transaction whose changes bear the given time.
func NewTx(tx meta.Tx, now time.Time) *Tx { return &Tx{Reader: Reader{tx}, tx: tx, now: now} }

// Inode returns one that may be changed. Numbers that no tree has stand for the files of snapshots.
func (t *Tx) Inode(ino uint64) (*Inode, error) {
	if ino > MaxSize {
		return nil, syscall.EROFS
	}
	return t.Reader.Inode(ino)
}

// put stores an inode that has changed.
func (t *Tx) put(n *Inode) {
	n.Ctime = t.now
	t.tx.Set(meta.Inodes.Key(n.Ino), n.encode())
}

// modified stores an inode whose content has changed.
func (t *Tx) modified(n *Inode) {
	n.Mtime = t.now
	t.put(n)
}

func (t *Tx) count(change func(*Totals)) error {
	totals, err := t.Totals()
	if err != nil {
		return err
	}
	change(&totals)
	t.tx.Set(meta.Totals.Key(), totals.Encode())
	return nil
}

// An AttrChange names the attributes to set.
type AttrChange struct {
	Mode, UID, GID *uint32
	Size           *uint64
	Atime, Mtime   *time.Time
	// AtimeNow and MtimeNow ask for the transaction's time instead.
	AtimeNow, MtimeNow bool
	// Unprivileged, if set, is who makes a change that setuid and setgid bits
	// must not outlast.
	Unprivileged Caller
}

// SetAttr changes an inode's attributes, and returns them.
func (t *Tx) SetAttr(ino uint64, c AttrChange) (*Inode, error) {
	n, err := t.Inode(ino)
	if err != nil {
		return nil, err
	}
	if c.Size != nil {
		if err := t.truncate(n, *c.Size); err != nil {
			return nil, err
		}
	}
	if c.Unprivileged != nil {
		n.Mode &^= n.Forfeits(c.Unprivileged)
	}
	if c.Mode != nil {
		n.Mode = n.Type() | *c.Mode&0o7777
		if err := t.chmodACL(n); err != nil {
			return nil, err
		}
	}
	if c.AtimeNow {
		c.Atime = &t.now
	}
	if c.MtimeNow {
		c.Mtime = &t.now
	}
	assign(&n.UID, c.UID)
	assign(&n.GID, c.GID)
	assign(&n.Atime, c.Atime)
	assign(&n.Mtime, c.Mtime)
	t.put(n)
	return n, nil
}

func assign[T any](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// Privileges returns the mode bits by which running the file grants rights.
func (n *Inode) Privileges() uint32 {
	switch {
	case n.IsDir():
		return 0
	case n.Mode&syscall.S_IXGRP == 0:
		return n.Mode & syscall.S_ISUID
	}
	return n.Mode & (syscall.S_ISUID | syscall.S_ISGID)
}

// A Caller is who asks for a change.
type Caller interface {
	// InGroup reports whether the caller counts as a member of a group.
	InGroup(gid uint32) bool
}

// Forfeits returns the mode bits that an unprivileged change clears: the
// privileges and, for callers outside the file's group, any setgid bit.
func (n *Inode) Forfeits(caller Caller) uint32 {
	bits := n.Privileges()
	if !n.IsDir() && n.Mode&^bits&syscall.S_ISGID != 0 && !caller.InGroup(n.GID) {
		bits |= syscall.S_ISGID
	}
	return bits
}

// Orphans returns the inodes that have no name.
func (r Reader) Orphans() (inos []uint64, err error) {
	err = r.Scan(meta.Orphans.Key(), meta.Orphans.Next(), func(key string, _ []byte) error {
		inos = append(inos, meta.Number(key, 0))
		return nil
	})
	return inos, err
}

func (t *Tx) orphan(n *Inode) {
	t.tx.Insert(meta.Orphans.Key(n.Ino), nil)
	t.Orphaned = append(t.Orphaned, n.Ino)
}

// Purge deletes an inode, unless it has a name again.
func (t *Tx) Purge(ino uint64) error {
	n, err := t.Inode(ino)
	if err != nil || n.Links > 0 {
		return err
	}
	if err := t.punch(n, 0, n.Size); err != nil {
		return err
	}
	names, err := t.XattrNames(n)
	if err != nil {
		return err
	}
	for _, name := range names {
		t.tx.Delete(xattrKey(ino, name))
	}
	t.tx.Delete(meta.Inodes.Key(ino))
	t.tx.Delete(meta.Orphans.Key(ino))
	return t.count(func(totals *Totals) { totals.Inodes-- })
}
