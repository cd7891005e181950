package vfs

import (
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/fs/internal/space"
)

const (
	maxStreams = 32
	// A series of reads counts as sequential once it has read that much. A long
	// one stays out of the cache.
	sequential = 256 << 10
	long       = 64 << 20
	// smallFile is the size up to which a file's reader may want its neighbours.
	smallFile = 8 << 20

	// All streams together are read ahead by at most aheadBudget.
	aheadBudget = space.WindowMemory * 3 / 8
	aheadStep   = 4 << 20
	activeTime  = 2 * time.Second
)

// A stream is a series of reads of one file, each about where the last ended.
type stream struct {
	ino      uint64
	next     uint64 // the furthest offset read
	read     uint64 // bytes so far
	expected uint64 // the furthest offset read ahead
	used     time.Time
}

// streams tells sequential readers from others. Reads come with no handle, so
// several streams may be in one file.
type streams struct {
	mu     sync.Mutex
	recent []stream // least recently used first; guarded by mu
}

type byteRange struct {
	off    uint64
	length int
}

// note records a read, and returns its kind and what to read ahead for it.
func (ss *streams) note(ino, off, length, fileSize uint64) (access space.Access, ahead byteRange) {
	if off == 0 && length == fileSize && fileSize <= smallFile {
		return space.Neighbour, ahead
	}
	ss.mu.Lock()
	defer ss.mu.Unlock()
	s := ss.continued(ino, off, length)
	s.next, s.read, s.used = max(s.next, off+length), s.read+length, time.Now()

	switch {
	case fileSize <= smallFile && s.read >= s.next:
		access = space.Neighbour
	case s.read >= long:
		access = space.Scan
	case s.read >= sequential:
		access = space.Stream
	}
	if s.read < sequential || s.read == length && off > 0 {
		return access, ahead
	}
	from := max(s.expected, s.next)
	to := min(fileSize, s.next+min(16*s.read, max(aheadStep, aheadBudget/ss.active())))
	if from < to && (to-from >= aheadStep/2 || to == fileSize) {
		s.expected, ahead = to, byteRange{from, int(to - from)}
	}
	return access, ahead
}

// continued returns the stream that a read belongs to, which may be new. The
// kernel's own read-ahead arrives a little out of order.
func (ss *streams) continued(ino, off, length uint64) *stream {
	slack := 4 * length
	s := stream{ino: ino}
	i := slices.IndexFunc(ss.recent, func(s stream) bool {
		return s.ino == ino && off <= s.next+slack && s.next <= off+length+slack
	})
	if i >= 0 {
		s = ss.recent[i]
		ss.recent = slices.Delete(ss.recent, i, i+1)
	} else if len(ss.recent) == maxStreams {
		ss.recent = slices.Delete(ss.recent, 0, 1)
	}
	ss.recent = append(ss.recent, s)
	return &ss.recent[len(ss.recent)-1]
}

func (ss *streams) active() (n uint64) {
	for _, s := range ss.recent {
		if s.read >= sequential && s.expected > s.next && time.Since(s.used) < activeTime {
			n++
		}
	}
	return max(n, 1)
}
