package transport

import (
	"sync"
	"time"
)

// watchdogInterval is how often the listener is checked. Other requests wait
// for at most twice that.
const watchdogInterval = 4 * time.Millisecond

// A watchdog replaces a listener that is stuck in an answer, such as a write to
// a full spool. It costs no timer for each request, and none while idle.
type watchdog struct {
	replace func()

	mu       sync.Mutex // guards the fields below
	begun    uint64     // counts the answers
	current  uint64     // the listener's, or 0
	watching bool
}

// during runs an answer, and reports whether another has become the listener.
func (w *watchdog) during(answer func()) (replaced bool) {
	w.mu.Lock()
	w.begun++
	mine := w.begun
	w.current = mine
	if !w.watching {
		w.watching = true
		go w.watch(mine)
	}
	w.mu.Unlock()

	answer()

	w.mu.Lock()
	defer w.mu.Unlock()
	if replaced = w.current != mine; !replaced {
		w.current = 0
	}
	return replaced
}

// watch runs until no answer has begun between two looks.
func (w *watchdog) watch(seen uint64) {
	for watching := true; watching; {
		time.Sleep(watchdogInterval)
		w.mu.Lock()
		if w.current == seen {
			w.current = 0
			w.replace()
		}
		w.watching, seen = w.begun != seen, w.begun
		watching = w.watching
		w.mu.Unlock()
	}
}
