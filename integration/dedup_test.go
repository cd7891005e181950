package integration

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// uploads checks by how much a store grows until a write is in it.
func (mnt *mount) uploads(s store, least, most int64, write func()) {
	mnt.machine.t.Helper()
	_, before := s.usage()
	write()
	mnt.sync()
	if _, after := s.usage(); after-before < least || after-before > most {
		mnt.machine.t.Fatalf("the store has grown by %d bytes, want %d to %d", after-before, least, most)
	}
}

func TestCopiesUploadLittleOnAnyMachine(t *testing.T) {
	t.Parallel()
	const size = 64 << 20
	s, data := newStore(t, minio), randomBytes(1, size)
	unpack := func(dir string) { sh(t, goSource(t), `mkdir "$1" && tar -c net | tar -xC "$1"`, dir) }
	mnt := newMachine(t).mount(s.url, "--init", "--dedup", "--compress", "none")
	mnt.uploads(s, size, 2*size, func() { writeFile(t, mnt.path("first"), data) })
	mnt.uploads(s, 4<<20, size, func() { unpack(mnt.path("tree")) })
	var want listing
	for round := range 2 {
		name := func(base string) string { return mnt.path(fmt.Sprint(base, round)) }
		mnt.uploads(s, 1, size/100, func() { writeFile(t, name("same"), data) })
		edited := slices.Insert(slices.Clone(data), (1+round)*size/3, []byte("inserted")...)
		mnt.uploads(s, 1, size/10, func() { writeFile(t, name("edited"), edited) })
		mnt.uploads(s, 1, 600<<10, func() { unpack(name("tree")) })
		wantFile(t, name("edited"), edited)
		want = list(t, mnt.dir)
		mnt.umount()
		mnt = newMachine(t).mount(s.url)
	}
	wantTree(t, mnt.dir, want)
}

func TestDedupIsASetting(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	m, s := newMachine(t), newStore(t, minio)
	m.fails(2, "needs --init", "mount", s.url, "mnt", "--dedup")
	mnt := m.mount(s.url, "--init", "--listen", "0")
	m.fails(2, `dedup is on or off, not "yes"`, "set", "dedup=yes")
	m.fails(2, "given twice", "set", "dedup=on", "dedup=off")
	m.fails(2, "name the volume first", "set", "dedup=on", mnt.dir)
	m.must("set", "dedup=on", "--dry-run")
	write := func(name string) func() { return func() { writeRandom(t, mnt.path(name), 1, size) } }
	mnt.uploads(s, size, 3*size, write("a"))
	m.wantText(m.must("set", mnt.dir, "dedup=on", "compress=none"), "compression off, deduplication on")
	mnt.uploads(s, size, 2*size, write("b"))
	mnt.uploads(s, 1, size/10, write("c"))

	var status struct {
		Dedup   bool
		Logical int64 `json:"logical_bytes"`
		Data    int64 `json:"data_bytes"`
	}
	if m.report(&status, "audit", "run"); !status.Dedup || status.Logical != 3*size || status.Data < 2*size || status.Data > 2*size+size/10 {
		t.Errorf("the status is %+v", status)
	}
	m.wantText(m.must("audit", "status"), "files: 3.0 MiB", "2.0 MiB of data", "with deduplication")
	url := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).FindString(m.logs())
	m.wantText(m.fetchPage(url, http.StatusOK), "3.0 MiB of files")
	m.wantText(m.fetchPage(url+"/metrics", http.StatusOK), "porfs_logical_bytes 3.145728e+06")

	m.must("set", "dedup=off")
	mnt.uploads(s, size, 2*size, write("d"))
}

func TestWritingALostFileAgainStoresIt(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--dedup", "--audit-every", "off")
	write := func(name string) func() { return func() { writeRandom(t, mnt.path(name), 1, size) } }
	mnt.uploads(s, size, 2*size, write("first"))
	mnt.uploads(s, 1, size/10, write("second"))
	mnt.umount()
	s.dropPieces(s.segmentsOver(size/16), 0, 1, 2)
	mnt = m.mount(s.url, "--audit-every", "off") // without the cache, which has the data
	mnt.uploads(s, size, 2*size, write("before an audit"))
	if r := m.verdict("lost", "audit", "run"); strings.Join(r.LostFiles, " ") != "/first /second" {
		t.Fatalf("lost are %q", r.LostFiles)
	}
	mnt.uploads(s, 1, size/10, write("first"))
	check(t, os.Remove(mnt.path("second")))
	collectGarbage(m, "--grace", "0")
	m.verdict("healthy", "audit", "run")
	want := list(t, mnt.dir)
	mnt.umount()
	wantTree(t, restored(t, s.url), want)
}

func TestCopyWithinAMountDoesNotRestOnKnownDamage(t *testing.T) {
	t.Parallel()
	const size = 2 << 20
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--audit-every", "off")
	mnt.uploads(s, size, 2*size, func() { writeRandom(t, mnt.path("lost"), 1, size) })
	lost := s.segmentsOver(size / 16)
	mnt.uploads(s, size, 2*size, func() { writeRandom(t, mnt.path("degraded"), 2, size) })
	m.must("snapshot", "create", "old")
	mnt.umount()
	s.dropPieces(s.segmentsOver(size/16), 0)
	s.dropPieces(lost, 1, 2)
	m.verdict("lost", "audit", "run", s.url, "--no-repair")
	mnt = m.mount(s.url, "--audit-every", "off")
	sh(t, mnt.dir, `! cp lost copy && ! cp .snapshots/old/lost copy && rm copy`)
	mnt.uploads(s, size, 2*size, func() { sh(t, mnt.dir, `cp degraded copy`) })
	wantRandom(t, mnt.path("copy"), 2, size)
}

func TestSharedDataStaysLocked(t *testing.T) {
	t.Parallel()
	const size = 2 << 20
	m, s := newMachine(t), newLockingStore(t)
	mnt := m.mount(s.url, "--init", "--dedup")
	writeRandom(t, mnt.path("first"), 1, size)
	mnt.sync()
	check(t, os.Remove(mnt.path("first")))
	m.must("lock", "--for", "30d") // no file needs the segment now
	mnt.uploads(s, 1, size/10, func() { writeRandom(t, mnt.path("second"), 1, size) })
	collectGarbage(m, "--grace", "0")
	s.wantLocked(t, m.lockStatus("audit", "run").Lock.Until)
	want := list(t, mnt.dir)
	mnt.umount()
	before := moment()
	s.wreck()
	newMachine(t).must("store", "rewind", s.url, "--as-of", before)
	wantTree(t, restored(t, s.url), want)
}
