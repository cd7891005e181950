package mem

import "golang.org/x/sys/unix"

// adviseHugePages only saves page faults, so it may fail.
func adviseHugePages(buf []byte) { _ = unix.Madvise(buf, unix.MADV_HUGEPAGE) }
