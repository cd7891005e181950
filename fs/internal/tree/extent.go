package tree

import (
	"fmt"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
)

// An Extent says that a file's bytes from Off up to End have the addresses
// from Addr on. A file's extents do not overlap, and none passes its size.
type Extent struct {
	Ino, Off, End, Addr uint64
}

// Len returns the number of bytes.
func (e Extent) Len() uint64 { return e.End - e.Off }

// key holds the end, so that a forward scan finds the extent at any offset.
func (e Extent) key() string { return meta.Extents.Key(e.Ino, e.End) }

func (e Extent) encode() []byte { return meta.Encoder(nil).Uint(e.Len(), e.Addr) }

// Clip returns the part of an extent between two offsets.
func (e Extent) Clip(off, end uint64) Extent {
	off = max(off, e.Off)
	return Extent{e.Ino, off, min(end, e.End), e.Addr + off - e.Off}
}

// ParseExtent reads an entry of the table of extents.
func ParseExtent(key string, value []byte) (Extent, error) {
	d := meta.Decode(value)
	e := Extent{Ino: meta.Number(key, 0), End: meta.Number(key, 1)}
	e.Off = e.End - d.Uint(min(e.End, MaxSize))
	e.Addr = d.Uint(MaxSize - e.Len())
	if _, err := d.Rest(); err != nil || e.Len() == 0 || e.End > MaxSize {
		return e, fmt.Errorf("extent of inode %d: %w", e.Ino, meta.ErrMalformed)
	}
	return e, nil
}

func (r Reader) scanExtents(lo, hi string, fn func(Extent) error) error {
	return r.Scan(lo, hi, func(key string, value []byte) error {
		e, err := ParseExtent(key, value)
		if err != nil {
			return err
		}
		return fn(e)
	})
}

// AllExtents calls fn for every extent of every file.
func (r Reader) AllExtents(fn func(Extent) error) error {
	return r.scanExtents(meta.Extents.Key(), meta.Extents.Next(), fn)
}

// overlapping calls fn for the whole of each extent that has bytes between two offsets.
func (r Reader) overlapping(n *Inode, off, end uint64, fn func(Extent) error) error {
	if end = min(end, n.Size); off >= end || n.Allocated == 0 {
		return nil
	}
	return r.scanExtents(meta.Extents.Key(n.Ino, off+1), meta.Extents.Key(n.Ino, n.Size+1), func(e Extent) error {
		if e.Off >= end {
			return meta.Stop
		}
		if err := fn(e); err != nil || e.End < end {
			return err
		}
		return meta.Stop
	})
}

// Extents calls fn, in order, for the data of a file between two offsets.
func (r Reader) Extents(n *Inode, off, end uint64, fn func(Extent) error) error {
	return r.overlapping(n, off, end, func(e Extent) error { return fn(e.Clip(off, end)) })
}

// Seek finds the next data or hole, as lseek does with SEEK_DATA or SEEK_HOLE.
func (r Reader) Seek(ino, off uint64, whence Whence) (uint64, error) {
	n, err := r.Inode(ino)
	switch {
	case err != nil:
		return 0, err
	case whence != SeekData && whence != SeekHole:
		return 0, syscall.EINVAL
	case off >= n.Size:
		return 0, syscall.ENXIO
	}
	found := whence == SeekHole
	err = r.Extents(n, off, n.Size, func(e Extent) error {
		if whence == SeekData {
			off, found = e.Off, true
		} else if e.Off == off {
			off = e.End
			return nil
		}
		return meta.Stop
	})
	if err == nil && !found {
		err = syscall.ENXIO
	}
	return off, err
}

// file returns a regular file that may have bytes up to off+length.
func (t *Tx) file(ino, off, length uint64) (*Inode, error) {
	n, err := t.Inode(ino)
	if err != nil {
		return nil, err
	}
	return n, checkFile(n, off, length)
}

func checkFile(n *Inode, off, length uint64) error {
	switch {
	case n.IsDir():
		return syscall.EISDIR
	case n.Type() != syscall.S_IFREG:
		return syscall.EINVAL
	case off > MaxSize || length > MaxSize-off:
		return syscall.EFBIG
	}
	return nil
}

// punch makes a hole. The caller stores n.
func (t *Tx) punch(n *Inode, off, end uint64) error {
	var hit []Extent
	err := t.overlapping(n, off, end, func(e Extent) error {
		hit = append(hit, e)
		return nil
	})
	if err != nil || len(hit) == 0 {
		return err
	}
	var freed uint64
	for _, e := range hit {
		gone := e.Clip(off, end)
		freed, t.FreedEnd = freed+gone.Len(), max(t.FreedEnd, gone.Addr+gone.Len())
		if e.End > end {
			t.tx.Set(e.key(), e.Clip(end, e.End).encode())
		} else {
			t.tx.Delete(e.key())
		}
		if e.Off < off {
			left := e.Clip(e.Off, off)
			t.tx.Insert(left.key(), left.encode())
		}
	}
	n.Allocated, t.Freed = n.Allocated-freed, t.Freed+freed
	return t.count(func(totals *Totals) { totals.Allocated -= freed })
}

// fill puts an extent into a hole, joined to the one before it if their
// addresses follow on. The caller stores n.
func (t *Tx) fill(n *Inode, e Extent) error {
	added := e.Len()
	if e.Off > 0 {
		key := meta.Extents.Key(n.Ino, e.Off)
		value, err := t.Get(key)
		if err != nil {
			return err
		}
		if value != nil {
			before, err := ParseExtent(key, value)
			if err != nil {
				return err
			}
			if before.Addr+before.Len() == e.Addr {
				t.tx.Delete(key)
				e.Off, e.Addr = before.Off, before.Addr
			}
		}
	}
	t.tx.Insert(e.key(), e.encode())
	n.Allocated += added
	n.Size = max(n.Size, e.End)
	return t.count(func(totals *Totals) { totals.Allocated += added })
}

func (t *Tx) truncate(n *Inode, size uint64) error {
	if err := checkFile(n, size, 0); err != nil {
		return err
	}
	err := t.punch(n, size, n.Size)
	n.Size, n.Mtime = size, t.now
	return err
}

// Write makes the bytes at an address part of a file. length is not 0.
func (t *Tx) Write(ino, off, length, addr uint64) (*Inode, error) {
	n, err := t.file(ino, off, length)
	if err == nil {
		err = t.punch(n, off, off+length)
	}
	if err == nil {
		err = t.fill(n, Extent{ino, off, off + length, addr})
	}
	if err != nil {
		return nil, err
	}
	t.modified(n)
	return n, nil
}

// Allocate does what fallocate does to a file's size and content. A store has
// no blocks to reserve, so what it adds or zeroes is a hole. But it refuses a
// range whose holes could not be filled from the bytes that are free now.
func (t *Tx) Allocate(ino, off, length uint64, flags AllocateFlags, free uint64) (*Inode, error) {
	n, err := t.file(ino, off, length)
	if err != nil {
		return nil, err
	}
	switch flags &^ KeepSize {
	case 0:
		err = t.checkRoom(n, off, length, free)
	case ZeroRange:
		if err = t.checkRoom(n, off, length, free); err == nil {
			err = t.punch(n, off, off+length)
		}
	case PunchHole:
		err = t.punch(n, off, off+length)
	default:
		err = syscall.EOPNOTSUPP
	}
	if err != nil {
		return nil, err
	}
	if flags&KeepSize == 0 {
		n.Size = max(n.Size, off+length)
	}
	t.modified(n)
	return n, nil
}

func (r Reader) checkRoom(n *Inode, off, length, free uint64) error {
	if length <= free {
		return nil
	}
	holes := length
	err := r.Extents(n, off, off+length, func(e Extent) error {
		holes -= e.Len()
		return nil
	})
	if err == nil && holes > free {
		err = syscall.ENOSPC
	}
	return err
}

// MaxCloned bounds the extents of one Clone, and so the time that it holds up others.
const MaxCloned = 16384

// Clone makes part of a file share the addresses of part of another, which is in source. It
// returns the target and the number of bytes, which may be less than was asked for.
func (t *Tx) Clone(source Reader, fromIno, fromOff, toIno, toOff, length uint64) (*Inode, uint64, error) {
	from, err := source.Inode(fromIno)
	if err == nil {
		err = checkFile(from, 0, 0)
	}
	if err != nil {
		return nil, 0, err
	}
	length = min(length, from.Size-min(fromOff, from.Size))
	to, err := t.file(toIno, toOff, length)
	if err != nil || length == 0 {
		return to, 0, err
	}
	var shared []Extent
	err = source.Extents(from, fromOff, fromOff+length, func(e Extent) error {
		if len(shared) == MaxCloned {
			length = e.Off - fromOff
			return meta.Stop
		}
		shared = append(shared, Extent{toIno, e.Off - fromOff + toOff, e.End - fromOff + toOff, e.Addr})
		return nil
	})
	if err == nil {
		err = t.punch(to, toOff, toOff+length)
	}
	for _, e := range shared {
		if err == nil {
			err = t.fill(to, e)
		}
	}
	if err != nil {
		return nil, 0, err
	}
	to.Size = max(to.Size, toOff+length)
	t.modified(to)
	return to, length, nil
}
