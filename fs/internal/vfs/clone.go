package vfs

import (
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// Clone makes part of a file share the data of part of another, which may be in a snapshot. It returns the
// target and the number of bytes, which may be less than was asked for.
//
// It fails with EOPNOTSUPP if any of that data is known to be damaged. The kernel
// then reads and writes it, so that the copy is either stored again or fails.
func (f *FS) Clone(fromIno, fromOff, toIno, toOff, length uint64) (n *tree.Inode, cloned uint64, err error) {
	if length, err = f.soundLength(fromIno, fromOff, length); err != nil {
		return nil, 0, err
	}
	err = f.grow(func(t *tree.Tx) error {
		source, own, err := find(t.Reader, fromIno)
		if err == nil {
			n, cloned, err = t.Clone(source, own, fromOff, toIno, toOff, length)
		}
		return err
	})
	return n, cloned, err
}

// soundLength checks as much of a range as one clone takes, and returns its length.
func (f *FS) soundLength(ino, off, length uint64) (uint64, error) {
	segments := map[segment.ID]bool{}
	length, err := viewInode(f, ino, func(r tree.Reader, n *tree.Inode) (uint64, error) {
		locator, count := f.parts.Data.Locator(r), 0
		err := r.Extents(n, off, off+min(length, n.Size-min(off, n.Size)), func(e tree.Extent) error {
			if count++; count > tree.MaxCloned {
				length = e.Off - off
				return meta.Stop
			}
			parts, err := locator.Locate(nil, space.At(e.Addr, e.Len()), 0)
			for _, p := range parts {
				if p.Info.Size > 0 {
					segments[p.Segment] = true
				}
			}
			return err
		})
		return length, err
	})
	if errors.Is(err, space.ErrUnplaced) || f.parts.Damaged != nil && slices.ContainsFunc(slices.Collect(maps.Keys(segments)), f.parts.Damaged) {
		return 0, syscall.EOPNOTSUPP
	}
	return length, err
}
