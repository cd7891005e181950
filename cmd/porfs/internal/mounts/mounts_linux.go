package mounts

import "github.com/moby/sys/mountinfo"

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
