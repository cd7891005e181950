package gc

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/local"
)

// A sweep deletes what the newest head does not need. Its order keeps it safe:
//
//  1. List the pieces, or in a quick pass those of some segments.
//  2. Make a head. Each listed piece is now in the newest head or never will be
//     in one: a writer that this one knows nothing of cannot publish a later head.
//  3. Read all heads in all stores, and stop if one is on a branch.
//  4. Check that what replaces the garbage is sound: the head's streams, and the
//     segments that data was moved to.
//  5. Check the lease. Any later writer starts from that head, and began after the listing.
//     Read the head back, since it is about to be the only one.
//  6. Delete old heads, and then the pieces that only they needed.
//
// A forecast runs only step 4, on what it expects the earlier steps to find.
type sweep struct {
	*Parts
	grace time.Duration
	scope []segment.ID // the segments to list, or nil for all
	// clearing is the pause of a clearing, whose sweeps leave what is pending out of their head.
	clearing *commit.Pause
	// A forecast reads no segment in step 4, and takes those that are retiring for unneeded.
	forecast bool
	retiring map[segment.ID]bool

	inventory *inventory // from step 1

	// From step 2.
	newest anchor.Number
	needed *local.Catalog
	now    time.Time // by which grace periods are judged
}

// sweepAll sweeps, and does so again while that leaves garbage over the limit and gets rid of some.
// It adds to a report, and returns the last inventory.
func sweepAll(ctx context.Context, settings sweep, report *Report) (*inventory, error) {
	for left := math.MaxInt; ; {
		s := settings
		d, err := s.run(ctx)
		if err != nil {
			return nil, err
		}
		report.Waiting = Amount{}
		d.count(report)
		report.Waiting.add(s.inventory.excess)
		// A store may go on listing what it has been told to delete.
		excess := s.inventory.excess.Objects
		if _, deleted := d.due(); len(deleted) == 0 || excess == 0 || excess >= left {
			return s.inventory, nil
		}
		left = excess
	}
}

func (s *sweep) run(ctx context.Context) (d *deletion, err error) {
	if s.inventory, err = takeInventory(ctx, s.Parts, s.scope, nil); err != nil {
		return nil, err
	}
	if s.scope == nil {
		if err := s.inventory.findStrays(s.Parts); err != nil {
			return nil, err
		}
	}
	defer func() {
		if s.needed != nil {
			s.needed.Close()
		}
	}()
	if err := s.makeHead(ctx); err != nil {
		return nil, err
	}
	heads, err := requireNoFork(ctx, s.Parts)
	if err != nil {
		return nil, err
	}
	if d, err = s.planDeletion(ctx, heads); err != nil {
		return nil, err
	}
	if err := s.Local.DB.Apply(d.marks, nil); err != nil {
		return nil, err
	}
	if err := s.delete(ctx, d); err != nil {
		return nil, err
	}
	return d, s.dropOlderKeys(ctx, d, heads)
}

func (s *sweep) delete(ctx context.Context, d *deletion) error {
	dueHeads, dueSegments := d.due()
	if len(dueHeads)+len(dueSegments) == 0 {
		return nil
	}
	if err := secureHead(ctx, s.Parts); err != nil {
		return err
	}
	if len(dueHeads) > 0 {
		if err := s.Stores.Anchor.DeleteHeads(ctx, dueHeads); err != nil {
			return err
		}
	}
	return s.inventory.deletePieces(ctx, s.Stores.Pool(), dueSegments)
}

// lookup reports whether the head of step 2 needs a segment.
func (s *sweep) lookup(id segment.ID) (segment.Entry, bool, error) {
	if s.retiring[id] {
		return segment.Entry{}, false, nil
	}
	return s.needed.Lookup(id)
}

// dropNeeded leaves in the inventory only what that head does not need.
func (s *sweep) dropNeeded() (err error) {
	needs := func(id segment.ID) bool {
		_, needed, failure := s.lookup(id)
		err = cmp.Or(err, failure)
		return needed || failure != nil
	}
	inv, currentKey := s.inventory, s.Stores.Config().Current().Key
	for id, l := range inv.unneeded {
		if needs(id) {
			inv.olderKey = inv.olderKey || l.key != currentKey
			delete(inv.unneeded, id)
		}
	}
	inv.strays = slices.DeleteFunc(inv.strays, needs)
	return err
}

func (s *sweep) makeHead(ctx context.Context) error {
	if s.clearing != nil {
		return s.takeHead(ctx, *s.clearing, s.Local.Head().Number)
	}
	pause, err := s.Writer.Committer.Pause(ctx)
	if err != nil {
		return err
	}
	defer pause.Resume()
	before := s.Local.Head().Number
	if err := pause.Flush(ctx); err != nil {
		return err
	}
	return s.takeHead(ctx, pause, before)
}

// takeHead repeats the current head if it is still the one from before. It also
// drops the pads that the head does not need, while no segment is being sealed.
func (s *sweep) takeHead(ctx context.Context, pause commit.Pause, before anchor.Number) error {
	s.needed, s.now = s.Local.Catalog(), s.Now()
	if err := s.dropNeeded(); err != nil {
		return err
	}
	if s.Local.Head().Number == before {
		due, err := s.anySegmentDue()
		if err == nil && due {
			err = pause.RepeatHead(ctx)
		}
		if err != nil {
			return err
		}
	}
	s.newest = s.Local.Head().Number
	for _, id := range slices.AppendSeq(s.inventory.strays, maps.Keys(s.inventory.unneeded)) {
		if err := s.Stores.Keys.DeleteTags(id[:]); err != nil {
			return err
		}
	}
	return nil
}

// anySegmentDue reports whether the sweep is going to delete a segment.
func (s *sweep) anySegmentDue() (bool, error) {
	marks, err := loadGraceMarks(s.Local.DB, s.grace, s.now)
	if err != nil {
		return false, err
	}
	for id := range s.inventory.unneeded {
		if marks.expired(segmentMark(id)) {
			return true, nil
		}
	}
	return false, nil
}
