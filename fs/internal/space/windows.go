package space

import (
	"context"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/failstop"
)

// A read fetches just the blocks that it needs, unless a window holds them. A
// window is 8 MiB of a segment, fetched whole once the demand for it is worth
// more than the requests it would save. Demand is counted in bytes: those that
// sequential readers are coming to, and a price for each request made.
const (
	windowBlocks = cache.FileRecords
	windowSize   = windowBlocks * segment.BlockSize

	enoughDemand    = 512 << 10
	streamDemand    = enoughDemand / 16
	neighbourDemand = enoughDemand / 2
	maxDemands      = 16384

	// WindowMemory bounds the bytes in all windows.
	WindowMemory = 128 << 20
	maxSaving    = 4
	maxWindows   = 1024
	maxWarming   = 4
	// A window that was fetched for a reader is kept for it for at least
	// holdTime, and without use for at most idleTime.
	holdTime = 2 * time.Second
	idleTime = 10 * time.Second
)

type windowKey struct {
	segment segment.ID
	index   int
}

type window struct {
	size  int
	ready chan struct{}
	span  *segment.Span // set before ready is closed

	// Guarded by windows.mu.
	users   int
	unread  int // bytes that it was fetched for and has not served
	used    time.Time
	dropped bool // no longer in the map; the last user closes it
	led     bool // the window after it has been asked for
}

type windows struct {
	reader     *Reader
	background *failstop.Group
	saving     chan struct{} // a semaphore

	mu      sync.Mutex // guards the fields below
	held    map[windowKey]*window
	size    int
	demand  map[windowKey]int
	warming map[windowKey]bool
}

func (ws *windows) init(r *Reader) {
	ws.saving, ws.background = make(chan struct{}, maxSaving), r.guard.NewGroup()
	ws.reader, ws.held, ws.demand, ws.warming = r, map[windowKey]*window{}, map[windowKey]int{}, map[windowKey]bool{}
}

func (ws *windows) close() {
	ws.background.Wait()
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for key := range ws.held {
		ws.drop(key)
	}
}

// read fills p with a segment's content from off on.
func (ws *windows) read(ctx context.Context, p []byte, s segment.Info, off int, access Access) error {
	for len(p) > 0 {
		part := p[:min(len(p), windowSize-off%windowSize)]
		if err := ws.readWithin(ctx, part, s, off, access); err != nil {
			return err
		}
		p, off = p[len(part):], off+len(part)
	}
	return nil
}

func (ws *windows) readWithin(ctx context.Context, p []byte, s segment.Info, off int, access Access) error {
	key := windowKey{s.ID, off / windowSize}
	ws.mu.Lock()
	w := ws.held[key]
	if w != nil {
		w.users++
		w.unread -= len(p)
		w.used = time.Now()
		if access == Neighbour && !w.led {
			w.led = true
			ws.want(s, key.index+1, enoughDemand, access)
		}
	}
	ws.mu.Unlock()

	if w != nil {
		waited := !w.isReady()
		if err := ws.wait(ctx, w); err != nil {
			return err
		}
		err := w.span.CopyTo(p, off)
		unavailable := err != nil && w.span.Check(segment.Range{Off: off, Len: len(p)}) != nil
		ws.mu.Lock()
		if err != nil && !w.dropped {
			ws.drop(key) // the store may be back by now, or the block be extractable
		}
		ws.release(w)
		ws.mu.Unlock()
		if err == nil || waited && unavailable {
			return err
		}
	}

	first := off / segment.BlockSize
	count := (off+len(p)-1)/segment.BlockSize - first + 1
	use := &cacheUse{Cache: ws.reader.cache, save: access != Scan, later: ws}
	span := ws.reader.client.Read(ctx, s, first, count, use)
	defer span.Close()
	if use.fetched.Load() && span.Err() == nil {
		ws.missed(s, key, access)
	}
	return span.CopyTo(p, off)
}

// wait returns when a window is ready. If ctx ends first, it ends the caller's use of the window.
func (ws *windows) wait(ctx context.Context, w *window) error {
	select {
	case <-w.ready:
		return nil
	case <-ctx.Done():
		ws.mu.Lock()
		defer ws.mu.Unlock()
		ws.release(w)
		return context.Cause(ctx)
	}
}

// missed notes that a read had to ask the store for part of a window.
func (ws *windows) missed(s segment.Info, key windowKey, access Access) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	switch access {
	case Random:
	case Hot:
		ws.warm(s, key)
	case scattered:
		if ws.addDemand(key, 2*streamDemand) >= enoughDemand {
			ws.warm(s, key)
		}
	case Neighbour:
		ws.want(s, key.index, neighbourDemand, Neighbour)
	default:
		ws.want(s, key.index, streamDemand, Stream)
	}
}

func (w *window) isReady() bool {
	select {
	case <-w.ready:
		return true
	default:
		return false
	}
}

func (ws *windows) expect(s segment.Info, r segment.Range, access Access) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for off, end := r.Off, r.Off+r.Len; off < end; {
		size := min(end-off, windowSize-off%windowSize)
		ws.want(s, off/windowSize, size, access)
		off += size
	}
}

// addDemand returns the demand for a window. ws.mu is held.
func (ws *windows) addDemand(key windowKey, demand int) int {
	if len(ws.demand) >= maxDemands {
		clear(ws.demand)
	}
	ws.demand[key] += demand
	return ws.demand[key]
}

// want adds to the demand for a window, and starts to fetch it if that is
// enough and there is room. ws.mu is held.
func (ws *windows) want(s segment.Info, index, demand int, access Access) {
	key, size := windowKey{s.ID, index}, min(windowSize, s.Size-index*windowSize)
	if size <= 0 || ws.held[key] != nil {
		return
	}
	if ws.addDemand(key, demand) < min(enoughDemand, size) || !ws.makeRoom(size) {
		return
	}
	delete(ws.demand, key)
	w := &window{size: size, ready: make(chan struct{}), users: 1, unread: size - size/8, used: time.Now()}
	if access == Neighbour {
		w.unread = 0 // it is a guess, and will be in the cache
	}
	ws.held[key] = w
	ws.size += size
	ws.background.Go(func() {
		count := (size + segment.BlockSize - 1) / segment.BlockSize
		use := &cacheUse{Cache: ws.reader.cache, save: access != Scan}
		w.span = ws.reader.client.ReadAhead(ws.reader.guard.Context(), s, index*windowBlocks, count, use)
		close(w.ready)
		ws.mu.Lock()
		defer ws.mu.Unlock()
		w.used = time.Now()
		ws.release(w)
	})
}

// makeRoom evicts windows that have done their job. ws.mu is held.
func (ws *windows) makeRoom(size int) bool {
	for ws.size+size > WindowMemory || len(ws.held) >= maxWindows {
		var oldest *window
		var oldestKey windowKey
		for key, w := range ws.held {
			done := w.users == 0 && (w.unread <= 0 || time.Since(w.used) > holdTime)
			if done && (oldest == nil || w.used.Before(oldest.used)) {
				oldest, oldestKey = w, key
			}
		}
		if oldest == nil {
			return false
		}
		ws.drop(oldestKey)
	}
	return true
}

func (ws *windows) trim() {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for key, w := range ws.held {
		if w.users == 0 && time.Since(w.used) > idleTime {
			ws.drop(key)
		}
	}
}

// drop and release close a window once it is both dropped and unused. ws.mu is held.
func (ws *windows) drop(key windowKey) {
	w := ws.held[key]
	delete(ws.held, key)
	ws.size -= w.size
	w.dropped = true
	w.users++
	ws.release(w)
}

func (ws *windows) release(w *window) {
	w.users--
	if w.users == 0 && w.dropped {
		w.span.Close()
	}
}
