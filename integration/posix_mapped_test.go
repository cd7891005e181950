package integration

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// mapFile makes a file and maps it until the test ends. All its pages are present,
// since a page fault that waits for the daemon would stop the collector.
func mapFile(t *testing.T, name string, size int) []byte {
	t.Helper()
	f, err := os.Create(name)
	check(t, err)
	defer f.Close()
	check(t, f.Truncate(int64(size)))
	pages, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	check(t, err)
	t.Cleanup(func() { check(t, unix.Munmap(pages)) })
	return pages
}

func TestAcknowledgementsCoverMappedPages(t *testing.T) {
	t.Parallel()
	const size = 8 << 20
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--spool-size", "1MiB") // so that the pages cannot all go in at once
	pages := mapFile(t, mnt.path("first name"), size)
	check(t, os.Rename(mnt.path("first name"), mnt.path("mapped")))

	copy(pages, randomBytes(1, size))
	m.must("snapshot", "create", mnt.dir, "before")
	copy(pages, randomBytes(2, size))
	check(t, unix.Mprotect(pages, unix.PROT_READ))
	mnt.sync()
	wantRandom(t, filepath.Join(restored(t, s.url), "mapped"), 2, size)
	wantRandom(t, filepath.Join(restored(t, s.url, "--snapshot", "before"), "mapped"), 1, size)
}
