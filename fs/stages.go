package fs

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// Programs can write far ahead of the uploads, and a head of the current state
// has to wait for all of that. So the writer keeps a cut now and then, and makes
// a head of it when the uploads pass it. The spool then empties in stages.
const (
	minStageSize = 256 << 20
	maxStages    = 8 // in a full spool
)

// A stage is a state on its way to becoming a head.
type stage struct {
	*metadb.Cut
	taken   time.Time
	written uint64 // its data lies before this address
}

func takeStage(db *metadb.DB) (*stage, error) {
	taken := time.Now()
	cut := db.Cut()
	written, err := space.Address(cut, space.WrittenKey)
	if err != nil {
		cut.Close()
		return nil, err
	}
	return &stage{cut, taken, written}, nil
}

// stages holds those that are waiting for the uploads.
type stages struct {
	size   uint64        // of the data between two
	wanted chan struct{} // asks keepStages for one

	mu      sync.Mutex
	waiting []*stage // oldest first
	newest  uint64   // the highest address given to add or dropUpTo
}

// note asks for a stage if the spool has grown enough since the last.
func (q *stages) note(end uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if end >= q.newest+q.size {
		nudge(q.wanted)
	}
}

// add takes over a stage. It keeps none that might be older than a head.
func (q *stages) add(s *stage) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if s.written < q.newest+q.size/2 {
		s.Close()
		return
	}
	q.waiting, q.newest = append(q.waiting, s), s.written
}

// passed hands over the newest stage that ends before an address, if there is
// one, and drops those before it.
func (q *stages) passed(addr uint64) (last *stage) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.waiting) > 0 && q.waiting[0].written < addr {
		if last != nil {
			last.Close()
		}
		last = q.waiting[0]
		q.waiting = slices.Delete(q.waiting, 0, 1)
	}
	return last
}

// dropUpTo drops the stages that end at or before an address, now and later.
func (q *stages) dropUpTo(addr uint64) {
	q.mu.Lock()
	q.newest = max(q.newest, addr)
	q.mu.Unlock()
	if s := q.passed(addr + 1); s != nil {
		s.Close()
	}
}

// keepStages runs by itself, since a cut can wait for the disk, and packing for the stores.
func (w *writer) keepStages() {
	for {
		select {
		case <-w.stages.wanted:
			w.keepStage()
		case <-w.ctx.Done():
			return
		}
	}
}

func (w *writer) keepStage() {
	if s, err := takeStage(w.v.db); err == nil { // otherwise the next flush will tell
		w.stages.add(s)
	}
}

// publishStage makes a head of the stage that the uploads have passed, if any.
// It runs between two segments, in the writer's turn and perhaps within a
// flush. The stage is then older than the flush's cut, since it ends earlier.
func (w *writer) publishStage(ctx context.Context) error {
	s := w.stages.passed(w.uploads.reached())
	if s == nil {
		return nil
	}
	defer s.Close()
	// A cut lacks the segments that later heads have entered. So neither this
	// head nor the flush's may be a checkpoint.
	if w.checkpoint || len(w.v.current().Journal)+2 > journal.MaxEntries {
		return nil
	}
	// A flush passes over data that its own cut no longer needs.
	needed, err := s.newData()
	if err != nil || !w.uploads.covers(needed, space.Range{Start: w.v.current().Placed, End: s.written}) {
		return err
	}
	return w.makeHead(ctx, s, w.uploads.changes(s.written))
}

// newData returns the addresses that the stage's files need and no head
// covers, among others: an extent with such an address has changed.
func (s *stage) newData() (*space.Set, error) {
	var needed space.Set
	return &needed, s.Changes(meta.Extents.Key(), meta.Extents.Next(), func(key string, value []byte) error {
		if value == nil {
			return nil
		}
		e, err := tree.ParseExtent(key, value)
		needed.Add(space.At(e.Addr, e.Len()))
		return err
	})
}
