package fs

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/journal"
)

// lacking returns the stores that answered, and are none of some places.
func lacking(pool *backend.Pool, places []anchor.Place, missed map[int]error) (slots []int) {
	for slot := range pool.Len() {
		if missed[slot] == nil && !slices.ContainsFunc(places, func(p anchor.Place) bool { return p.Slot == slot }) {
			slots = append(slots, slot)
		}
	}
	return slots
}

// survey reads all heads, calls catchUp, and records how they stand to the head
// that it returns. In that order, a head that another machine writes meanwhile
// is not mistaken for one that this volume has passed over.
func (v *Volume) survey(ctx context.Context, catchUp func() (journal.Head, error)) (*history.Survey, history.Lineage, error) {
	if err := v.standing.turn.take(ctx); err != nil {
		return nil, history.Lineage{}, err
	}
	defer v.standing.turn.give()
	before := v.current().Number
	survey, err := v.heads.Survey(ctx)
	if err != nil {
		v.standing.fail(ctx, err)
		return nil, history.Lineage{}, err
	}
	begun := v.proposal.digests() // before the head, which one of them may become meanwhile
	main, err := catchUp()
	if err != nil {
		return nil, history.Lineage{}, err
	}
	lineage := survey.Lineage(main, append(begun, v.proposal.digests()...))
	// A head that was made during or after the listing is not missing from it.
	moved := v.current().Number != before && v.opts.Rollback == RefuseRollback
	tooEarly := moved && (lineage.Main == nil || v.files != nil)
	v.recordSurvey(survey, lineage, main, tooEarly)
	return survey, lineage, nil
}

func (v *Volume) recordSurvey(survey *history.Survey, lineage history.Lineage, main journal.Head, tooEarly bool) {
	s, pool := &v.standing, v.client.Pool()
	s.mu.Lock()
	defer s.mu.Unlock()
	before := len(s.branches)
	s.branches, s.unchecked = nil, survey.Incomplete()
	for _, b := range lineage.Branches {
		if !b.Ahead {
			s.branches = append(s.branches, tipOf(survey, b))
		}
	}
	if len(s.branches) > before {
		v.opts.Log.Warn().Msg(forkError(s.branches).Error())
	}
	if newest := survey.Newest(); newest != nil && newest.Number.Compare(main.Number) > 0 && v.writer == nil {
		s.unchecked = cmp.Or(s.unchecked, fmt.Errorf("a new machine would start from head %v, and this one shows %v", newest.Number, main.Number))
	}
	var places []anchor.Place
	if lineage.Main != nil {
		places = lineage.Main.Places
	}
	behind := lacking(pool, places, survey.Missed)
	for slot := range s.stores {
		switch {
		case survey.Missed[slot] != nil:
			s.set(slot, storeAway, survey.Missed[slot])
		case slices.Contains(behind, slot) && tooEarly:
		case slices.Contains(behind, slot):
			s.set(slot, storeBehind, nil)
			s.unchecked = cmp.Or(s.unchecked, fmt.Errorf("%s lacks the newest head, %v", pool.At(slot).Name, main.Number))
		default:
			s.set(slot, storeLevel, nil)
		}
	}
}

// CheckHistory goes to the newest head as a new machine would, and reads the
// others that are listed. Standing tells what it found.
func (v *Volume) CheckHistory(ctx context.Context) {
	if w := v.writer; w != nil {
		if w.stall.leaseFailing() {
			w.renew(ctx)
		}
		_ = w.surveyHeads(ctx, v.current) // it is on record
		return
	}
	var behind error
	_, _, err := v.survey(ctx, func() (journal.Head, error) {
		behind = v.Refresh(ctx)
		return v.current(), nil
	})
	if err == nil && behind != nil {
		v.standing.fail(ctx, behind)
	}
}
