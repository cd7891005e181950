package usage

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sort"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
)

// window is how many segments are added up in one reading of the runs. Their tallies
// take 96 MiB, and cover 128 TiB.
const window = 1 << 21

// A Segment is a segment of data, and how much of it is needed.
type Segment struct {
	segment.Info
	Live int

	span space.Range // that holds all its runs
}

// OrderWritten compares segments by their first addresses.
func OrderWritten(a, b Segment) int { return cmp.Compare(a.span.Start, b.span.Start) }

// A Survey is the use of all data segments in one state. No file can come to refer to
// an address that it finds dead. A new link can, as long as the address is in a run.
type Survey struct {
	// Inline stands for all data that lies in the metadata. It has the zero ID.
	Inline    Segment
	LiveBytes int64 // of all segments, and of Inline

	state  meta.Reader
	shapes segment.Shapes
	live   *space.Set
}

// Take surveys a state, which must stay readable for as long as the survey is used. It keeps
// no segment, and gives each to visit in order of id. What the files and snapshots of any
// later states refer to is live too.
func Take(state meta.Reader, shapes segment.Shapes, visit func(Segment), later ...meta.Reader) (s *Survey, err error) {
	s = &Survey{state: state, shapes: shapes}
	if s.live, err = live(state); err != nil {
		return nil, err
	}
	for _, r := range later {
		if err := addExtents(s.live, r); err != nil {
			return nil, err
		}
	}
	if err := space.AddTargets(state, s.live); err != nil {
		return nil, err
	}
	return s, s.addUp(window, visit)
}

// A tally is a Segment in less memory.
type tally struct {
	id                segment.ID
	size, shape, live int32
	span              space.Range
}

func (t *tally) add(run space.Run, live *space.Set) (bytes int) {
	if t.span.End == 0 {
		t.span.Start = run.Start
	}
	t.span.End = run.End
	for part := range live.Within(run.Range) {
		bytes += run.Slice(part).Share()
	}
	return bytes
}

// addUp goes through the catalog in windows of so many segments.
func (s *Survey) addUp(window int, visit func(Segment)) error {
	var tallies []tally
	var first segment.ID // of the window
	finish := func(next *segment.ID) error {
		if err := s.addRuns(tallies, first, next); err != nil {
			return err
		}
		for _, t := range tallies {
			info, err := s.shapes.Info(t.id, int(t.size), int(t.shape))
			if err != nil {
				return err
			}
			s.LiveBytes += int64(t.live)
			visit(Segment{info, int(t.live), t.span})
		}
		return nil
	}
	err := space.Catalog(s.state, s.shapes, func(e segment.Entry) error {
		if len(tallies) == window {
			next := e.ID
			if err := finish(&next); err != nil {
				return err
			}
			tallies, first = tallies[:0], next
		}
		if e.Kind == segment.KindData {
			if len(tallies) == cap(tallies) { // append would leave five times as much garbage
				tallies = slices.Grow(tallies, min(max(len(tallies), 64), window-len(tallies)))
			}
			tallies = append(tallies, tally{id: e.ID, size: int32(e.Size), shape: int32(e.Shape)})
		}
		return nil
	})
	if err != nil {
		return err
	}
	return finish(nil)
}

// addRuns tallies the runs of the segments from first up to next, or with nil to the end. Inline has the first id of all.
func (s *Survey) addRuns(tallies []tally, first segment.ID, next *segment.ID) error {
	var inline tally
	var last *tally
	return space.Runs(s.state, space.Everything, func(run space.Run) error {
		id := run.Segment
		switch {
		case bytes.Compare(id[:], first[:]) < 0, next != nil && bytes.Compare(id[:], next[:]) >= 0:
			return nil
		case run.Inline():
			live := inline.add(run, s.live)
			s.Inline.Size, s.Inline.Live, s.Inline.span = s.Inline.Size+run.Len(), s.Inline.Live+live, inline.span
			s.LiveBytes += int64(live)
			return nil
		case last == nil || last.id != id:
			i := sort.Search(len(tallies), func(i int) bool { return bytes.Compare(tallies[i].id[:], id[:]) >= 0 })
			if i == len(tallies) || tallies[i].id != id {
				return fmt.Errorf("run at %d is in no known segment: %w", run.Start, meta.ErrMalformed)
			}
			last = &tallies[i]
		}
		last.live += int32(last.add(run, s.live))
		return nil
	})
}

// DeadLinks calls fn for the links that no file or snapshot refers to.
func (s *Survey) DeadLinks(fn func(space.Link) error) error {
	return space.Links(s.state, space.Everything, func(l space.Link) error {
		if s.live.Overlaps(l.Range) {
			return nil
		}
		return fn(l)
	})
}

// Placed returns the address before which the survey has seen all links.
func (s *Survey) Placed() (uint64, error) { return space.Address(s.state, space.PlacedKey) }

// TakeInline offers the bytes of some inline runs.
func (s *Survey) TakeInline(runs []space.Run, take space.Taker) error {
	return space.TakeInline(s.state, runs, take)
}

// IsInline reports whether the segment is a Survey's Inline.
func (seg *Segment) IsInline() bool { return seg.ID == segment.ID{} }

func (seg *Segment) dead() int { return max(0, seg.Size-seg.Live) }

// A Removal is what it takes to give up a segment.
type Removal struct {
	Keep    []space.Run   // must be moved
	Changes []meta.Change // take it out of the tables
}

// Removals returns the removal of each of some segments.
func (s *Survey) Removals(segments []*Segment) (map[segment.ID]*Removal, error) {
	removals := map[segment.ID]*Removal{}
	var spans space.Set
	for _, seg := range segments {
		if removals[seg.ID] = new(Removal); !seg.IsInline() {
			removals[seg.ID].Changes = []meta.Change{{Key: space.CatalogKey(seg.ID)}}
		}
		spans.Add(seg.span)
	}
	for span := range spans.Within(space.Everything) {
		err := space.Runs(s.state, span, func(run space.Run) error {
			if r := removals[run.Segment]; r != nil {
				if r.Changes = append(r.Changes, meta.Change{Key: run.Key()}); run.Inline() {
					r.Changes = append(r.Changes, meta.Change{Key: run.InlineKey()})
				}
				for part := range s.live.Within(run.Range) {
					r.Keep = append(r.Keep, run.Slice(part))
				}
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return removals, nil
}

// Hit returns all runs of a segment, and those parts of them that are needed
// and cannot be read without some of its bytes.
func (s *Survey) Hit(seg *Segment, ranges []segment.Range) (all, hit []space.Run, err error) {
	id := seg.ID
	addresses, err := addressesIn(s.state, map[segment.ID][]segment.Range{id: ranges})
	if err != nil {
		return nil, nil, err
	}
	err = space.Runs(s.state, seg.span, func(run space.Run) error {
		if run.Segment != id {
			return nil
		}
		all = append(all, run)
		for part := range addresses.Within(run.Range) {
			for live := range s.live.Within(part) {
				hit = append(hit, run.Slice(live))
			}
		}
		return nil
	})
	return all, hit, err
}
