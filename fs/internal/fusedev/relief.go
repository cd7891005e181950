package fusedev

import (
	"sync"
	"time"
)

// patience is how often the listener is looked in on. Other requests wait for
// at most twice that.
const patience = 4 * time.Millisecond

// A relief replaces a listener that is stuck in an answer, such as a write to
// a full spool. It costs no timer for each request, and none while idle.
type relief struct {
	replace func()

	mu       sync.Mutex
	begun    uint64 // counts the answers
	current  uint64 // the listener's, or 0
	watching bool
}

// during runs an answer, and reports whether another has become the listener.
func (r *relief) during(answer func()) (replaced bool) {
	r.mu.Lock()
	r.begun++
	mine := r.begun
	r.current = mine
	if !r.watching {
		r.watching = true
		go r.watch(mine)
	}
	r.mu.Unlock()

	answer()

	r.mu.Lock()
	defer r.mu.Unlock()
	if replaced = r.current != mine; !replaced {
		r.current = 0
	}
	return replaced
}

// watch runs until no answer has begun between two looks.
func (r *relief) watch(seen uint64) {
	for watching := true; watching; {
		time.Sleep(patience)
		r.mu.Lock()
		if r.current == seen {
			r.current = 0
			r.replace()
		}
		r.watching, seen = r.begun != seen, r.begun
		watching = r.watching
		r.mu.Unlock()
	}
}
