package spool

import (
	"errors"

	"golang.org/x/sys/unix"
)

// writebackError returns the error that the kernel has met in writing a file to
// disk, if any. It starts no writing.
func writebackError(fd uintptr) error {
	err := unix.SyncFileRange(int(fd), 0, 0, unix.SYNC_FILE_RANGE_WAIT_BEFORE)
	if errors.Is(err, unix.EIO) || errors.Is(err, unix.ENOSPC) { // others say that the call is not supported
		return err
	}
	return nil
}
