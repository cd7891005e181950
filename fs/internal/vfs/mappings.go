package vfs

import (
	"sync"

	"github.com/porfs/porfs/fs/internal/space"
)

const (
	maxMappings = 256
	minMapping  = 2 << 20
)

// A mapping is a long part of a file that lies in one segment, all in a row.
type mapping struct {
	ino, fileSize, off uint64
	part               space.Part
}

// mappings is a cache that spares reads of large files the database, while that does not change.
type mappings struct {
	mu      sync.Mutex // guards the fields below
	version uint64     // of the database
	known   []mapping  // oldest first
}

func (ms *mappings) keep(version uint64, m mapping) {
	if m.part.Len() < minMapping {
		return
	}
	ms.mu.Lock()
	defer ms.mu.Unlock()
	if version != ms.version {
		ms.version, ms.known = version, nil
	}
	ms.known = append(ms.known[max(0, len(ms.known)+1-maxMappings):], m)
}

// plan answers for a read that lies within a known mapping.
func (ms *mappings) plan(version, ino, off uint64, length int) (plan, bool) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	if version != ms.version || length == 0 {
		return plan{}, false
	}
	for _, m := range ms.known {
		if m.ino == ino && m.off <= off && length <= m.part.Len() && off-m.off <= uint64(m.part.Len()-length) {
			m.part.Run = m.part.Slice(space.At(m.part.Start+off-m.off, uint64(length)))
			return plan{m.fileSize, length, []space.Part{m.part}}, true
		}
	}
	return plan{}, false
}
