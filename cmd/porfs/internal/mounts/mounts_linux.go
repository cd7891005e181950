package mounts

import (
	"errors"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// IsDead reports whether the daemon of a mount is gone.
func IsDead(dir string) bool {
	err := unix.Statfs(dir, new(unix.Statfs_t)) // unlike attributes, never cached
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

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
