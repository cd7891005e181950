package dir

import (
	"os"

	"golang.org/x/sys/unix"
)

// dropCache makes the next read of f go to the disk. It covers the whole file,
// because the kernel keeps a large folio that a range covers only in part.
//
// Errors are ignored: a filesystem that refuses this advice can still be read,
// and failing the read would count against a store that may be sound.
func dropCache(f *os.File) {
	fd := int(f.Fd())
	// Dirty pages cannot be dropped, and a store that was just copied has them.
	// Unlike fdatasync, this does not flush the disk when there are none.
	_ = unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	// The next challenge would drop whatever this one read ahead.
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
}
