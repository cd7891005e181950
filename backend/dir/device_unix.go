//go:build unix

package dir

import (
	"io/fs"
	"syscall"
)

// deviceOf returns the number of the device that a file is on.
func deviceOf(info fs.FileInfo) (device uint64, ok bool) {
	st, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return 0, false
	}
	return uint64(st.Dev), true //nolint:unconvert // Its type differs among systems.
}
