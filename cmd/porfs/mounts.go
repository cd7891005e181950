package main

import (
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// canonical returns an absolute path as the mount table would show it. Its end
// may be missing, or a mount whose daemon has died.
func canonical(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	} else if parent := filepath.Dir(path); parent != path {
		return filepath.Join(canonical(parent), filepath.Base(path))
	}
	return path
}

// within reports whether a path is a folder or lies below it. Both are canonical.
func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// enclosingMount returns the mount point of the filesystem that holds a path, if that is porfs.
func enclosingMount(path string) (point string, ok bool) {
	mounts, _ := mountinfo.GetMounts(nil) // without /proc, nothing is known to be mounted
	for _, m := range mounts {
		if within(path, m.Mountpoint) && len(m.Mountpoint) >= len(point) {
			point, ok = m.Mountpoint, m.FSType == "fuse.porfs"
		}
	}
	return point, ok
}

// pathInMount splits a path that lies in a mount, unless another volume is named.
func pathInMount(path, volume string) (point, inside string, ok bool) {
	mountOf := func(name string) (full, point string, ok bool) {
		full, err := filepath.Abs(name)
		full = canonical(full)
		point, ok = enclosingMount(full)
		return full, point, ok && err == nil && name != ""
	}
	full, point, ok := mountOf(path)
	if _, named, _ := mountOf(volume); !ok || volume != "" && named != point {
		return "", "", false
	}
	return point, filepath.Join("/", strings.TrimPrefix(full, point)), true
}
