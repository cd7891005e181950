package files

import (
	"sync"

	"github.com/porfs/porfs/fs/internal/space"
)

const (
	maxTracts = 256
	minTract  = 2 << 20
)

// A tract is a long part of a file that lies in one segment, all in a row.
type tract struct {
	ino, fileSize, off uint64
	part               space.Part
}

// tracts spares reads of large files the database, while that does not change.
type tracts struct {
	mu      sync.Mutex
	version uint64  // of the database
	known   []tract // oldest first
}

func (ts *tracts) keep(version uint64, t tract) {
	if t.part.Len() < minTract {
		return
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if version != ts.version {
		ts.version, ts.known = version, nil
	}
	ts.known = append(ts.known[max(0, len(ts.known)+1-maxTracts):], t)
}

// plan answers for a read that lies within a known tract.
func (ts *tracts) plan(version, ino, off uint64, length int) (plan, bool) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if version != ts.version || length == 0 {
		return plan{}, false
	}
	for _, t := range ts.known {
		if t.ino == ino && t.off <= off && length <= t.part.Len() && off-t.off <= uint64(t.part.Len()-length) {
			t.part.Run = t.part.Slice(space.At(t.part.Start+off-t.off, uint64(length)))
			return plan{t.fileSize, length, []space.Part{t.part}}, true
		}
	}
	return plan{}, false
}
