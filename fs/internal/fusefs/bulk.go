package fusefs

import (
	"slices"
	"sync"
	"time"
)

// The kernel keeps a copy of all that programs write, and the spool is a second
// one. So once a file has had bulkSize bytes written in order and without a
// pause, the kernel is told to drop what follows, dropStep bytes at a time. It
// then fills the same memory again and again, which is faster and evicts nothing.
const (
	bulkSize  = 64 << 20
	bulkPause = 2 * time.Second
	dropStep  = 4 << 20 // more than any request holds
	maxRuns   = 16
)

// A run is a series of writes to one file, each where the last ended.
type run struct {
	ino        uint64
	start, end uint64
	written    time.Time
}

// bulkWrites picks the pages to drop.
//
// Dropping a page waits for any request that holds it, and not even SIGKILL ends
// that wait. So only pages of the current run are picked, and any other request
// for the file's data ends the run.
type bulkWrites struct {
	mu   sync.Mutex
	runs []run // least recently written first
}

// note records a program's write, and returns the offset of dropStep bytes
// before it if those are due.
func (b *bulkWrites) note(ino, off, length uint64, now time.Time) (drop uint64, due bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r, found := b.take(ino)
	if !found || r.end != off || now.Sub(r.written) > bulkPause {
		r = run{ino: ino, start: off}
	}
	r.end, r.written = off+length, now
	if b.runs = append(b.runs, r); len(b.runs) > maxRuns {
		b.runs = slices.Delete(b.runs, 0, 1)
	}

	// The step that this write completes may hold pages of the write itself.
	step := r.end / dropStep * dropStep
	if step <= off || step < r.start+bulkSize+2*dropStep {
		return 0, false
	}
	return step - 2*dropStep, true
}

// end ends a file's run.
func (b *bulkWrites) end(ino uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.take(ino)
}

func (b *bulkWrites) take(ino uint64) (r run, found bool) {
	i := slices.IndexFunc(b.runs, func(r run) bool { return r.ino == ino })
	if i >= 0 {
		r = b.runs[i]
		b.runs = slices.Delete(b.runs, i, i+1)
	}
	return r, i >= 0
}
