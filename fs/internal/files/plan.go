package files

import (
	"syscall"

	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// A plan says where the bytes of a read are. Those in no part are zeros.
type plan struct {
	fileSize uint64
	length   int
	parts    []space.Part
}

func (f *FS) plan(ino, off uint64, length int) (p plan, err error) {
	version := f.parts.DB.Version()
	if p, ok := f.tracts.plan(version, ino, off, length); ok {
		return p, nil
	}
	err = f.View(func(r tree.Reader) error {
		n, err := r.Inode(ino)
		if err != nil {
			return err
		} else if n.IsDir() {
			return syscall.EISDIR
		}
		p = plan{fileSize: n.Size, length: int(min(uint64(length), n.Size-min(off, n.Size)))}
		locator, end := f.parts.Data.Locator(r), off+uint64(p.length)
		var last tree.Extent
		err = r.Overlapping(n, off, end, func(e tree.Extent) (err error) {
			last, e = e, e.Clip(off, end)
			p.parts, err = locator.Locate(p.parts, space.At(e.Addr, e.Len()), int(e.Off-off))
			return err
		})
		if err == nil && len(p.parts) == 1 && p.parts[0].Info.Size > 0 {
			part := locator.Around(space.At(last.Addr, last.Len()))
			f.tracts.keep(version, tract{ino, n.Size, last.Off + part.Start - last.Addr, part})
		}
		return err
	})
	return p, err
}

func (p plan) clearHoles(buf []byte) {
	at := 0
	for _, part := range p.parts {
		clear(buf[at:part.At])
		at = part.At + part.Len()
	}
	clear(buf[at:p.length])
}
