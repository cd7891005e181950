package tree

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/fs/internal/meta"
)

// survey checks that the tables agree with each other and hold nothing that
// cannot be reached. It returns the inodes.
func survey(t *rapid.T, m *memory) []uint64 {
	r, links, keys := Reader{m}, map[uint64]uint32{Root: 2}, 0
	entries := map[uint64]uint64{}
	err := r.Walk(Root, "/", func(path string, e Entry) error {
		dir, n := must(r.Resolve(path+"/..")), must(r.Resolve(path))
		if found := must(r.find(dir.Ino, e.Name)); found.Cursor != e.Cursor || n.Ino != e.Ino || n.Type() != e.Type || e.Cursor >= dir.NextCursor {
			return fmt.Errorf("%s is listed as %+v and found as %+v", path, e, found)
		}
		if n.IsDir() {
			links[n.Ino]++
			links[n.Parent]++
		}
		links[n.Ino]++
		entries[dir.Ino]++
		keys += 2
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	var allocated uint64
	for ino, count := range links {
		n := must(r.Inode(ino))
		if n.Links != count || n.IsDir() && n.Size != entries[ino] {
			t.Fatalf("%+v has %d links and %d entries", n, count, entries[ino])
		}
		allocated += n.Allocated
		keys += 1 + len(must(r.XattrNames(n))) + int(n.Allocated) // extents are of one byte here
	}
	if totals := must(r.Totals()); totals.Inodes != uint64(len(links)-1) || totals.Allocated != allocated || len(m.keys) != keys+1 {
		t.Fatalf("%+v and %d keys, for %d inodes, %d bytes and %d keys", totals, len(m.keys), len(links), allocated, keys+1)
	}
	return slices.Sorted(maps.Keys(links))
}

// The calls here are not first vetted by a kernel.
func TestAnyCallsLeaveATree(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newMemory()
		must(m.tx().Create(Root, "a", folderSpec))
		inos := survey(t, m)
		ino := func() uint64 { return rapid.SampledFrom(inos).Draw(t, "inode") }
		name := func() string { return rapid.SampledFrom([]string{"a", "b", "\xff"}).Draw(t, "name") }
		calls := []func(*Tx) error{
			func(tx *Tx) error { return errorOf(tx.Create(ino(), name(), folderSpec)) },
			func(tx *Tx) error { return errorOf(tx.Create(ino(), name(), fileSpec)) },
			func(tx *Tx) error { return errorOf(tx.CreateUnnamed(ino(), fileSpec)) },
			func(tx *Tx) error { return errorOf(tx.Link(ino(), ino(), name())) },
			func(tx *Tx) error { return errorOf(tx.Write(ino(), 0, 1, 7)) },
			func(tx *Tx) error { return tx.SetXattr(ino(), "user."+name(), nil, 0, anyGroup{}) },
			func(tx *Tx) error { return tx.Remove(ino(), name(), rapid.Bool().Draw(t, "folder")) },
			func(tx *Tx) error { return tx.Rename(ino(), name(), ino(), name(), 0) },
			func(tx *Tx) error { return tx.Rename(ino(), name(), ino(), name(), RenameExchange) },
		}
		for range 150 {
			err := m.update(calls[rapid.IntRange(0, len(calls)-1).Draw(t, "call")])
			if err == nil {
				inos = survey(t, m)
			} else if !errors.As(err, new(syscall.Errno)) || errors.Is(err, syscall.ESTALE) {
				t.Fatal(err)
			}
		}
	})
}

func TestLimits(t *testing.T) {
	tx := newMemory().tx()
	n := must(tx.Create(Root, "file", fileSpec))
	for _, name := range []string{"", ".", "..", "a/b", "a\x00"} {
		wantError(t, name, errorOf(tx.Create(Root, name, fileSpec)), syscall.EINVAL)
	}
	link := Spec{Mode: syscall.S_IFLNK, Target: strings.Repeat("x", maxTarget+1)}
	wantError(t, "a long target", errorOf(tx.Create(Root, "link", link)), syscall.ENAMETOOLONG)
	wantError(t, "a write past the largest size", errorOf(tx.Write(n.Ino, MaxSize, 1, 0)), syscall.EFBIG)

	n.Links = maxLinks
	tx.put(n)
	wantError(t, "one link too many", errorOf(tx.Link(n.Ino, Root, "more")), syscall.EMLINK)

	var err error
	count := 0
	for ; err == nil && count < 1000; count++ {
		err = tx.SetXattr(n.Ino, fmt.Sprintf("user.%0250d", count), nil, 0, anyGroup{})
	}
	wantError(t, "more names than can be listed", err, syscall.ENOSPC)
	if count != maxXattrNames/256+1 {
		t.Errorf("name %d was refused", count)
	}
}

func TestOrphanStaysUntilPurged(t *testing.T) {
	tx := newMemory().tx()
	kept, lost := must(tx.CreateUnnamed(Root, fileSpec)), must(tx.CreateUnnamed(Root, fileSpec))
	must(tx.Link(kept.Ino, Root, "named"))
	if got := must(tx.Orphans()); !slices.Equal(got, []uint64{lost.Ino}) {
		t.Errorf("the orphans are %v", got)
	}
	wantError(t, "opening an orphan by its handle", errorOf(tx.Lookup(lost.Ino, ".")), syscall.ESTALE)
	wantError(t, "purging", errors.Join(tx.Purge(kept.Ino), tx.Purge(lost.Ino)), nil)
	wantError(t, "the named file", errorOf(tx.Inode(kept.Ino)), nil)
	wantError(t, "the orphan", errorOf(tx.Inode(lost.Ino)), syscall.ESTALE)
}

func TestPathsNamesEveryLink(t *testing.T) {
	tx := newMemory().tx()
	n := must(tx.Create(must(tx.Create(Root, "z", folderSpec)).Ino, "one", fileSpec))
	must(tx.Link(n.Ino, Root, "two"))
	if got := must(tx.Paths(map[uint64]bool{n.Ino: true})); !slices.Equal(got, []string{"/two", "/z/one"}) {
		t.Errorf("the paths are %q", got)
	}
}

func TestFolderInsideItselfIsMalformed(t *testing.T) {
	m := newMemory()
	tx := m.tx()
	outer, moved := must(tx.Create(Root, "outer", folderSpec)), must(tx.Create(Root, "moved", folderSpec))
	inner := must(tx.Create(outer.Ino, "inner", folderSpec))
	outer = must(tx.Inode(outer.Ino))
	tx.attach(inner, "again", 0, outer)
	tx.put(inner)
	tx.put(outer)
	wantError(t, "a walk", errorOf(tx.Paths(map[uint64]bool{moved.Ino: true})), meta.ErrMalformed)
	wantError(t, "a rename", tx.Rename(Root, "moved", inner.Ino, "moved", 0), meta.ErrMalformed)
}
