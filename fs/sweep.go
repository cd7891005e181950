package fs

import (
	"context"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/meta"
)

// deleteBatch is how many objects S3 deletes in one request.
const deleteBatch = 1000

// A sweep deletes what the newest head does not need. Its order keeps it safe:
//
//  1. List the pieces.
//  2. Make a head. Each listed piece is now in the newest head or never will be
//     in one: a writer that this one knows nothing of can no longer get ahead.
//  3. Read all heads in all stores, and stop if one is on a branch.
//  4. Check that what replaces the garbage is sound: the head's streams, and the
//     segments that data was moved to.
//  5. Check the lease. Any later writer starts from that head, and began after the listing.
//     Read the head back, since it is about to be the only one.
//  6. Delete old heads, and then the pieces that only they needed.
type sweep struct {
	*collection
	listed map[segment.ID]*listed
	// before is what was needed when the listing began, and needed what is now.
	before, needed map[segment.ID]segment.Entry
	// held is why garbage stays although its time has come.
	held error
	now  time.Time // by which grace periods are judged
}

type listed struct {
	pieces []uint64 // by slot, a bit for each number
	whole  uint64   // of a needed segment, the pieces that are in their place and long enough
	bytes  int64
}

// A sentence is what a sweep deletes.
type sentence struct {
	heads    []anchor.Number
	segments []segment.ID
	records  []meta.Change // to the table of the condemned
}

func newSweep(c *collection) *sweep {
	return &sweep{collection: c, listed: map[segment.ID]*listed{}, now: c.v.opts.now()}
}

func (c *collection) sweep(ctx context.Context) error {
	v, s := c.v, newSweep(c)
	if err := s.listPieces(ctx); err != nil {
		return err
	}
	newest, err := s.settle(ctx)
	if err != nil {
		return err
	}
	heads, err := v.requireOneLine(ctx)
	if err == nil {
		err = s.checkListed()
	}
	if err != nil {
		return err
	}
	sentence, err := s.judge(ctx, heads, newest)
	if err == nil {
		err = v.db.Apply(sentence.records, nil)
	}
	if err == nil && len(sentence.heads)+len(sentence.segments) > 0 {
		err = v.secureHead(ctx)
	}
	if err == nil && len(sentence.heads) > 0 {
		err = v.anchor.DeleteHeads(ctx, sentence.heads)
	}
	if err != nil {
		return err
	}
	return s.deletePieces(ctx, sentence.segments)
}

func (s *sweep) listPieces(ctx context.Context) (err error) {
	if s.before, err = s.v.neededSegments(); err != nil {
		return err
	}
	stores := s.v.client.Pool().Len()
	for slot := range stores {
		err := s.v.client.List(ctx, slot, func(p segment.Piece) error {
			if s.listed[p.Segment] == nil {
				s.listed[p.Segment] = &listed{pieces: make([]uint64, stores)}
			}
			s.listed[p.Segment].pieces[slot] |= 1 << p.Number
			s.listed[p.Segment].bytes += p.Size
			if e, ok := s.before[p.Segment]; ok && p.Size >= e.PieceSize() && e.Slot(p.Number, stores) == slot {
				s.listed[p.Segment].whole |= 1 << p.Number
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *Volume) neededSegments() (map[segment.ID]segment.Entry, error) {
	needed := map[segment.ID]segment.Entry{}
	return needed, v.Segments(func(e segment.Entry) error {
		needed[e.ID] = e
		return nil
	})
}

func (s *sweep) needs(id segment.ID) bool {
	_, ok := s.needed[id]
	return ok
}

// settle makes a head, and finds what that needs. It also drops the other
// pads, in the writer's turn, where no segment is being sealed.
func (s *sweep) settle(ctx context.Context) (newest anchor.Number, err error) {
	w := s.v.writer
	if err := w.turn.take(ctx); err != nil {
		return newest, err
	}
	defer w.turn.give()
	before := s.v.current().Number
	if err := w.flushInTurn(ctx, nil); err != nil {
		return newest, err
	}
	if s.needed, err = s.v.neededSegments(); err != nil {
		return newest, err
	}
	if s.now = s.v.opts.now(); s.v.current().Number == before {
		if due, err := s.anyDue(); err != nil {
			return newest, err
		} else if due {
			if err := w.repeatHead(ctx); err != nil {
				return newest, err
			}
		}
	}
	return s.v.current().Number, s.v.keys.Prune(func(id []byte) bool { return s.needs(segment.ID(id)) })
}

// anyDue reports whether the sweep is going to delete a segment.
func (s *sweep) anyDue() (bool, error) {
	since, err := s.condemned()
	for id := range s.listed {
		if found, ok := since[condemnedSegment(id)]; !s.needs(id) && (s.opts.Grace == 0 || ok && s.now.Sub(found) >= s.opts.Grace) {
			return true, err
		}
	}
	return false, err
}

// The table of the condemned holds, for a segment, when it was first found
// unneeded, and for a head, when it was first found to be the newest: all
// before it have been unneeded since.
func condemnedSegment(id segment.ID) string  { return meta.Condemned.Key() + "s" + string(id[:]) }
func condemnedBefore(n anchor.Number) string { return meta.Condemned.Key(n[0], n[1]) + "h" }

// judge decides what has had its grace, and counts it in the report.
func (s *sweep) judge(ctx context.Context, heads *history.Survey, newest anchor.Number) (*sentence, error) {
	since, err := s.condemned()
	if err != nil {
		return nil, err
	}
	numbers, due := heads.Numbers(), 0
	if !slices.Contains(numbers, newest) {
		return nil, fmt.Errorf("the store does not show the newest head, %v; run porfs repair", newest)
	}
	now, result, kept := s.now, &sentence{}, map[string]bool{}
	expired := func(key string) bool {
		if _, ok := since[key]; !ok {
			since[key] = now
			result.records = append(result.records, meta.Change{Key: key, Value: meta.Encoder(nil).Time(now)})
		}
		kept[key] = true
		return s.opts.Grace == 0 || now.Sub(since[key]) >= s.opts.Grace
	}

	for i, n := range numbers {
		if _, marked := since[condemnedBefore(n)]; (n == newest || marked && n.Compare(newest) < 0) && expired(condemnedBefore(n)) {
			due = i
		}
		if n == newest {
			s.tally((i-due)*anchor.Copies*s.v.client.Pool().Len(), 0, false)
		}
	}
	result.heads = numbers[:due]
	s.tally(due*anchor.Copies*s.v.client.Pool().Len(), 0, true)

	for id, l := range s.listed {
		if s.needs(id) {
			continue
		}
		// Heads that were not read may need it.
		objects, due := 0, expired(condemnedSegment(id)) && heads.Unread == nil
		for _, pieces := range l.pieces {
			objects += bits.OnesCount64(pieces)
		}
		if s.tally(objects, l.bytes, due); due {
			result.segments = append(result.segments, id)
		}
	}
	for key := range since {
		if !kept[key] {
			result.records = append(result.records, meta.Change{Key: key})
		}
	}
	if len(result.heads)+len(result.segments) > 0 && s.held == nil {
		err = s.checkSuccessors(ctx, heads)
	}
	if r := &s.report; r.DeletedObjects > 0 && s.held != nil {
		s.tally(r.DeletedObjects, r.FreedBytes, false)
		r.DeletedObjects, r.FreedBytes, r.Held = 0, 0, s.held.Error()
		result.heads, result.segments = nil, nil
	}
	return result, err
}

func (s *sweep) tally(objects int, bytes int64, deleted bool) {
	if deleted {
		s.report.DeletedObjects += objects
		s.report.FreedBytes += bytes
	} else {
		s.report.WaitingObjects += objects
		s.report.WaitingBytes += bytes
	}
}

func (s *sweep) condemned() (map[string]time.Time, error) {
	state := s.v.db.Snapshot()
	defer state.Close()
	since := map[string]time.Time{}
	return since, state.Scan(meta.Condemned.Key(), meta.Condemned.Next(), func(key string, value []byte) error {
		d := meta.Decode(value)
		since[key] = d.Time()
		_, err := d.Rest()
		return err
	})
}

func (s *sweep) deletePieces(ctx context.Context, ids []segment.ID) error {
	pool := s.v.client.Pool()
	for slot := range pool.Len() {
		var names []string
		for i, id := range ids {
			for pieces := s.listed[id].pieces[slot]; pieces != 0; pieces &= pieces - 1 {
				names = append(names, id.PieceName(bits.TrailingZeros64(pieces)))
			}
			if len(names) >= deleteBatch || i == len(ids)-1 && len(names) > 0 {
				if err := pool.At(slot).Delete(ctx, names...); err != nil {
					return err
				}
				names = names[:0]
			}
		}
	}
	return nil
}
