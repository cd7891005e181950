package reshape

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"slices"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/usage"
)

// A Report says what a change leads to, and about what is left to do for it.
type Report struct {
	From, To anchor.Config
	// Begins says that the configuration changes. Otherwise an earlier change goes on, or there is nothing to do.
	Begins bool

	Reads, Writes, BytesRead, BytesWritten int64
	StoredBefore, StoredAfter              int64 // of the segments that the head needs
	NotEmptied                             []string
}

// DryRun checks a request, and estimates its cost. It writes nothing.
func (c *Changer) DryRun(ctx context.Context, req Request) (Report, error) {
	p := &c.parts
	now := p.Stores.Config()
	next, err := p.plan(now, req)
	if err == nil {
		err = next.CheckReadable()
	}
	if err != nil {
		return Report{}, err
	}
	for _, address := range newcomers(now, next.Arranged()) {
		loc, err := location.Parse(address, "")
		if err == nil {
			err = p.Stores.CheckJoinable(ctx, loc)
		}
		if err != nil {
			return Report{}, withWayOut(err, now, address)
		}
	}
	r := Report{From: now, To: finished(next), Begins: !reflect.DeepEqual(now, next)}
	if r.Begins { // the configuration and a head, at the beginning and at the end
		r.Writes = 2 * anchor.Copies * int64(next.Arranged().Slots().Len())
		if req.movesData() {
			r.Writes *= 2
		}
	}
	if !req.movesData() {
		r.To = next
	}
	return r, p.estimate(&r, next, req.movesData())
}

// withWayOut adds to a refusal of a new store how to do without that, if an earlier change has begun to fill it.
func withWayOut(refusal error, now anchor.Config, address string) error {
	switch slot := slices.Index(now.Arranged().Stores, address); {
	case slot < 0:
		return refusal
	case now.Slots().Has(slot):
		return fmt.Errorf("%w; if that cannot be put right, 'porfs store move' from there back to the old store gives the change up", refusal)
	default:
		return fmt.Errorf("%w; if that cannot be put right, 'porfs store remove' with that address gives the change up", refusal)
	}
}

func (p *Parts) estimate(r *Report, next anchor.Config, moving bool) error {
	head, state := p.Local.Freeze()
	defer state.Close()
	shapes, arranged := r.From.AllShapes(), next.Arranged()
	others := head.Segments(shapes) // than those of data
	for _, e := range others {
		r.StoredBefore += e.StoredSize()
	}
	err := space.Catalog(state, shapes, func(e segment.Entry) error {
		if r.StoredBefore += e.StoredSize(); e.Kind != segment.KindData {
			others = append(others, e)
		}
		return nil
	})
	if r.StoredAfter = r.StoredBefore; err != nil || !moving {
		return err
	}
	r.StoredAfter = 0
	copied, moved, placements := p.Local.Copied(r.From.Generation), 0, arranged.AllShapes()
	testing := next.Next != nil || r.To.Slots() != next.Slots()
	// stays counts a segment, and reports whether that keeps its shape.
	stays := func(s segment.Info) bool {
		placed, failure := placements.Info(s.ID, s.Size, s.Shape)
		if err = cmp.Or(err, failure); err != nil {
			return true
		}
		if copied -= int64(s.Size); next.Next != nil && (copied < 0 || r.Begins) {
			r.countCopy(next, placed)
		}
		if s.Shape == next.Shape {
			r.countStored(placed, testing)
		}
		return s.Shape == next.Shape
	}
	for _, e := range others {
		if !stays(e.Info) { // a stream gets segments of its own
			r.countUpload(arranged, r.countFetch(e.Info, e.Size), testing)
		}
	}
	_, failure := usage.Take(state, shapes, func(seg usage.Segment) {
		if !stays(seg.Info) {
			moved += r.countFetch(seg.Info, seg.Live)
		}
	})
	r.countUpload(arranged, moved, testing)
	return cmp.Or(failure, err)
}

func (r *Report) countStored(s segment.Info, tested bool) {
	if r.StoredAfter += s.StoredSize(); tested {
		r.Reads += int64(s.SpotChecks())
		r.BytesRead += int64(s.SpotChecks()) * segment.RecordSize
	}
}

func (r *Report) countCopy(next anchor.Config, placed segment.Info) {
	for object := range placed.Objects() {
		if slot := placed.Slot(object, 0); slot >= len(next.Stores) || next.Stores[slot] != next.Next.Stores[slot] {
			r.Reads, r.BytesRead = r.Reads+1, r.BytesRead+placed.PieceSize()
			r.Writes, r.BytesWritten = r.Writes+1, r.BytesWritten+placed.PieceSize()
		}
	}
}

// countFetch returns the bytes that it is given.
func (r *Report) countFetch(s segment.Info, live int) int {
	if live > 0 {
		r.Reads += int64(s.Layout.Data)
		r.BytesRead += int64((live+segment.BlockSize-1)/segment.BlockSize) * segment.RecordSize
	}
	return live
}

func (r *Report) countUpload(c anchor.Config, size int, tested bool) {
	for ; size > 0; size -= c.Layout.Capacity() {
		s, _ := c.AllShapes().Info(segment.ID{}, min(size, c.Layout.Capacity()), c.Shape) // the configuration has been checked
		r.Writes, r.BytesWritten = r.Writes+int64(s.Objects()), r.BytesWritten+s.StoredSize()
		r.countStored(s, tested)
	}
}
