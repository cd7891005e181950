package fs

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
)

// deleteBatch is how many objects S3 deletes in one request.
const deleteBatch = 1000

// A sweep deletes what the newest head does not need. Its order keeps it safe:
//
//  1. List the pieces.
//  2. Flush. Each listed piece is now in the newest head or never will be in one.
//  3. Check the lease. Any later writer starts from that head, and began after the listing.
//     Read the head back, since it is about to be the only one.
//  4. Delete old heads, and then the pieces that only they needed.
type sweep struct {
	*collection
	listed map[segment.ID]*listed
	needed map[segment.ID]bool
}

type listed struct {
	pieces []uint64 // by slot, a bit for each number
	bytes  int64
}

// A sentence is what a sweep deletes.
type sentence struct {
	heads    []anchor.Number
	segments []segment.ID
	records  []meta.Change // to the table of the condemned
}

func newSweep(c *collection) *sweep {
	return &sweep{collection: c, listed: map[segment.ID]*listed{}}
}

func (c *collection) sweep(ctx context.Context) error {
	v, s := c.v, newSweep(c)
	if err := s.findNeeded(); err != nil {
		return err
	}
	neededBefore := s.needed
	if err := s.listPieces(ctx); err != nil {
		return err
	}
	newest, err := s.settle(ctx)
	if err == nil {
		err = s.checkListed(neededBefore)
	}
	if err != nil {
		return err
	}
	sentence, err := s.judge(ctx, newest)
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

// checkListed fails if a segment that was needed throughout the listing has no
// piece in it. The store may have been rolled back, and what looks like garbage
// be the only copy of that data.
func (s *sweep) checkListed(neededBefore map[segment.ID]bool) error {
	for id := range neededBefore {
		if s.needed[id] && s.listed[id] == nil {
			return fmt.Errorf("segment %v is needed and gone, so nothing is deleted; "+
				"porfs repair replaces it, or names the files and snapshots that have to be deleted first", id)
		}
	}
	return nil
}

// secureHead fails unless the lease is held, and every store has sound copies
// of the configuration and the current head. It writes them again if need be.
func (v *Volume) secureHead(ctx context.Context) error {
	if err := v.Refresh(ctx); err != nil {
		return err
	}
	for _, f := range v.anchor.Check(ctx, v.Head(), true) {
		if !f.Repaired {
			return cmp.Or(context.Cause(ctx), fmt.Errorf("%s: %s: %s", v.client.Pool().At(f.Slot).Name, f.Object, f.Problem))
		}
	}
	return nil
}

func (s *sweep) listPieces(ctx context.Context) error {
	stores := s.v.client.Pool().Len()
	for slot := range stores {
		err := s.v.client.List(ctx, slot, func(p segment.Piece) error {
			if s.listed[p.Segment] == nil {
				s.listed[p.Segment] = &listed{pieces: make([]uint64, stores)}
			}
			s.listed[p.Segment].pieces[slot] |= 1 << p.Number
			s.listed[p.Segment].bytes += p.Size
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *sweep) findNeeded() error {
	s.needed = map[segment.ID]bool{}
	return s.v.Segments(func(e segment.Entry) error {
		s.needed[e.ID] = true
		return nil
	})
}

// settle flushes, and finds what that head needs. It also drops the other
// pads, in the writer's turn, where no segment is being sealed.
func (s *sweep) settle(ctx context.Context) (newest anchor.Number, err error) {
	w := s.v.writer
	if err := w.turn.take(ctx); err != nil {
		return newest, err
	}
	defer w.turn.give()
	if err := w.flushInTurn(ctx, nil); err != nil {
		return newest, err
	}
	if err := s.findNeeded(); err != nil {
		return newest, err
	}
	return s.v.current().Number, s.v.keys.Prune(func(id []byte) bool { return s.needed[segment.ID(id)] })
}

// The table of the condemned holds, for a segment, when it was first found
// unneeded, and for a head, when it was first found to be the newest: all
// before it have been unneeded since.
func condemnedSegment(id segment.ID) string  { return meta.Condemned.Key() + "s" + string(id[:]) }
func condemnedBefore(n anchor.Number) string { return meta.Condemned.Key(n[0], n[1]) + "h" }

// judge decides what has had its grace, and counts it in the report.
func (s *sweep) judge(ctx context.Context, newest anchor.Number) (*sentence, error) {
	since, err := s.condemned()
	if err != nil {
		return nil, err
	}
	listing, err := s.v.anchor.ListHeads(ctx, anchor.Number{})
	if err != nil {
		return nil, err
	}
	numbers, due := listing.Numbers(), 0
	if !slices.Contains(numbers, newest) {
		return nil, fmt.Errorf("the store does not show the newest head, %v; run porfs repair", newest)
	}
	now, result, kept := s.v.opts.now(), &sentence{}, map[string]bool{}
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
		if s.needed[id] {
			continue
		}
		objects, due := 0, expired(condemnedSegment(id))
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
	return result, nil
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
