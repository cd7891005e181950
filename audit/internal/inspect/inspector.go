// Package inspect checks what a sample of a segment cannot show: that a new
// machine would find the configuration and the newest head, and that every piece
// is listed. It restores copies of those small objects, but repairs no segment.
package inspect

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

// maxUnplaced bounds the files and the snapshots that are recorded as unplaced.
const maxUnplaced = 1000

// A Witness is what this package needs of an audit.Witness.
type Witness interface {
	CheckHistory(ctx context.Context)
	Unplaced() (files, snapshots []string, err error)
}

// An Export is a volume that is known only from an audit-only key.
type Export interface {
	// CheckHeads returns, for each store, why the owner could not open the volume from it.
	CheckHeads(ctx context.Context, stores *backend.Pool) []error
}

// An Inspector checks the stores during one round, and records their problems.
type Inspector struct {
	Ledger  *ledger.Ledger
	Event   *ledger.EventBuilder
	Tracker *monitor.Tracker
	Prober  *monitor.Prober
	Pool    *backend.Pool
	Heads   *HeadChecker
	Pieces  *PieceChecker
	Witness Witness // may be nil
	Export  Export  // may be nil
}

// InspectStores checks the configuration and the newest head in the stores that
// answer, and lists them for missing pieces.
func (i *Inspector) InspectStores(ctx context.Context, all catalog.Source) {
	if i.Ledger.Stores().AllSilent() {
		return
	}
	began := time.Now()
	problems := i.Heads.check(ctx)
	if i.Export != nil {
		problems = i.Export.CheckHeads(ctx, i.Pool)
	}
	i.Tracker.Refresh() // this listing covers the setbacks so far
	finishListing := i.Ledger.BeginListing(began)
	unplacedErr := i.findUnplaced()
	i.Prober.EachAnswering(func(slot int) {
		err := i.Pieces.list(ctx, slot, all)
		if err == nil {
			err = problems[slot]
		}
		switch {
		case ctx.Err() != nil:
		case err != nil:
			i.Prober.SetProblem(slot, err)
		default:
			i.Prober.ClearProblem(slot)
		}
	})
	if ctx.Err() == nil && unplacedErr == nil {
		finishListing()
	}
}

// InspectHead is for a round that does not list the stores, and so would not
// notice that the head's metadata is gone.
func (i *Inspector) InspectHead(ctx context.Context, metadata []segment.Entry) {
	problems := i.Heads.check(ctx)
	i.Pieces.spotCheckMetadata(ctx, metadata)
	i.Prober.EachAnswering(func(slot int) {
		if problems[slot] != nil && ctx.Err() == nil {
			i.Prober.SetProblem(slot, problems[slot])
		}
	})
	if errors.Join(problems...) != nil {
		i.Prober.DetectOutages(ctx)
	}
}

// findUnplaced looks for loss that no segment shows: data that was gone before its upload.
func (i *Inspector) findUnplaced() error {
	if i.Witness == nil {
		return nil
	}
	files, snapshots, err := i.Witness.Unplaced()
	if err != nil {
		i.Event.Notef("looking for data that is in no segment: %v", err)
		return err
	}
	slices.Sort(files)
	i.Ledger.Update(func(s *ledger.Summary) {
		s.Unplaced = ledger.Unplaced{Files: files[:min(len(files), maxUnplaced)], Snapshots: snapshots[:min(len(snapshots), maxUnplaced)]}
	})
	return nil
}
