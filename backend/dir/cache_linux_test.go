package dir_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/dir"
	"github.com/porfs/porfs/backend/internal/storetest"
)

// diskDir returns a temporary directory whose files have a disk behind them.
func diskDir(t *testing.T) string {
	for _, parent := range []string{os.TempDir(), "/var/tmp"} {
		var fs unix.Statfs_t
		if err := unix.Statfs(parent, &fs); err != nil || fs.Type == unix.TMPFS_MAGIC {
			continue
		}
		path, err := os.MkdirTemp(parent, "porfs-test-")
		storetest.Check(t, err)
		t.Cleanup(func() { storetest.Check(t, os.RemoveAll(path)) })
		return path
	}
	t.Fatal("this test needs a disk; set TMPDIR to a directory on one")
	return ""
}

// cachedPages reports which of a file's first pages are in the page cache.
func cachedPages(t *testing.T, path string, pages int) []bool {
	f, err := os.Open(path)
	storetest.Check(t, err)
	defer f.Close()
	mapped, err := unix.Mmap(int(f.Fd()), 0, pages*os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED)
	storetest.Check(t, err)
	defer func() { storetest.Check(t, unix.Munmap(mapped)) }()
	flags := make([]byte, pages)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&flags[0])))
	if errno != 0 {
		t.Fatal("mincore:", errno)
	}
	cached := make([]bool, pages)
	for i, flag := range flags {
		cached[i] = flag&1 != 0
	}
	return cached
}

// If a file was wholly cached before a read, and only the page that was read is
// cached after it, then the cache was emptied first and that page came from the
// disk. The kernel may evict or pin a page at any time, so a try can miss that
// pattern, but chance does not produce it.
func TestUncachedReadsComeFromTheDisk(t *testing.T) {
	const pages, wanted, tries = 1024, 700, 20
	size := os.Getpagesize()
	data := make([]byte, pages*size)
	_, _ = rand.Read(data)
	path := diskDir(t)
	s, file := dir.New(path), filepath.Join(path, "object")

	read := func(ctx context.Context) (count int, hasWanted bool) {
		got := make([]byte, size)
		n, err := s.Read(ctx, "object", int64(wanted*size), got)
		if err != nil || !bytes.Equal(got[:n], data[wanted*size:][:size]) {
			t.Fatalf("read %d bytes, which are not those written: %v", n, err)
		}
		cached := cachedPages(t, file, pages)
		for _, is := range cached {
			if is {
				count++
			}
		}
		return count, cached[wanted]
	}
	for name, write := range map[string]func() error{
		"written by the store": func() error { return s.Put(t.Context(), "object", data) },
		"not yet on the disk":  func() error { return os.WriteFile(file, data, 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			var before, after int
			var hasWanted bool
			for range tries {
				storetest.Check(t, os.RemoveAll(file))
				storetest.Check(t, write())
				before, _ = read(t.Context())
				after, hasWanted = read(backend.Uncached(t.Context()))
				if before == pages && after == 1 && hasWanted {
					return
				}
			}
			t.Errorf("%d pages were cached after an ordinary read, want %d; %d after an uncached one, want only the page read (cached: %v)",
				before, pages, after, hasWanted)
		})
	}
}
