package vfs

import (
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/tree"
)

func (r *rig) snapshot(name string, at time.Time) {
	fixture.Must(r.t, r.db.Update(func(tx meta.Tx) error { return kept.Take(tx, &kept.Snapshot{Name: name, Time: at}, 0) }))
}

func (r *rig) lookup(dir uint64, names ...string) (n *tree.Inode) {
	for _, name := range names {
		var err error
		n, err = r.Lookup(dir, name)
		fixture.Must(r.t, err)
		dir = n.Ino
	}
	return n
}

// entries lists a folder in pages, and checks that lookups give the same inodes.
func (r *rig) entries(dir uint64, limit int) (all []DirEntry) {
	for page := (Page{Limit: limit, Inodes: true}); ; page.After = all[len(all)-1].Cursor {
		l, err := r.ReadDir(dir, page)
		fixture.Must(r.t, err)
		for _, e := range l.Entries {
			for _, n := range []*tree.Inode{r.lookup(dir, e.Name), r.lookup(e.Ino, ".")} {
				if n.Ino != e.Ino || n.Generation != e.Inode.Generation {
					r.t.Fatalf("%s is listed as %+v, and found as %+v", e.Name, e.Inode, n)
				}
			}
		}
		if all = append(all, l.Entries...); len(l.Entries) < limit {
			return all
		}
	}
}

func TestSnapshotsAreLinkedByTime(t *testing.T) {
	r, _ := withFile(t, []byte("x"))
	at := time.Date(2026, 3, 1, 14, 0, 5, 0, time.UTC)
	r.snapshot("a/b", at)
	r.snapshot("after the clock went back", at.Add(-time.Hour))
	r.snapshot("in the same second", at.Add(time.Millisecond))
	dir := r.lookup(snapshotsDir, byTimeName).Ino
	var got []string
	for _, e := range r.entries(dir, 1) {
		n, err := r.GetAttr(e.Ino)
		fixture.Must(t, err)
		got = append(got, e.Name, n.Target)
	}
	if want := []string{"@GMT-2026.03.01-14.00.05", "../a%2Fb", "@GMT-2026.03.01-13.00.05", "../after the clock went back"}; !slices.Equal(got, want) {
		t.Errorf("the links are %q", got)
	}
	if _, err := r.Lookup(dir, "@GMT-2026.03.01-14.00.06"); !errors.Is(err, syscall.ENOENT) {
		t.Errorf("a time without a snapshot: %v", err)
	}
	r.snapshot(byTimeName, at)
	r.lookup(snapshotsDir, byTimeName, "file")
}

func TestInodesKeepTheGenerationOfTheirWriter(t *testing.T) {
	r, _ := withFile(t, []byte("x"))
	want := []uint32{r.generation}
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		if name != "b" && name != "e" {
			r.FS = New(r.parts)
		}
		n, err := r.Create(tree.Root, name, tree.Spec{Mode: syscall.S_IFREG})
		fixture.Must(t, err)
		want = append(want, n.Generation)
	}
	n, err := r.Link(r.ino, tree.Root, "link")
	fixture.Must(t, err)
	want = append(want, n.Generation)
	var got []uint32
	for _, e := range r.entries(tree.Root, 100) {
		got = append(got, e.Inode.Generation)
	}
	if top := r.lookup(tree.Root, "."); !slices.Equal(got, want) || top.Generation != 0 {
		t.Errorf("the generations are %v and %d at the top, want %v and 0", got, top.Generation, want)
	}
	if slices.Sort(got); len(slices.Compact(got)) != 4 {
		t.Errorf("four writers have given the generations %v", want)
	}
}

func TestSnapshotWithALostOnesIDHasOtherGenerations(t *testing.T) {
	var files []*tree.Inode
	for i := range 2 {
		r, _ := withFile(t, []byte("x"))
		r.generation = 7
		_, err := r.Create(tree.Root, "same", tree.Spec{Mode: syscall.S_IFREG})
		fixture.Must(t, err)
		r.snapshot("s", time.Unix(int64(i), 0))
		r.entries(r.lookup(snapshotsDir, "s").Ino, 100)
		files = append(files, r.lookup(snapshotsDir, "s", "same"))
	}
	if files[0].Ino != files[1].Ino || files[0].Generation == files[1].Generation {
		t.Errorf("%+v and %+v should differ in their generations alone", files[0], files[1])
	}
}
