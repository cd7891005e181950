package vfs

import (
	"context"
	"syscall"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// Write puts p into a file at an offset, and returns the file's inode. ctx ends
// a wait for room in the spool.
func (f *FS) Write(ctx context.Context, ino, off uint64, p []byte) (*tree.Inode, error) {
	return f.write(ctx, ino, &off, p)
}

// Append is Write at the file's end, wherever that is when the write takes effect.
func (f *FS) Append(ctx context.Context, ino uint64, p []byte) (*tree.Inode, error) {
	return f.write(ctx, ino, nil, p)
}

// write appends if off is nil.
func (f *FS) write(ctx context.Context, ino uint64, off *uint64, p []byte) (n *tree.Inode, err error) {
	if InSnapshot(ino) {
		return nil, syscall.EROFS
	} else if len(p) == 0 {
		return f.GetAttr(ino)
	}
	f.NoteUse()
	if err := f.parts.Policy.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	f.writeMu.Lock()
	defer f.writeMu.Unlock()
	addr, checksums, err := f.parts.Spool.Append(p, alignment(off, len(p)), ino)
	if err != nil {
		return nil, err
	}
	noteWritten := func(tx meta.Tx) {
		tx.Set(space.WrittenKey, meta.Encoder(nil).Uint(addr+uint64(len(p))))
		tx.Set(checksums.Key, checksums.Value)
	}
	err = f.transact(func(t *tree.Tx, tx meta.Tx) error {
		if off == nil {
			if n, err = t.Inode(ino); err != nil {
				return err
			}
			off = &n.Size
		}
		if n, err = t.Write(ino, *off, uint64(len(p)), addr); err != nil {
			return err
		}
		noteWritten(tx)
		return nil
	})
	if err != nil {
		_ = f.parts.DB.Update(func(tx meta.Tx) error { // or the bytes would keep their room in the spool
			noteWritten(tx)
			return nil
		})
	}
	return n, err
}

// alignment gives whole pages of large files whole blocks, so that a page is
// read with one record. Small files are packed without gaps.
func alignment(off *uint64, length int) uint64 {
	whole := off != nil && *off%segment.BlockSize == 0 && length%segment.BlockSize == 0
	if whole && (length >= 128<<10 || *off >= 256<<10) {
		return segment.BlockSize
	}
	return 1
}

// Allocate does what fallocate does. free is how much more data the stores can take.
func (f *FS) Allocate(ino, off, length uint64, flags tree.AllocateFlags, free uint64) (n *tree.Inode, err error) {
	run := f.grow
	if flags&tree.PunchHole != 0 {
		run = f.update // a way to make room
	}
	err = run(func(t *tree.Tx) error {
		n, err = t.Allocate(ino, off, length, flags, free)
		return err
	})
	return n, err
}
