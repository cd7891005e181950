package inspect

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/backend/segment"
)

const (
	// maxConfirmations is how many segments of a store's listing are confirmed at a time.
	maxConfirmations = 16
	// maxSpotChecks bounds the segments of metadata that a round challenges.
	maxSpotChecks = 16
)

// A PieceChecker finds pieces that are gone or of the wrong size, without a full test.
type PieceChecker struct {
	Ledger     *ledger.Ledger
	Segments   *segment.Client
	Challenger *check.Challenger
	Recorder   *check.Recorder
	Prober     *monitor.Prober
}

// A doubt is a segment of which a store's listing does not show the objects as they should be.
type doubt struct {
	id                 segment.ID
	missing, oversized ledger.PieceSet // short ones count as missing
}

// list compares the listing of one store with the pieces that it should hold.
func (c *PieceChecker) list(ctx context.Context, slot int, segments catalog.Source) error {
	doubts, err := c.compare(ctx, slot, segments)
	if err != nil || len(doubts) == 0 {
		return err
	}
	var g errgroup.Group
	g.SetLimit(maxConfirmations)
	err = catalog.Each(segments, func(e segment.Entry) {
		i, ok := slices.BinarySearchFunc(doubts, e.ID, func(d doubt, id segment.ID) int { return d.id.Compare(id) })
		if !ok || ctx.Err() != nil {
			return
		}
		var lastRecords []int
		for _, object := range doubts[i].missing.List() {
			if object < e.Objects() { // a mirror may have lost a store meanwhile
				lastRecords = append(lastRecords, (object+1)*e.PieceRecords()-1)
			}
		}
		g.Go(func() error { return c.confirm(ctx, e, lastRecords, doubts[i].oversized) })
	})
	return cmp.Or(g.Wait(), err)
}

// compare reads the listing and the catalog side by side, since both are in order of id.
func (c *PieceChecker) compare(ctx context.Context, slot int, segments catalog.Source) (doubts []doubt, err error) {
	stores, needed := c.Segments.Pool().Len(), catalog.Open(segments)
	defer needed.Close()
	var whole, oversized ledger.PieceSet // of the cursor's segment
	finish := func() {
		e, missing := &needed.Entry, ledger.PieceSet(0)
		for object := range e.Objects() {
			if !(whole | oversized).Has(object) && e.Slot(object, stores) == slot {
				missing.Add(object)
			}
		}
		if missing|oversized != 0 {
			doubts = append(doubts, doubt{e.ID, missing, oversized})
		}
		whole, oversized = 0, 0
		needed.Advance()
	}
	err = c.Segments.List(ctx, slot, func(p segment.Piece) error {
		for needed.More && needed.Entry.ID.Compare(p.Segment) < 0 {
			finish()
		}
		if e := &needed.Entry; needed.More && e.ID == p.Segment {
			if object, ok := e.Object(slot, p.Number, stores); ok && p.Size == e.PieceSize() {
				whole.Add(object)
			} else if ok && p.Size > e.PieceSize() {
				oversized.Add(object)
			}
		}
		return needed.Err
	})
	for err == nil && needed.More {
		finish()
	}
	return doubts, cmp.Or(err, needed.Err)
}

// confirm asks for the records that a listing did not show, since listings can lag.
func (c *PieceChecker) confirm(ctx context.Context, e segment.Entry, records []int, oversized ledger.PieceSet) error {
	var known ledger.PieceSet
	if p := c.Ledger.Verdict(e.ID).Problem; p != nil {
		known = p.Pieces
		oversized &^= p.Oversized
	}
	records = slices.DeleteFunc(records, func(i int) bool { return known.Has(i / e.PieceRecords()) })
	v, err := c.Segments.Verifier(e.Info)
	if err != nil {
		c.Recorder.PostponeAsSuspect(e, err)
		return nil
	}
	got := c.Challenger.Ask(ctx, v, e.Info, records)
	switch {
	case got.Wrong|oversized == 0:
	case c.Recorder.CatalogOutdated():
		c.Ledger.RecordSuspicion(e.ID)
	case c.Recorder.StillNeeded(ctx, e):
		c.Recorder.Damage(e, func(_ *ledger.Evidence, p *ledger.Problem) {
			p.Records = min(e.Copies()*e.N(), p.Records+(got.Wrong&^p.Pieces).Len()*e.PieceRecords())
			p.Pieces |= got.Wrong | oversized
			p.Oversized |= oversized
			p.Counted, p.Attempts = false, 0
		})
	}
	if len(got.Unanswered) > 0 {
		c.Prober.DetectOutages(ctx)
	}
	return got.Err
}

// spotCheckMetadata asks for one record of each segment of metadata. That shows
// a segment that is gone long before its next test would.
func (c *PieceChecker) spotCheckMetadata(ctx context.Context, entries []segment.Entry) {
	var metadata []segment.Entry
	for _, e := range entries {
		_, needed, err := c.Recorder.Volume.Segment(e.ID)                                          // it may have been a while since the catalog was read
		if v := c.Ledger.Verdict(e.ID); (needed || err != nil) && v.Tested() && v.Problem == nil { // the others are due anyway
			metadata = append(metadata, e)
		}
	}
	rand.Shuffle(len(metadata), func(i, j int) { metadata[i], metadata[j] = metadata[j], metadata[i] })
	var wg sync.WaitGroup
	for _, e := range metadata[:min(len(metadata), maxSpotChecks)] {
		wg.Go(func() { c.spotCheck(ctx, e) })
	}
	wg.Wait()
}

func (c *PieceChecker) spotCheck(ctx context.Context, e segment.Entry) {
	v, err := c.Segments.Verifier(e.Info)
	var indexes []int
	if err == nil {
		indexes, err = check.Draw(e.Info, 1)
	}
	if err != nil {
		c.Recorder.Postpone(e, err)
		return
	}
	got := c.Challenger.Ask(ctx, v, e.Info, indexes)
	if ctx.Err() != nil || got.Wrong == 0 && len(got.Unanswered) == 0 {
		return
	}
	c.Ledger.RecordProblem(e.ID, func(_ *ledger.Evidence, p *ledger.Problem) {
		p.Unanswered = got.Unanswered
		if got.Wrong != 0 {
			p.Suspected = time.Now()
		}
	})
}
