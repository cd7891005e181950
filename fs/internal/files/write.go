package files

import (
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// Write puts p into a file at an offset, and returns the file's inode.
func (f *FS) Write(ino, off uint64, p []byte, killed Killed) (n *tree.Inode, err error) {
	if len(p) == 0 {
		err = f.View(func(r tree.Reader) error {
			n, err = r.Inode(ino)
			return err
		})
		return n, err
	}
	f.NoteUse()
	if err := f.parts.Keeper.Admit(killed); err != nil {
		return nil, err
	}
	f.writeMu.Lock()
	defer f.writeMu.Unlock()
	addr, err := f.parts.Spool.Append(p, alignment(off, len(p)))
	if err != nil {
		return nil, err
	}
	err = f.update(func(t *tree.Tx, tx meta.Tx) error {
		tx.Set(space.WrittenKey, meta.Encoder(nil).Uint(addr+uint64(len(p))))
		n, err = t.Write(ino, off, uint64(len(p)), addr)
		return err
	})
	return n, err
}

// alignment gives whole pages of large files whole blocks, so that a page is
// read with one record. Small files are packed without gaps.
func alignment(off uint64, length int) uint64 {
	whole := off%segment.BlockSize == 0 && length%segment.BlockSize == 0
	if whole && (length >= 128<<10 || off >= 256<<10) {
		return segment.BlockSize
	}
	return 1
}
