package fetch

import (
	"context"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/internal/ctxsync"
)

// maxRequest is one file of the cache.
const maxRequest = cache.FileRecords * segment.BlockSize

// A guess is some blocks that may be read soon.
type guess struct {
	stretches []stretch // the most urgent first
	why       reason
	backward  bool // the end of each stretch is wanted before its start
	scan      bool
}

// queue has as much of a guess wait for its lines as the account and the memory
// allow, and reports whether that is all. f.mu is held.
func (f *Fetcher) queue(g guess) (all bool) {
	defer f.admit()
	queued := 0
	for _, s := range g.stretches {
		for _, rest := range f.windows.gaps([]stretch{s}) {
			for rest.first < rest.end {
				s := f.nextRequest(&rest, g.backward, queued)
				if s.size() > f.account.credit(g.why) {
					return false
				}
				w := f.windows.add(s, g.why, g.scan)
				if w == nil {
					return false
				}
				f.account.charge(s.size(), g.why)
				f.waiting, queued = append(f.waiting, w), queued+s.size()
			}
		}
	}
	return true
}

// nextRequest takes off one end of a stretch what lies in one piece and in one file
// of the cache. Several such requests fit into their line's horizon. They begin
// small, and grow with the bytes that are queued before them. f.mu is held.
func (f *Fetcher) nextRequest(rest *stretch, backward bool, queued int) stretch {
	at := rest.first
	if backward {
		at = rest.end - 1
	}
	s := *rest
	for _, unit := range []int{s.info.PieceRecords(), cache.FileRecords} {
		s.first, s.end = max(s.first, at/unit*unit), min(s.end, (at/unit+1)*unit)
	}
	l := f.line(s)
	most := max(min(max(l.window()/3, queued), l.capacity()/3), sizeable) / segment.BlockSize
	if l.takeProbe() {
		most = 1
	} else if most > cache.AlignedRecords {
		most -= most % cache.AlignedRecords
	}
	if backward {
		s.first = max(s.first, s.end-most)
		rest.end = s.first
	} else {
		s.end = min(s.end, s.first+most)
		rest.first = s.end
	}
	return s
}

// admit starts the guesses for which there is room on their lines, in order. It
// gives up those that have waited too long. f.mu is held.
func (f *Fetcher) admit() {
	still := f.waiting[:0]
	for _, w := range f.waiting {
		switch l := f.line(w.stretch); {
		case time.Since(w.queued) > l.patience() || f.ctx.Err() != nil:
			f.account.charge(-w.size(), w.why)
			f.windows.drop(w)
			close(w.ready)
			w.release()
		case l.hasRoom() && time.Until(l.nextAt) < time.Millisecond:
			f.start(w)
		case l.hasRoom():
			f.admitAfter(time.Until(l.nextAt))
			fallthrough
		default:
			still = append(still, w)
		}
	}
	clear(f.waiting[len(still):])
	f.waiting = still
}

// admitAfter needs f.mu held.
func (f *Fetcher) admitAfter(pause time.Duration) {
	if f.pausing {
		return
	}
	f.pausing = true
	f.background.Go(func() {
		_ = ctxsync.Sleep(f.ctx, pause) // admit looks at the context
		f.mu.Lock()
		defer f.mu.Unlock()
		f.pausing = false
		f.admit()
	})
}

// hurry starts a window that a read is waiting for, whether or not there is room. f.mu is held.
func (f *Fetcher) hurry(w *window) {
	if i := slices.Index(f.waiting, w); i >= 0 {
		f.waiting = slices.Delete(f.waiting, i, i+1)
		f.start(w)
	}
}

func (f *Fetcher) start(w *window) {
	l := f.line(w.stretch)
	r, patience, doubted := l.beginGuess(w.size()), l.patience(), w.info.ID == f.doubted
	f.background.Go(func() { f.fill(w, r, patience, doubted) })
}

// fill fetches a window. For a run, it also extracts what the store has lost.
func (f *Fetcher) fill(w *window, r request, patience time.Duration, doubted bool) {
	shelf, use := f.cache.Shelf(w.scan), &counted{Cache: noCache{}}
	if doubted {
		use.Cache = shelf
	}
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	timer := time.AfterFunc(patience, cancel)
	span := f.client.TryRead(ctx, w.info, w.first, w.end-w.first, use)
	inTime := timer.Stop()

	f.mu.Lock()
	l := f.line(w.stretch)
	l.end(r, int(use.fetched.Load()))
	keep := !w.scan || !l.rivalsDisk()
	f.admit()
	f.mu.Unlock()
	if span.Err() != nil && inTime && w.why == forRun {
		span.Close()
		span, w.final = f.client.ReadAhead(f.ctx, w.info, w.first, w.end-w.first, shelf), true
	}
	w.span = span
	close(w.ready)
	if keep && !doubted && !w.final { // the last two have saved already
		span.SaveTo(holes{f.cache, shelf})
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if w.used = time.Now(); span.Err() != nil && !w.final {
		f.windows.drop(w)
	}
	w.release()
}
