package tree

import (
	"math"
	"slices"
	"syscall"
	"testing"

	"pgregory.net/rapid"
)

// addresses is a file as the address of each byte, or 0 in a hole.
type addresses []uint64

func (a *addresses) grow(size uint64) {
	*a = append(*a, make(addresses, size-min(size, uint64(len(*a))))...)
}

func (a addresses) compare(t *rapid.T, r Reader, ino, from uint64) {
	n := must(r.Inode(ino))
	got, allocated := make(addresses, n.Size), uint64(0)
	err := r.Extents(n, 0, MaxSize, func(e Extent) error {
		for i := range e.Len() {
			got[e.Off+i] = e.Addr + i
		}
		allocated += e.Len()
		return nil
	})
	if err != nil || !slices.Equal(got, a) || allocated != n.Allocated {
		t.Fatalf("%v: got %v with %d of %d bytes allocated, want %v", err, got, allocated, n.Allocated, a)
	}
	for _, whence := range []Whence{SeekData, SeekHole} {
		want := from
		for want < n.Size && (a[want] == 0) == (whence == SeekData) {
			want++
		}
		got, err := r.Seek(ino, from, whence)
		if none := from >= n.Size || want == n.Size && whence == SeekData; none != (err != nil) || !none && got != want {
			t.Fatalf("seek %d from %d in %v: %d, %v", whence, from, a, got, err)
		}
	}
}

func TestExtentsFollowEveryByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tx, next := newMemory().tx(), uint64(1)
		inos := []uint64{must(tx.Create(Root, "a", fileSpec)).Ino, must(tx.Create(Root, "b", fileSpec)).Ino}
		files := make([]addresses, 2)
		for range 40 {
			which, off, length := rapid.IntRange(0, 1).Draw(t, "file"), rapid.Uint64Range(0, 40).Draw(t, "offset"), rapid.Uint64Range(1, 20).Draw(t, "length")
			ino, file := inos[which], &files[which]
			switch rapid.SampledFrom([]string{"write", "write", "truncate", "punch", "clone"}).Draw(t, "call") {
			case "write":
				must(tx.Write(ino, off, length, next))
				file.grow(off + length)
				for i := range length {
					(*file)[off+i], next = next, next+1
				}
			case "truncate":
				must(tx.SetAttr(ino, AttrChange{Size: &off}))
				file.grow(off)
				*file = (*file)[:off]
			case "punch":
				must(tx.Allocate(ino, off, length, ZeroRange, math.MaxUint64))
				file.grow(off + length)
				clear((*file)[off : off+length])
			case "clone":
				source, from := rapid.IntRange(0, 1).Draw(t, "source"), rapid.IntRange(0, 40).Draw(t, "from")
				part := files[source][min(from, len(files[source])):]
				part = slices.Clone(part[:min(int(length), len(part))])
				if _, copied, err := tx.Clone(tx.Reader, inos[source], uint64(from), ino, off, length); err != nil || int(copied) != len(part) {
					t.Fatalf("%d bytes of %d were copied: %v", copied, len(part), err)
				} else if copied > 0 {
					file.grow(off + copied)
					copy((*file)[off:], part)
				}
			}
			files[0].compare(t, tx.Reader, inos[0], off)
			files[1].compare(t, tx.Reader, inos[1], length)
		}
	})
}

func TestAppendsMakeOneExtent(t *testing.T) {
	tx := newMemory().tx()
	ino := must(tx.Create(Root, "file", fileSpec)).Ino
	for off := uint64(0); off < 100; off += 10 {
		must(tx.Write(ino, off, 10, 500+off))
	}
	var got []Extent
	err := tx.AllExtents(func(e Extent) error {
		got = append(got, e)
		return nil
	})
	if err != nil || !slices.Equal(got, []Extent{{ino, 0, 100, 500}}) {
		t.Errorf("the extents are %v: %v", got, err)
	}
}

func TestCloneOfManyExtentsIsShort(t *testing.T) {
	tx := newMemory().tx()
	from, to := must(tx.Create(Root, "from", fileSpec)).Ino, must(tx.Create(Root, "to", fileSpec)).Ino
	for i := range uint64(MaxCloned + 5) {
		must(tx.Write(from, 2*i, 1, i))
	}
	n, copied, err := tx.Clone(tx.Reader, from, 0, to, 0, MaxSize)
	if err != nil || copied != 2*MaxCloned || n.Size != copied || n.Allocated != MaxCloned {
		t.Errorf("%d bytes were copied to %+v: %v", copied, n, err)
	}
}

func TestAllocateNeedsRoomForHolesOnly(t *testing.T) {
	tx := newMemory().tx()
	ino := must(tx.Create(Root, "file", fileSpec)).Ino
	must(tx.Write(ino, 10, 60, 1))
	wantError(t, "with a byte too few", errorOf(tx.Allocate(ino, 0, 100, 0, 39)), syscall.ENOSPC)
	wantError(t, "with enough", errorOf(tx.Allocate(ino, 0, 100, 0, 40)), nil)
	wantError(t, "a punch with none", errorOf(tx.Allocate(ino, 0, 100, PunchHole|KeepSize, 0)), nil)
}
