package gc

import (
	"context"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/remote"
)

// A deletion is the garbage in the stores, and which of it may go.
type deletion struct {
	heads    map[anchor.Number]garbage
	segments map[segment.ID]garbage
	marks    []meta.Change // that begin and end grace periods
	held     error         // why all garbage stays, although the time of some has come
}

// garbage is the objects of one head or segment.
type garbage struct {
	Amount
	expired bool // its grace period has ended
}

// planDeletion writes and deletes nothing.
func (s *sweep) planDeletion(ctx context.Context, heads *history.Survey) (*deletion, error) {
	held, err := s.checkNeeded()
	if err != nil {
		return nil, err
	}
	numbers := heads.Numbers()
	newest := slices.Index(numbers, s.newest)
	if newest < 0 {
		return nil, fmt.Errorf("the store does not show the newest head, %v; run porfs repair", s.newest)
	}
	marks, err := loadGraceMarks(s.Local.DB, s.grace, s.now)
	if err != nil {
		return nil, err
	}
	d := &deletion{heads: map[anchor.Number]garbage{}, segments: map[segment.ID]garbage{}}

	expiredBefore := 0
	for i, n := range numbers[:newest+1] {
		if (i == newest || marks.has(headMark(n))) && marks.expired(headMark(n)) {
			expiredBefore = i
		}
	}
	for i, n := range numbers[:newest] {
		d.heads[n] = garbage{headAmount(s.Stores), i < expiredBefore}
	}
	for id, l := range s.inventory.unneeded {
		// Heads that were not read may need it.
		d.segments[id] = garbage{l.amount(), marks.expired(segmentMark(id)) && heads.Unread == nil}
	}
	d.marks = marks.changes()

	if dueHeads, dueSegments := d.due(); len(dueHeads)+len(dueSegments) == 0 {
		return d, nil
	}
	if held == nil {
		held, err = s.checkSuccessors(ctx, heads)
	}
	d.held = held
	return d, err
}

// due returns what may be deleted now, the heads oldest first.
func (d *deletion) due() (heads []anchor.Number, segments []segment.ID) {
	if d.held != nil {
		return nil, nil
	}
	heads = expiredKeys(d.heads)
	slices.SortFunc(heads, anchor.Number.Compare)
	return heads, expiredKeys(d.segments)
}

func expiredKeys[K comparable](all map[K]garbage) (keys []K) {
	for key, g := range all {
		if g.expired {
			keys = append(keys, key)
		}
	}
	return keys
}

// count enters the garbage in a report.
func (d *deletion) count(r *Report) {
	r.Held = d.held
	for _, g := range d.heads {
		r.countGarbage(g)
	}
	for _, g := range d.segments {
		r.countGarbage(g)
	}
}

func (r *Report) countGarbage(g garbage) {
	total := &r.Deleted
	if !g.expired || r.Held != nil {
		total = &r.Waiting
	}
	total.add(g.Amount)
}

func headAmount(stores *remote.Stores) Amount {
	return Amount{Objects: anchor.Copies * stores.Pool().Stores().Len()}
}
