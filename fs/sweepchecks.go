package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/space"
)

// requireOneLine returns the heads in the stores, if the current one builds on
// them all. What looks like garbage could otherwise be another line's data.
func (v *Volume) requireOneLine(ctx context.Context) (*history.Survey, error) {
	if err := v.Refresh(ctx); err != nil {
		return nil, err
	}
	survey, lineage, err := v.survey(ctx, func() (journal.Head, error) { return v.current(), nil })
	if err != nil {
		return nil, err
	}
	var tips []branchTip
	for _, b := range lineage.Branches {
		if !b.Ahead || v.writer != nil { // a dry run can fall behind the writer
			tips = append(tips, tipOf(survey, b))
		}
	}
	if err := cmp.Or(forkError(tips), survey.Incomplete()); err != nil && !errors.Is(err, history.ErrTooMany) {
		return nil, fmt.Errorf("nothing is deleted, because %w", err)
	}
	return survey, nil
}

// wholePieces returns how many pieces of a segment the listing showed. It
// cannot tell for one that is newer than the listing.
func (s *sweep) wholePieces(id segment.ID) (count int, known bool) {
	if l := s.listed[id]; l != nil {
		count = bits.OnesCount64(l.whole)
	}
	_, known = s.before[id]
	return count, known
}

// checkListed reports the needed segments that lack pieces. If one is lost, the
// store may have been rolled back, and what looks like garbage be the only copy.
func (s *sweep) checkListed() error {
	const advice = "porfs repair replaces it, or names the files and snapshots that have to be deleted first"
	var gone error
	for id, e := range s.needed {
		count, known := s.wholePieces(id)
		if !known || count == e.Layout.Pieces() {
			continue
		}
		if s.v.opts.OnDamage != nil {
			s.v.opts.OnDamage(e.Info)
		}
		if s.listed[id] == nil {
			gone = fmt.Errorf("segment %v is needed and gone, so nothing is deleted; %s", id, advice)
		} else if count < e.Layout.Data {
			s.held = fmt.Errorf("segment %v is needed and has too few pieces left; %s", id, advice)
		}
	}
	return gone
}

// checkSuccessors tests the segments that have taken the place of the garbage,
// which is kept while any of them is in doubt.
func (s *sweep) checkSuccessors(ctx context.Context, heads *history.Survey) error {
	// The oldest head is the first that could still lead to the garbage.
	oldest := slices.MinFunc(heads.Numbers(), func(a, b anchor.Number) int { return cmp.Compare(a[1], b[1]) })[1]
	if heads.FromEarlierRelease() {
		oldest = 0 // which did not mark what it moved
	}
	head, state := s.v.freeze()
	defer state.Close()
	successors := head.Segments(s.v.client.Layout())
	err := space.MovedSince(state, s.v.client.Layout(), oldest, func(e segment.Entry) { successors = append(successors, e) })
	for _, e := range successors {
		if count, known := s.wholePieces(e.ID); err == nil && known && count < e.Layout.Pieces() {
			err = fmt.Errorf("segment %v: %w", e.ID, segment.ErrDamaged)
		} else if err == nil && !s.opts.DryRun {
			err = s.v.client.SpotCheck(ctx, e.Info)
		}
	}
	if errors.Is(err, segment.ErrDamaged) {
		s.held, err = fmt.Errorf("%w, and what it replaced may still be needed; run porfs audit run --full", err), nil
	}
	return err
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
