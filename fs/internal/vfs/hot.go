package vfs

import "sync"

// A random read fetches only what it needs. But requests cost time, and once a
// file's have cost about what fetching all of it would, it is hot: each further
// miss also brings its surroundings into the cache.
const (
	minHotReads  = 1024
	bytesPerRead = 1 << 20 // what a transfer moves in the time of one request
	maxCounted   = 1024    // files
)

// hotFiles counts the random reads of files.
type hotFiles struct {
	mu    sync.Mutex
	reads map[uint64]uint64 // by inode; guarded by mu
}

// note counts a read, and reports whether its file is hot. One that would
// crowd the cache never is.
func (h *hotFiles) note(ino, fileSize uint64, cacheSize int64) bool {
	if fileSize > uint64(cacheSize)/2 {
		return false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.reads == nil || len(h.reads) > maxCounted {
		h.reads = map[uint64]uint64{}
	}
	h.reads[ino]++
	return h.reads[ino] > max(minHotReads, fileSize/bytesPerRead)
}
