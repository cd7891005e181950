//go:build !linux

package s3

import "syscall"

// limitUnsent does nothing here, so uploads rely on the transport's longer timeouts.
func limitUnsent(_, _ string, _ syscall.RawConn) error { return nil }
