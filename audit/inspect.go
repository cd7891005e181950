package audit

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/ctxsync"
)

// headTime is how long the writing of a head's copies may take.
const headTime = time.Second

// inspect checks the small objects of the stores that answer, and lists them
// for missing pieces. entries are in order of id.
func (r *round) inspect(ctx context.Context, entries []segment.Entry) {
	if r.allSilent() {
		return
	}
	began := time.Now()
	problems := r.retrace(ctx)
	if lent, ok := r.opts.Volume.(*lentVolume); ok {
		lent.outdated.Store(lent.manifest.outdated(ctx, r.pool))
		problems = lent.manifest.checkAnchor(ctx, r.pool)
	}
	r.stores() // takes up the setbacks so far, which this listing answers
	var doubts int
	r.ledger.update(func(*summary) { doubts = r.ledger.doubts })
	unplacedErr := r.findUnplaced()
	r.eachStore(func(slot int) {
		err := r.list(ctx, slot, entries)
		if err == nil {
			err = problems[slot]
		}
		if ctx.Err() != nil {
			return
		} else if err != nil {
			r.setProblem(slot, err, false)
		} else {
			r.ledger.update(func(s *summary) { s.Stores[slot].Problem = "" })
		}
	})
	if ctx.Err() == nil && unplacedErr == nil {
		r.ledger.update(func(s *summary) {
			if doubts == r.ledger.doubts {
				s.Listed, s.Doubted = began, false
			}
		})
	}
}

func isDamaged(f anchor.Fault) bool { return f.Damaged }

// findFaults reads every copy of the configuration and of the newest head.
func (r *round) findFaults(ctx context.Context) (anchor.Head, []anchor.Fault) {
	if r.opts.Anchor == nil {
		return anchor.Head{}, nil
	}
	head := r.opts.Volume.Head()
	faults := r.opts.Anchor.Check(ctx, head, false)
	// A reader can see a head before its writer has stored every copy.
	if r.opts.ReadOnly && slices.ContainsFunc(faults, isDamaged) && ctxsync.Sleep(ctx, headTime) == nil {
		faults = r.opts.Anchor.Check(ctx, head, false)
	}
	// Garbage collection deletes heads that are no longer the newest.
	for slices.ContainsFunc(faults, isDamaged) && r.opts.Volume.Refresh(ctx) == nil && r.opts.Volume.Head().Number != head.Number {
		head = r.opts.Volume.Head()
		faults = r.opts.Anchor.Check(ctx, head, false)
	}
	return head, faults
}

// mendFaults records and repairs what findFaults found. It returns, for each
// store, why it could not be checked.
func (r *round) mendFaults(ctx context.Context, head anchor.Head, faults []anchor.Fault) []error {
	problems := make([]error, r.pool.Len())
	if r.opts.Anchor == nil || ctx.Err() != nil {
		return problems
	}
	r.recordFaults(faults)
	if slices.ContainsFunc(faults, isDamaged) {
		r.alert(max(Degraded, r.ledger.read().Alerted))
		if !r.NoRepair {
			r.repairAnchor(ctx, head)
			faults = r.opts.Anchor.Check(ctx, r.opts.Volume.Head(), false)
			r.recordFaults(faults)
		}
	}
	for _, f := range faults {
		if !f.Damaged {
			problems[f.Slot] = fmt.Errorf("%s: reading %s: %s", r.pool.At(f.Slot).Name, f.Object, f.Problem)
		}
	}
	return problems
}

func (r *round) repairAnchor(ctx context.Context, head anchor.Head) {
	for _, f := range r.opts.Anchor.Check(ctx, head, true) {
		if f.Repaired {
			r.record(func(e *Event) { e.Objects++ })
			r.note("%s: repaired %s (%s)", r.pool.At(f.Slot).Name, f.Object, f.Problem)
		}
	}
}

func (r *round) recordFaults(faults []anchor.Fault) {
	r.ledger.update(func(s *summary) {
		for slot := range s.Stores {
			var damaged []string
			foreign, answered := false, true
			for _, f := range faults {
				if f.Slot == slot && f.Damaged {
					damaged = append(damaged, f.Object+": "+f.Problem)
					foreign = foreign || f.Object == "config" // no single copy, but the store as a whole
				} else if f.Slot == slot {
					answered = false
				}
			}
			if answered || len(damaged) > 0 {
				s.Stores[slot].Faults, s.Stores[slot].Foreign = damaged, foreign
			}
		}
	})
}

// list looks for pieces that are absent from one store, or of the wrong size.
func (r *round) list(ctx context.Context, slot int, entries []segment.Entry) error {
	whole, oversized := make([]pieceSet, len(entries)), make([]pieceSet, len(entries))
	err := r.opts.Segments.List(ctx, slot, func(p segment.Piece) error {
		if i, ok := find(entries, p.Segment); ok && entries[i].Slot(p.Number, r.pool.Len()) == slot {
			if p.Size == entries[i].PieceSize() {
				whole[i].add(p.Number)
			} else if p.Size > entries[i].PieceSize() {
				oversized[i].add(p.Number)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	var g errgroup.Group
	g.SetLimit(16)
	for i, e := range entries {
		var short []int // the last record of each piece that seems to lack it
		for piece := range e.Layout.Pieces() {
			if e.Slot(piece, r.pool.Len()) == slot && !(whole[i] | oversized[i]).has(piece) {
				short = append(short, (piece+1)*e.PieceRecords()-1)
			}
		}
		if (len(short) > 0 || oversized[i] != 0) && ctx.Err() == nil {
			g.Go(func() error { return r.confirmListing(ctx, e, short, oversized[i]) })
		}
	}
	return g.Wait()
}

// confirmListing asks for what a listing did not show, since listings can lag.
func (r *round) confirmListing(ctx context.Context, e segment.Entry, short []int, oversized pieceSet) error {
	var known pieceSet
	if t := r.ledger.verdict(e.ID).trouble; t != nil {
		known = t.Pieces
		oversized &^= t.Oversized
	}
	short = slices.DeleteFunc(short, func(i int) bool { return known.has(i / e.PieceRecords()) })
	v, err := r.opts.Segments.Verifier(e.Info)
	if err != nil {
		r.giveUp(e, err, true)
		return nil
	}
	got := r.ask(ctx, v, e.Info, short)
	switch {
	case got.wrong|oversized == 0:
	case r.outdated():
		r.ledger.amend(e.ID, func(_ *evidence, t *trouble) { t.Suspected = time.Now() })
	case r.stillNeeded(ctx, e):
		r.damaged(e, func(_ *evidence, t *trouble) {
			t.Records = min(e.N(), t.Records+(got.wrong&^t.Pieces).len()*e.PieceRecords())
			t.Pieces |= got.wrong | oversized
			t.Oversized |= oversized
			t.Counted, t.Tries = false, 0
		})
	}
	if len(got.unanswered) > 0 {
		r.probe(ctx)
	}
	return got.err
}
