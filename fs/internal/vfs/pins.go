package vfs

import (
	"errors"
	"slices"
	"sync"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/tree"
)

// pins keeps old states for a machine that follows another's heads. The writer
// cannot know which files are open here, and deletes them regardless.
type pins struct {
	mu         sync.Mutex // guards the fields below; taken before the database's lock
	states     []*pin     // oldest first
	generation uint64     // counts the heads
}

type pin struct {
	state      meta.Snapshot
	generation uint64
	users      int
}

// Pin keeps the files of the current state readable, for as long as the store
// has their data, until Unpin is called with its result.
func (f *FS) Pin() uint64 {
	ps := &f.pins
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if len(ps.states) == 0 || ps.states[len(ps.states)-1].generation != ps.generation {
		ps.states = append(ps.states, &pin{state: f.parts.DB.Snapshot(), generation: ps.generation})
	}
	ps.states[len(ps.states)-1].users++
	return ps.generation
}

// Unpin undoes a Pin.
func (f *FS) Unpin(generation uint64) {
	ps := &f.pins
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if i := slices.IndexFunc(ps.states, func(p *pin) bool { return p.generation == generation }); i >= 0 {
		ps.states[i].users--
		if ps.states[i].users == 0 {
			ps.states[i].state.Close()
			ps.states = slices.Delete(ps.states, i, i+1)
		}
	}
}

// Advanced says that the database has moved on to another head.
func (f *FS) Advanced() {
	f.pins.mu.Lock()
	defer f.pins.mu.Unlock()
	f.pins.generation++
}

// view runs fn on the newest pinned state that has its inodes.
func (ps *pins) view(fn func(tree.Reader) error) error {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range slices.Backward(ps.states) {
		if err := fn(tree.Reader{Reader: p.state}); !errors.Is(err, syscall.ESTALE) {
			return err
		}
	}
	return syscall.ESTALE
}

// UnpinAll frees what open files still pin.
func (f *FS) UnpinAll() {
	ps := &f.pins
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range ps.states {
		p.state.Close()
	}
	ps.states = nil
}
