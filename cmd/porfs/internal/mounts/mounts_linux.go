package mounts

import (
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Enclosing returns the mount point of the filesystem that holds a canonical
// path, and reports whether that filesystem is porfs.
func Enclosing(path string) (point string, ok bool) {
	table, _ := mountinfo.GetMounts(nil) // without /proc, nothing is known to be mounted
	for _, m := range table {
		if Within(path, m.Mountpoint) && len(m.Mountpoint) >= len(point) {
			point, ok = m.Mountpoint, m.FSType == "fuse.porfs"
		}
	}
	return point, ok
}

// WriteBack makes the kernel write a mount's dirty pages, such as those that
// programs have changed through mmap.
func WriteBack(point string) {
	if fd, err := unix.Open(point, unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Syncfs(fd) // a write that failed was reported to the program that made it
		_ = unix.Close(fd)
	}
}
