package s3

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// maxUnsent limits what a socket takes from an upload before it can send it. By
// default that is megabytes, which on a slow link look like a stall.
const maxUnsent = 128 << 10

func limitUnsent(_, _ string, c syscall.RawConn) error {
	return c.Control(func(fd uintptr) {
		// If this fails, uploads rely on the transport's longer timeouts.
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
	})
}
