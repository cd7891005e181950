package integration

import (
	"bytes"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// cachedBytes returns how much of a mapping is in the kernel's cache.
func cachedBytes(t testing.TB, pages []byte) int {
	t.Helper()
	cached := make([]byte, len(pages)/unix.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&pages[0])), uintptr(len(pages)), uintptr(unsafe.Pointer(&cached[0])))
	wantSame(t, "mincore", errno, 0)
	return bytes.Count(cached, []byte{1}) * unix.Getpagesize()
}

func TestLongWriteLeavesTheKernelsCache(t *testing.T) {
	const size, kept, tail = 96 << 20, 64 << 20, 8 << 20
	m := newMachine(t)
	mnt := m.mount(m.path("store"), "--init")
	want := randomBytes(1, size)
	t.Run("while it is mapped", func(t *testing.T) {
		fd := openFD(t, mnt.path("file"), unix.O_CREAT|unix.O_RDWR)
		pages := mapShared(t, fd, size)
		write := func(from, to int) { check(t, pwriteAll(fd, want[from:to], int64(from))) }

		// On a busy machine, a pause can make two short runs of a long one.
		eventually(t, time.Minute, "the middle is dropped", func() bool {
			write(0, size)
			return cachedBytes(t, pages[kept:size-tail]) == 0
		})
		wantSame(t, "the start is kept", cachedBytes(t, pages[:kept]) > kept/2, true)

		const changed, text = size - 2*tail, "in a page that is about to be dropped"
		write(0, changed+1<<20)
		copy(pages[changed:], text)
		copy(want[changed:], text)
		write(changed+1<<20, size)
		wantSame(t, "the mapping agrees", bytes.Equal(pages, want), true)
	})
	mnt.umount()
	wantFile(t, m.mount(m.path("store")).path("file"), want)
}
