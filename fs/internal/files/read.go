package files

import (
	"slices"
	"syscall"

	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// maxMoves is how often a read follows data that moves away under it.
const maxMoves = 8

// A plan says where the bytes of a read are. Those in no part are zeros.
type plan struct {
	fileSize uint64
	length   int
	parts    []space.Part
}

func (f *FS) plan(ino, off uint64, length int) (p plan, err error) {
	err = f.View(func(r tree.Reader) error {
		n, err := r.Inode(ino)
		if err != nil {
			return err
		} else if n.IsDir() {
			return syscall.EISDIR
		}
		p = plan{fileSize: n.Size, length: int(min(uint64(length), n.Size-min(off, n.Size)))}
		locator := f.parts.Data.Locator(r)
		return r.Extents(n, off, off+uint64(p.length), func(e tree.Extent) (err error) {
			p.parts, err = locator.Locate(p.parts, space.Range{Start: e.Addr, End: e.Addr + e.Len()}, int(e.Off-off))
			return err
		})
	})
	return p, err
}

// Read fills buf from a file, and returns fewer bytes only at the file's end.
//
// It holds no lock while it waits for data, so an upload or the garbage
// collector can take the bytes from where the plan saw them. They are then in
// the place that a new plan gives.
func (f *FS) Read(ino, off uint64, buf []byte) (int, error) {
	f.NoteUse()
	p, err := f.plan(ino, off, len(buf))
	if err != nil || p.length == 0 {
		return 0, err
	}
	access, ahead := f.streams.note(ino, off, uint64(p.length), p.fileSize)
	if access == space.Random && f.heat.note(ino, p.fileSize, f.parts.Data.CacheSize()) {
		access = space.Hot
	}
	if ahead.length > 0 {
		if next, err := f.plan(ino, ahead.off, ahead.length); err == nil { // the read itself will tell
			f.parts.Data.Expect(next.parts, access)
		}
	}
	for moves := 0; ; moves++ {
		p.clearHoles(buf)
		readErr := f.parts.Data.Read(buf, p.parts, access)
		if readErr == nil {
			return p.length, nil
		}
		f.parts.Keeper.CatchUp()
		tried := p
		if p, err = f.plan(ino, off, len(buf)); err != nil || moves == maxMoves || slices.Equal(p.parts, tried.parts) {
			return 0, readErr
		}
	}
}

func (p plan) clearHoles(buf []byte) {
	at := 0
	for _, part := range p.parts {
		clear(buf[at:part.At])
		at = part.At + part.Len()
	}
	clear(buf[at:p.length])
}
