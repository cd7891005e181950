package gc

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot/copied"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// A full pass reads all extents and lists all pieces, however little has died. In a large
// volume, the background therefore runs quick passes in between, which build on the last full one:
//
//   - They survey the volume only once a share of it has changed. A survey is never
//     incremental, so no segment is given up on the strength of earlier bookkeeping.
//   - They list only the segments that they may delete, and those that may have replaced them.
//
// Whatever else can make garbage or doubt has the next pass be a full one.
const (
	fullEvery   = 24 * time.Hour
	surveyShare = 1000 // one part in so many

	// A request lists pageSize pieces, or those of one segment. A volume is large from minPages on.
	pageSize = 1000
	minPages = 16
	// maxScope bounds a quick pass's requests to a store, some of which read a whole folder to answer one.
	maxScope = 4096
)

// A recall is what the next pass can build on.
type recall struct {
	listed   time.Time // when all pieces were, in a store with so many pages of them
	pages    int
	setbacks int // of the standing, before that
	surveyed milestone
	live     int64 // the bytes that the survey found
}

// A milestone has the figures of a state by which later ones show how much can have died.
type milestone struct {
	placed, allocated uint64
	snapshots         []uint64 // the ids of those in format 1, and then of the others
}

func milestoneOf(head journal.Head, state meta.Reader) (milestone, error) {
	totals, err := tree.Reader{Reader: state}.Totals()
	if err != nil {
		return milestone{}, err
	}
	m := milestone{placed: head.Placed, allocated: totals.Allocated}
	older, err := copied.All(state)
	if err != nil {
		return m, err
	}
	for _, record := range older {
		m.snapshots = append(m.snapshots, record.ID)
	}
	slices.Sort(m.snapshots)
	all, err := kept.All(state)
	for _, s := range all {
		m.snapshots = append(m.snapshots, s.ID)
	}
	return m, err
}

// allowsQuick reports whether a background pass can be a quick one. r may be nil.
func (r *recall) allowsQuick(parts *Parts) bool {
	config := parts.Stores.Config()
	return r != nil && r.pages >= minPages && time.Since(r.listed) < fullEvery &&
		r.setbacks == parts.Standing.Standing().Setbacks && !config.Changing() && len(config.OlderKeys) == 0
}

// surveyDue reports whether enough may have died, or been written in small segments, since the last survey.
func (r *recall) surveyDue(now milestone) bool {
	then := r.surveyed
	changed := max(now.placed-then.placed, then.allocated-min(then.allocated, now.allocated))
	return changed >= uint64(r.live)/surveyShare || !slices.Equal(then.snapshots, now.snapshots[:min(len(now.snapshots), len(then.snapshots))])
}

var errWideScope = errors.New("listing all pieces takes fewer requests")

// scope returns the segments that a quick pass must list, in order, or nil if it had better list all. They are
// the garbage that is known, all that holds what was written since the oldest head, and all that is known to be damaged.
func (r *recall) scope(parts *Parts, heads *history.Survey, retired map[segment.ID]bool) ([]segment.ID, error) {
	ids, shapes := maps.Clone(retired), parts.Stores.Client.Shapes()
	add := func(id segment.ID) error {
		if ids[id] = true; len(ids) > min(r.pages, maxScope) {
			return errWideScope
		}
		return nil
	}
	head, state := parts.Local.Freeze()
	defer state.Close()
	for _, e := range head.Segments(shapes) {
		ids[e.ID] = true
	}
	placed := head.Placed
	for _, h := range heads.Heads {
		placed = min(placed, h.Placed)
	}
	err := markedSegments(state, add)
	if err == nil {
		err = segmentsFrom(state, placed, add)
	}
	if oldest := oldestSequence(heads); err == nil {
		err = space.CatalogWithMoves(state, shapes, func(e segment.Entry, moved uint64) error {
			if moved >= oldest || parts.Damaged(e.ID) {
				return add(e.ID)
			}
			return nil
		})
	}
	if errors.Is(err, errWideScope) || len(ids) > min(r.pages, maxScope) {
		return nil, nil
	}
	return slices.SortedFunc(maps.Keys(ids), segment.ID.Compare), err
}

// segmentsFrom calls fn for the segments that hold the bytes of an address and all later ones, also through links.
func segmentsFrom(state meta.Reader, first uint64, fn func(segment.ID) error) error {
	each := func(run space.Run) error {
		if run.Inline() {
			return nil
		}
		return fn(run.Segment)
	}
	later := space.Range{Start: first, End: space.Everything.End}
	if err := space.Runs(state, later, each); err != nil {
		return err
	}
	return space.Links(state, later, func(l space.Link) error { return space.Runs(state, l.Targets(), each) })
}
