package segment

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/internal/mem"
)

// A read that gets no answer starts over until it has waited for patience.
const (
	patience  = 12 * time.Second
	readPause = 500 * time.Millisecond
)

// A Cache keeps sealed records on local disk. It need not be reliable: what it
// returns is checked like anything from a store.
type Cache interface {
	// Load fills buf with the records from first on, and reports whether it may have them.
	Load(id ID, first int, buf []byte) bool
	// Save offers records. It does not keep buf.
	Save(id ID, first int, buf []byte)
}

// A Span is a run of one segment's blocks, authenticated and decrypted.
type Span struct {
	first  int
	buf    records
	states []State // nil if the read was refused
	err    error   // why some blocks are not usable
}

// Read returns count blocks of a segment, starting with block first. Blocks
// that are missing or fail their check are extracted from the other records.
// If that fails, the span holds those that were sound. cache may be nil.
func (c *Client) Read(ctx context.Context, s Info, first, count int, cache Cache) *Span {
	if err := s.checkBlocks(first, count); err != nil {
		return &Span{err: err}
	}
	v := c.gcmVerifier(s)
	if v.gcm == nil {
		return &Span{err: errAuditOnly}
	}
	sp := &Span{first: first, buf: mem.Get(count * RecordSize), states: make([]State, count)}
	if cache != nil && cache.Load(s.ID, first, sp.buf) {
		var nonce nonce
		for i := range count {
			sp.states[i] = v.open(&nonce, first+i, sp.buf.at(i))
		}
	}
	if c.extractor.patch(s.ID, sp) && !sp.complete() {
		_ = c.extractor.extract(ctx, s, sp) // what it leaves open is tried below
	}

	for start := time.Now(); !sp.complete(); {
		if sp.fetch(ctx, v, cache); sp.complete() {
			break
		}
		if sp.err = c.extractor.extract(ctx, s, sp); !errors.Is(sp.err, ErrUnavailable) || c.extractor.giveUp(start) {
			break
		}
		select {
		case <-time.After(readPause):
		case <-ctx.Done():
			return sp
		}
	}
	return sp
}

func (s Info) checkBlocks(first, count int) error {
	if err := s.Validate(); err != nil {
		return err
	}
	if first < 0 || count < 0 || count > s.K()-first {
		return fmt.Errorf("segment %v has %d blocks, and not %d from block %d on", s.ID, s.K(), count, first)
	}
	return nil
}

// Prefetch copies count records, starting with first, into a cache. It checks
// none of them and reports no failure: a read does both.
func (c *Client) Prefetch(ctx context.Context, s Info, first, count int, cache Cache) {
	buf := records(mem.Get(count * RecordSize))
	defer mem.Put(buf)
	for perPiece := s.PieceRecords(); count > 0; {
		piece, part := first/perPiece, buf.run(0, min(count, perPiece-first%perPiece))
		n, err := c.store(s, piece).Read(ctx, s.ID.PieceName(piece), int64(first%perPiece)*RecordSize, part)
		if err == nil && n >= RecordSize {
			cache.Save(s.ID, first, part.run(0, n/RecordSize))
		}
		first, count = first+part.len(), count-part.len()
	}
}

func unusable(s State) bool { return !s.Usable() }

func (sp *Span) complete() bool { return !slices.ContainsFunc(sp.states, unusable) }

// fetch reads the blocks that the span lacks, with one request for each piece.
func (sp *Span) fetch(ctx context.Context, v *Verifier, cache Cache) {
	c, perPiece := v.client, v.info.PieceRecords()
	var wg sync.WaitGroup
	defer wg.Wait()
	for lo, hi := 0, 0; lo < len(sp.states); lo = hi {
		piece := (sp.first + lo) / perPiece
		hi = min(len(sp.states), (piece+1)*perPiece-sp.first)
		from, to := lo, hi
		for from < to && sp.states[from].Usable() {
			from++
		}
		for from < to && sp.states[to-1].Usable() {
			to--
		}
		// With other stores to decode from, waiting for one that is down is slower.
		if from == to || c.pool.Len() > 1 && c.store(v.info, piece).Meter.Down() {
			continue
		}
		request := func() {
			var save func(records)
			if cache != nil {
				save = func(sealed records) { cache.Save(v.info.ID, sp.first+from, sealed) }
			}
			clear(sp.states[from:to]) // the request overwrites them, even if it fails
			_ = v.fetch(ctx, sp.first+from, sp.buf.run(from, to), sp.states[from:to], save)
		}
		if hi == len(sp.states) {
			request()
		} else {
			wg.Go(request)
		}
	}
}

// fill takes the blocks that the span lacks from a source, which returns nil
// for those it lacks too.
func (sp *Span) fill(block func(index int) []byte) {
	for i, state := range sp.states {
		if state.Usable() {
			continue
		}
		if b := block(sp.first + i); b != nil {
			copy(sp.buf.block(i), b)
			sp.states[i] = Sound
		}
	}
}

// Err returns why the span lacks blocks, or nil if it has them all.
func (sp *Span) Err() error {
	if sp.states != nil && sp.complete() {
		return nil
	}
	return sp.err
}

// Check fails if any of some content lies in a block that could not be had.
func (sp *Span) Check(r Range) error {
	if sp.states == nil {
		return sp.err
	}
	if r.Off < sp.first*BlockSize || r.Len > (sp.first+len(sp.states))*BlockSize-r.Off {
		return fmt.Errorf("%d bytes at %d lie outside the blocks that were read", r.Len, r.Off)
	}
	for block := r.Off / BlockSize; block*BlockSize < r.Off+r.Len; block++ {
		if !sp.states[block-sp.first].Usable() {
			return fmt.Errorf("block %d: %w", block, sp.err)
		}
	}
	return nil
}

// CopyTo fills p with the content at byte off of the segment, if it passes Check.
func (sp *Span) CopyTo(p []byte, off int) error {
	if err := sp.Check(Range{off, len(p)}); err != nil {
		return err
	}
	for len(p) > 0 {
		n := copy(p, sp.buf.block(off/BlockSize - sp.first)[off%BlockSize:])
		p, off = p[n:], off+n
	}
	return nil
}

// Close frees the span's memory.
func (sp *Span) Close() {
	mem.Put(sp.buf)
	sp.buf = nil
}
