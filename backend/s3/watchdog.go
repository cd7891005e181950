package s3

import (
	"context"
	"sync"
	"time"
)

// A watchdog cancels a request with errStalled when it has moved fewer than
// minProgress bytes for too long. Counting bytes, not reads, also ends an
// answer that drips.
type watchdog struct {
	cancel context.CancelCauseFunc

	mu       sync.Mutex
	timer    *time.Timer // nil once stopped
	patience time.Duration
	bytes    int // since the timer was last set
}

func newWatchdog(patience time.Duration, cancel context.CancelCauseFunc) *watchdog {
	return &watchdog{
		cancel:   cancel,
		timer:    time.AfterFunc(patience, func() { cancel(errStalled) }),
		patience: patience,
	}
}

func (w *watchdog) moved(n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.bytes += n; w.bytes >= minProgress && w.timer != nil {
		w.bytes = 0
		w.timer.Reset(w.patience)
	}
}

// restart sets the timer afresh, for the next phase of the request.
func (w *watchdog) restart(patience time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.patience, w.bytes = patience, 0
	w.timer.Reset(patience)
}

// stop ends the request and the watch.
func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
		w.timer = nil
	}
	w.cancel(nil)
}
