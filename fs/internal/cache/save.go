package cache

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/hang"
)

const (
	// Passing data is left out if it has waited for passingWait to be one of maxPassing
	// writes. A slow disk then does not set the pace of a scan.
	maxPassing  = 3
	passingWait = 500 * time.Millisecond

	// changeTimeout is how long an upload or a read waits for a change of the cache.
	changeTimeout = 5 * time.Second
)

// A write that hangs must not hold its caller's memory, which may be decrypted in
// place or used again. So it takes the bytes in chunks.
type chunk [2 << 20]byte

var chunks = sync.Pool{New: func() any { return new(chunk) }}

// unlessHung makes a change, but does without it if the cache's disk does not answer.
func (c *Cache) unlessHung(change func(*hang.Call)) {
	if hang.Stalled(c.dir) {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), changeTimeout)
	defer cancel()
	_ = hang.Run(ctx, c.dir, func(call *hang.Call) error { // nothing relies on the cache
		change(call)
		return nil
	})
}

// Expect says that all of a segment is about to be saved. Until done is called, none
// of it counts as lacking, and readers wait for it instead of going to the stores.
func (c *Cache) Expect(id segment.ID) (done func()) {
	saved := make(chan struct{})
	c.coming.Store(id, saved)
	return func() {
		c.coming.Delete(id)
		close(saved)
	}
}

func (c *Cache) await(id segment.ID) {
	if saved, ok := c.coming.Load(id); ok {
		select {
		case <-saved.(chan struct{}):
		case <-time.After(changeTimeout):
		}
	}
}

// Save implements segment.Cache.
func (s Shelf) Save(id segment.ID, first int, buf []byte) {
	if s.cache.limit == 0 {
		return
	} else if s.passing {
		select {
		case s.cache.passing <- struct{}{}:
			defer func() { <-s.cache.passing }()
		case <-time.After(passingWait):
			return
		}
	}
	for len(buf) > 0 {
		name, off := locate(id, first)
		part := buf[:min(len(buf), (FileRecords-first%FileRecords)*segment.RecordSize)]
		s.cache.unlessHung(func(call *hang.Call) { s.saveInFile(call, name, off, part) })
		first, buf = first+len(part)/segment.RecordSize, buf[len(part):]
	}
}

func (s Shelf) saveInFile(call *hang.Call, name string, off int64, buf []byte) {
	c := s.cache
	path := filepath.Join(c.dir, name)
	fd, err := openFile(path, unix.O_WRONLY|unix.O_CREAT)
	if err != nil && os.MkdirAll(c.dir, 0o700) == nil {
		fd, err = openFile(path, unix.O_WRONLY|unix.O_CREAT)
	}
	if err != nil {
		return
	}
	defer unix.Close(fd)
	room := c.room()
	if int64(len(buf)) <= room {
		write(call, fd, off, buf)
	}
	if s.passing { // so that it still gives way after the next Open
		aged := unix.NsecToTimeval(time.Now().Add(-passingPenalty).UnixNano())
		_ = unix.Futimes(fd, []unix.Timeval{aged, aged})
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) == nil {
		c.index.record(name, st.Blocks*512, time.Now(), s.passing)
	}
	c.shrink(room)
}

// write leaves it to the kernel when the bytes reach the disk. Direct writes would
// compete for it with the spool, just while programs are writing.
func write(call *hang.Call, fd int, off int64, buf []byte) {
	own := chunks.Get().(*chunk)
	defer chunks.Put(own)
	for n := 0; len(buf) > 0; buf, off = buf[n:], off+int64(n) {
		if call.Step() != nil || call.Use(func() { n = copy(own[:], buf) }) != nil {
			return
		}
		_, _ = unix.Pwrite(fd, own[:n], off) // a record that is cut short fails its check
	}
}
