package fetch

import (
	"slices"
	"sort"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
)

const (
	// windowMemory bounds the bytes in all windows.
	windowMemory = 96 << 20
	maxWindows   = 4096
	// A window is kept for the reader that it was fetched for for at least
	// holdTime, and without use for at most idleTime.
	holdTime = 2 * time.Second
	idleTime = 10 * time.Second
)

// A window holds one guess in memory.
type window struct {
	stretch
	why    reason
	scan   bool
	queued time.Time
	ready  chan struct{}

	// These are set before ready is closed.
	span  *segment.Span // nil if the guess was given up before it began
	final bool          // what the span lacks could not be had in any way

	// These are guarded by Fetcher.mu.
	users   int
	unread  int // bytes that a reader is expected to take from it
	used    time.Time
	dropped bool // the last user closes it
}

// use is followed by release.
func (w *window) use(bytes int) {
	w.users, w.unread, w.used = w.users+1, w.unread-bytes, time.Now()
}

func (w *window) release() {
	if w.users--; w.users == 0 && w.dropped && w.span != nil {
		w.span.Close()
	}
}

// windows holds the guesses that are in flight or in memory. No two overlap.
type windows struct {
	held        map[segment.ID][]*window // in order of blocks
	size, count int
	// setbacks counts the times that blocks were lost which a guess had counted on.
	setbacks int
}

// after returns a segment's windows that end after a block.
func (ws *windows) after(id segment.ID, block int) []*window {
	held := ws.held[id]
	return held[sort.Search(len(held), func(i int) bool { return held[i].end > block }):]
}

// find returns the window that has a block, if any. The answer is the same for all
// blocks up to end, which lie in one file of the cache.
func (ws *windows) find(id segment.ID, block int) (w *window, end int) {
	end = (block/cache.FileRecords + 1) * cache.FileRecords
	switch later := ws.after(id, block); {
	case len(later) == 0:
		return nil, end
	case later[0].first > block:
		return nil, min(end, later[0].first)
	default:
		return later[0], later[0].end
	}
}

// gaps returns the parts of some stretches that no window has.
func (ws *windows) gaps(stretches []stretch) (gaps []stretch) {
	for _, s := range stretches {
		for _, w := range ws.after(s.info.ID, s.first) {
			if w.first >= s.end {
				break
			} else if w.first > s.first {
				gaps = append(gaps, stretch{s.info, s.first, w.first})
			}
			s.first = w.end
		}
		if s.first < s.end {
			gaps = append(gaps, s)
		}
	}
	return gaps
}

// add returns a new window that its caller uses, or nil if there is no room.
func (ws *windows) add(s stretch, why reason, scan bool) *window {
	for ws.size+s.size() > windowMemory || ws.count >= maxWindows {
		if !ws.evict() {
			return nil
		}
	}
	w := &window{stretch: s, why: why, scan: scan, queued: time.Now(), ready: make(chan struct{}), users: 1}
	if why == forRun {
		w.unread = s.size() * 7 / 8
	}
	held := ws.held[s.info.ID]
	ws.held[s.info.ID] = slices.Insert(held, len(held)-len(ws.after(s.info.ID, s.first)), w)
	ws.size, ws.count = ws.size+s.size(), ws.count+1
	return w
}

// evict drops the older half of the windows that have done their job, and reports whether there were any.
func (ws *windows) evict() bool {
	var done []*window
	for _, held := range ws.held {
		for _, w := range held {
			if w.users == 0 && (w.unread <= 0 || time.Since(w.used) > holdTime) {
				done = append(done, w)
			}
		}
	}
	slices.SortFunc(done, func(a, b *window) int { return a.used.Compare(b.used) })
	for _, w := range done[:(len(done)+1)/2] {
		ws.drop(w)
	}
	return len(done) > 0
}

func (ws *windows) dropIf(unwanted func(*window) bool) {
	for _, held := range ws.held {
		for _, w := range slices.Clone(held) {
			if unwanted(w) {
				ws.drop(w)
			}
		}
	}
}

func (ws *windows) drop(w *window) {
	if w.dropped {
		return
	}
	id := w.info.ID
	if ws.held[id] = slices.DeleteFunc(ws.held[id], func(other *window) bool { return other == w }); len(ws.held[id]) == 0 {
		delete(ws.held, id)
	}
	if w.unread > 0 {
		ws.setbacks++
	}
	ws.size, ws.count = ws.size-w.size(), ws.count-1
	w.dropped = true
	w.users++
	w.release()
}
