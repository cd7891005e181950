package por

import (
	"slices"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// spacePool serves all codes, so that an idle Code holds no memory. The garbage
// collector empties it.
var spacePool sync.Pool // of *[]byte

// acquireRows returns n buffers with any content, until release is called.
func acquireRows(n, size int) (rows [][]byte, release func()) {
	// A transform pairs rows a power of two apart. An odd number of cache lines
	// from each to the next spreads them over the cache's sets.
	stride := size | columnSize
	space, _ := spacePool.Get().(*[]byte)
	if space == nil || len(*space) < n*stride {
		space = &reedsolomon.AllocAligned(1, n*stride)[0]
	}
	rows = make([][]byte, n)
	for i := range rows {
		rows[i] = (*space)[i*stride:][:size:size]
	}
	return rows, func() { spacePool.Put(space) }
}

// workSpace is the reedsolomon.WorkAllocator of one encoder.
type workSpace struct {
	parity  [][]byte
	release func()
}

// Get returns the parity blocks as the first buffers, where the library builds
// the parity. They are over a quarter of the buffers, and up to half. Asking for
// the most that can remain lets one space serve a full segment and a shorter one.
func (w *workSpace) Get(n, size int) [][]byte {
	rows, release := acquireRows(n-n/4, size)
	w.release = release
	return slices.Concat(w.parity, rows[:n-len(w.parity)])
}

// Put releases the buffers that Get returned.
func (w *workSpace) Put([][]byte) {
	w.release()
	*w = workSpace{}
}
