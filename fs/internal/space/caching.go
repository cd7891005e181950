package space

import (
	"bytes"
	"sync/atomic"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
)

// warm fetches a window into the cache only. ws.mu is held.
func (ws *windows) warm(s segment.Info, key windowKey) {
	if ws.warming[key] || len(ws.warming) == maxWarming {
		return
	}
	ws.warming[key] = true
	ws.background.Go(func() {
		first := key.index * windowBlocks
		ws.reader.client.Prefetch(ws.reader.guard.Context(), s, first, min(windowBlocks, s.K()-first), ws.reader.cache)
		ws.mu.Lock()
		defer ws.mu.Unlock()
		delete(ws.warming, key)
		delete(ws.demand, key)
	})
}

// A cacheUse is one read's use of the cache.
type cacheUse struct {
	*cache.Cache
	save    bool
	later   *windows // if a program is waiting
	fetched atomic.Bool
}

// Save is called with what came from the store.
func (u *cacheUse) Save(id segment.ID, first int, buf []byte) {
	u.fetched.Store(true)
	if u.save && (u.later == nil || !u.later.saveLater(id, first, buf)) {
		u.Cache.Save(id, first, buf)
	}
}

// saveLater keeps a small read from waiting for the cache, unless many already would.
func (ws *windows) saveLater(id segment.ID, first int, buf []byte) bool {
	if len(buf) > frameSize {
		return false
	}
	select {
	case ws.saving <- struct{}{}:
	default:
		return false
	}
	buf = bytes.Clone(buf)
	ws.background.Go(func() {
		ws.reader.cache.Save(id, first, buf)
		<-ws.saving
	})
	return true
}
