//go:build !linux

package spool

import "syscall"

// writebackError has to sync the file, since only Linux tells of the error without that.
func writebackError(fd uintptr) error { return syscall.Fsync(int(fd)) }
