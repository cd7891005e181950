package integration

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"testing"
)

func snapshotNames(m *machine, volume string) (names []string) {
	m.t.Helper()
	var report struct{ Snapshots []struct{ Name string } }
	m.report(&report, "snapshot", "list", volume)
	for _, s := range report.Snapshots {
		names = append(names, s.Name)
	}
	return names
}

func TestSnapshotOutlivesOverwritingGCAndTheMachine(t *testing.T) {
	const size = 8 << 20
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	makeEveryKindOfFile(t, mnt.dir)
	// Dead data beside the snapshot's makes gc move what only the snapshot needs.
	writeRandom(t, mnt.path("big"), 1, size)
	writeRandom(t, mnt.path("dead"), 2, 2*size)
	mnt.sync()
	check(t, os.Remove(mnt.path("dead")))
	want := list(t, mnt.dir)

	proxy.Reset()
	m.must("snapshot", "create", "before")
	sent := proxy.Traffic("PUT", "").Uploaded
	t.Logf("the snapshot uploaded %d bytes", sent)
	if sent > size/16 {
		t.Error("it should copy no file data")
	}
	sh(t, mnt.dir, `find . -type f -exec chmod u+w {} + -exec shred -n 1 -s 1M {} +; mv folder moved`)
	writeRandom(t, mnt.path("big"), 3, size)
	live := list(t, mnt.dir)
	if r := collectGarbage(m, "--grace", "0"); r.Moved < size {
		t.Fatalf("gc has not moved the snapshot's data: %+v", r)
	}
	mnt.umount()

	other := newMachine(t)
	old := other.mount(s.url, "--snapshot", "before")
	wantTree(t, old.dir, want)
	if err := os.WriteFile(old.path("new"), nil, 0o644); !errors.Is(err, syscall.EROFS) {
		t.Errorf("writing to a snapshot: %v", err)
	}
	old.umount()
	other.must("restore", s.url, "--snapshot", "before", "--to", "out")
	wantTree(t, other.path("out"), want)

	_, before := s.usage()
	other.must("snapshot", "delete", "before")
	collectGarbage(other, "--grace", "0")
	if _, after := s.usage(); before-after < size {
		t.Errorf("deleting the snapshot freed %d bytes", before-after)
	}
	wantTree(t, other.mount(s.url).dir, live)
}

func TestSnapshotsAreCreatedListedAndDeleted(t *testing.T) {
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	m = m.with("PORFS_PASSPHRASE=")
	names := []string{"zebra", "2026-12-21T10:00", "größe 2"}
	for _, name := range names {
		writeFile(t, mnt.path("file"), []byte(name))
		m.must("snapshot", "create", mnt.dir, name)
	}
	m.refuses("already is a snapshot", "snapshot", "create", names[0])
	m.refuses("no snapshot", "snapshot", "delete", "never")
	m.refuses("no snapshot", "restore", s.url, "--snapshot", "never", "--to", "out")
	m.fails(2, "name", "snapshot", "create", "")
	m.fails(2, "name", "snapshot", "create", "a\x1b[2Jb")
	m.fails(2, "name", "snapshot", "create", mnt.dir)
	if got := snapshotNames(m, mnt.dir); !slices.Equal(got, names) {
		t.Fatalf("the snapshots are %q", got)
	}
	for _, name := range names {
		wantFile(t, m.mount(s.url, "--snapshot", name).path("file"), []byte(name))
	}
	mnt.umount()
	m.must("snapshot", "delete", s.url, names[1])
	if got := snapshotNames(newMachine(t), s.url); !slices.Equal(got, slices.Delete(names, 1, 2)) {
		t.Fatalf("a new machine finds the snapshots %q", got)
	}
}
