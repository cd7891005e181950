package s3

import (
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

const (
	maxWrite  = 256 << 10
	quickSend = 20 * time.Millisecond
)

var writeBuffers = sync.Pool{New: func() any { return new([maxWrite]byte) }}

// A bulkConn sends the body of a request in larger writes than net/http's
// 32 KiB, for as long as the link takes them quickly. On a slow one they stay
// small, since the watchdog sees progress only between them.
type bulkConn struct{ net.Conn }

func (c bulkConn) ReadFrom(r io.Reader) (sent int64, err error) {
	buf := writeBuffers.Get().(*[maxWrite]byte)
	defer writeBuffers.Put(buf)
	for size := minProgress; ; {
		n, readErr := r.Read(buf[:size])
		start := time.Now()
		if n > 0 {
			n, err = c.Write(buf[:n])
			sent += int64(n)
		}
		switch {
		case err != nil || errors.Is(readErr, io.EOF):
			return sent, err
		case readErr != nil:
			return sent, readErr
		case time.Since(start) < quickSend:
			size = min(size+minProgress, maxWrite)
		default:
			size = max(size/2, minProgress)
		}
	}
}
