package space

import (
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/spool"
)

const (
	// maxParallel is how many parts of one read are fetched at once.
	maxParallel = 16
	// keptFrames is how many expanded frames stay in memory, for the
	// neighbours that share them.
	keptFrames = 64
)

// An Access says what a read suggests about the next ones.
type Access int

// The kinds of access.
const (
	Random    Access = iota // nothing
	Hot                     // one of very many random reads of a file: most of it will be wanted
	Neighbour               // a small file from its start: those written with it may follow
	Stream                  // part of a sequence
	Scan                    // part of a sequence so long that it would only flush the cache

	scattered // a small part of a sequence, whose neighbours in the segment come much later
)

// A Reader reads by address, from the spool or the store.
type Reader struct {
	ctx     context.Context
	client  *segment.Client
	spool   *spool.Spool
	cache   *cache.Cache
	windows windows

	mu     sync.Mutex
	frames []frame // least recently used first
}

type frame struct {
	segment segment.ID
	off     int
	data    []byte
}

// NewReader returns a reader whose requests last until ctx ends. Reads take no
// context of their own: a signal to the program that reads must not cancel a
// download that others may be waiting for.
func NewReader(ctx context.Context, client *segment.Client, spool *spool.Spool, cache *cache.Cache) *Reader {
	r := &Reader{ctx: ctx, client: client, spool: spool, cache: cache}
	r.windows.init(r)
	return r
}

// Close waits for reading ahead to end, which cancelling the context hastens.
func (r *Reader) Close() { r.windows.close() }

// Read fills the parts of buf.
func (r *Reader) Read(buf []byte, parts []Part, access Access) error {
	if len(parts) == 1 {
		return r.readPart(buf, parts[0], access)
	}
	var g errgroup.Group
	g.SetLimit(maxParallel)
	for _, p := range parts {
		g.Go(func() error { return r.readPart(buf, p, access) })
	}
	return g.Wait()
}

func (r *Reader) readPart(buf []byte, p Part, access Access) error {
	buf = buf[p.At:][:p.Len()]
	if p.Info.Size == 0 {
		return r.spool.ReadAt(buf, p.Start)
	}
	if r.isScattered(p, access) {
		access = scattered
	}
	if !p.compressed() {
		return r.windows.read(buf, p.Info, p.Off, access)
	}
	data := r.keptFrame(p.Run)
	if len(data) != p.Frame {
		stored := make([]byte, p.Stored)
		err := r.windows.read(stored, p.Info, p.Off, access)
		if err == nil {
			data, err = expand(p.Run, stored)
		}
		if err != nil {
			return err
		}
		if p.Len() < p.Frame {
			r.keepFrame(frame{p.Segment, p.Off, data})
		}
	}
	copy(buf, data[p.Skip:])
	return nil
}

func (r *Reader) keptFrame(run Run) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, f := range slices.Backward(r.frames) {
		if f.off == run.Off && f.segment == run.Segment {
			r.frames = append(slices.Delete(r.frames, i, i+1), f)
			return f.data
		}
	}
	return nil
}

func (r *Reader) keepFrame(f frame) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.frames) == keptFrames {
		r.frames = slices.Delete(r.frames, 0, 1)
	}
	r.frames = append(r.frames, f)
}

// Expect says that a sequential reader is coming to some parts.
func (r *Reader) Expect(parts []Part, access Access) {
	for _, p := range parts {
		if p.Info.Size > 0 && !r.isScattered(p, access) {
			r.windows.expect(p.Info, p.Needs(), access)
		}
	}
}

// isScattered picks the parts that are better served from the cache than from
// windows: a file rewritten in many places wants a little of each window, again
// and again.
func (r *Reader) isScattered(p Part, access Access) bool {
	return access >= Stream && p.Len() < frameSize/2 && r.cache.Limit() > WindowMemory
}

// CacheSize returns how many bytes the cache can hold.
func (r *Reader) CacheSize() int64 { return r.cache.Limit() }

// Trim frees the memory of read-ahead that nobody has used for a while.
func (r *Reader) Trim() { r.windows.trim() }
