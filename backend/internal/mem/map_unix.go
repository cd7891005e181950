//go:build unix

package mem

import "golang.org/x/sys/unix"

func mapBuffer(size int) ([]byte, error) {
	buf, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err == nil {
		adviseHugePages(buf)
	}
	return buf, err
}

func unmapBuffer(buf []byte) { _ = unix.Munmap(buf) } // This cannot fail for a whole mapping.
