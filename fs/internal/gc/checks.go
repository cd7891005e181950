package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/space"
)

var errNeededAndGone = errors.New("needed and gone, so nothing is deleted")

// requireNoFork returns the heads in the stores, if the current one builds on
// them all. What looks like garbage could otherwise be a branch's data.
func requireNoFork(ctx context.Context, parts *Parts) (*history.Survey, error) {
	refresh, writes := parts.Replica.Refresh, parts.Writer != nil && !parts.Writer.StandingBy()
	if writes {
		refresh = parts.Writer.Lease.Check
	}
	if err := refresh(ctx); err != nil {
		return nil, err
	}
	survey, err := parts.Standing.Survey(ctx)
	if err != nil {
		return nil, err
	}
	var tips []history.Tip
	for _, b := range survey.Branches {
		if !b.Ahead || writes { // a dry run can fall behind the writer
			tips = append(tips, survey.TipOf(b))
		}
	}
	if err := cmp.Or(history.ForkError(tips), survey.Incomplete()); err != nil && !errors.Is(err, history.ErrTooMany) {
		return nil, fmt.Errorf("nothing is deleted, because %w", err)
	}
	return survey.Survey, nil
}

// secureHead fails unless the lease is held, and every store has sound copies
// of the configuration and the current head. It writes them again if need be.
func secureHead(ctx context.Context, parts *Parts) error {
	return secureHeadIn(ctx, parts, ^backend.StoreSet(0))
}

// SecureHead is secureHead for some of the stores, while nothing is collected.
func (c *Collector) SecureHead(ctx context.Context, slots backend.StoreSet) error {
	return c.Exclusively(ctx, func(ctx context.Context) error { return secureHeadIn(ctx, &c.parts, slots) })
}

func secureHeadIn(ctx context.Context, parts *Parts, slots backend.StoreSet) error {
	if err := parts.Writer.Lease.Check(ctx); err != nil {
		return err
	}
	for _, f := range parts.Stores.Anchor.Check(ctx, parts.Local.Head().Marshal(), true) {
		if !f.Repaired && slots.Has(f.Slot) {
			if full := parts.Stores.Pool().At(f.Slot).Full(); f.Damaged && full != nil {
				return full
			}
			return cmp.Or(context.Cause(ctx), fmt.Errorf("%s: %s: %s", parts.Stores.Pool().At(f.Slot).Name, f.Object, f.Problem))
		}
	}
	return nil
}

// checkNeeded reports the needed segments that lack pieces. If one is lost, the
// store may have been rolled back, and what looks like garbage be the only copy.
// It fails if one is wholly gone, and otherwise returns why garbage must be held.
func (s *sweep) checkNeeded() (held, err error) {
	const advice = "porfs repair replaces it, or names the files and snapshots that have to be deleted first"
	for _, l := range s.inventory.lacking {
		e, needed, failure := s.lookup(l.id)
		if failure != nil {
			return nil, failure
		} else if !needed {
			continue
		}
		s.OnDamage(e.Info)
		switch l.condition {
		case gone:
			err = fmt.Errorf("segment %v is %w; %s", l.id, errNeededAndGone, advice)
		case tooFew:
			held = fmt.Errorf("segment %v is needed and has too few pieces left; %s", l.id, advice)
		}
	}
	return held, err
}

// oldestSequence returns that of the first head which could still lead to the garbage.
func oldestSequence(heads *history.Survey) uint64 {
	if heads.FromEarlierRelease() || len(heads.Heads) == 0 {
		return 0 // such a release did not mark what it moved
	}
	return slices.MinFunc(heads.Numbers(), func(a, b anchor.Number) int { return cmp.Compare(a[1], b[1]) })[1]
}

// checkSuccessors tests the segments that have taken the place of the garbage,
// and returns why that must be held if any of them is in doubt.
func (s *sweep) checkSuccessors(ctx context.Context, heads *history.Survey) (held, err error) {
	head, state := s.Local.Freeze()
	defer state.Close()
	shapes, oldest := s.Stores.Client.Shapes(), oldestSequence(heads)
	for _, e := range head.Segments(shapes) {
		if err == nil {
			err = s.checkSuccessor(ctx, e.Info)
		}
	}
	if err == nil {
		err = space.CatalogWithMoves(state, shapes, func(e segment.Entry, moved uint64) error {
			if moved < oldest {
				return nil
			}
			return s.checkSuccessor(ctx, e.Info)
		})
	}
	if errors.Is(err, segment.ErrDamaged) {
		return fmt.Errorf("%w, and what it replaced may still be needed; run porfs audit run --full", err), nil
	}
	return nil, err
}

func (s *sweep) checkSuccessor(ctx context.Context, info segment.Info) error {
	switch listed := s.inventory.condition(info.ID); {
	case s.retiring[info.ID]: // the plan replaces it
		return nil
	case listed == partial && s.clearing != nil:
		if err := fillIn(ctx, s.Stores.Client, info); err != nil {
			return err
		}
	case listed != sound:
		return fmt.Errorf("segment %v: %w", info.ID, segment.ErrDamaged)
	case s.forecast:
		return nil
	}
	return s.Stores.Client.SpotCheck(ctx, info)
}
