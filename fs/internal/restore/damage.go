package restore

import (
	"context"
	"errors"
	"syscall"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/space"
)

// A segmentDamage is what cannot be read of a segment. Finding that out once spares
// the store a request, and the user a wait, for every file and page in it.
type segmentDamage struct {
	ranges []segment.Range // ascending
	cause  error
}

// A gap is a part of a file that cannot be read.
type gap struct {
	off, end uint64
	cause    error
}

func isLoss(err error) bool {
	return errors.Is(err, segment.ErrLost) || errors.Is(err, space.ErrUnplaced)
}

// locate returns where the bytes of a chunk are now.
func (j *Job) locate(ino, off, end uint64) ([]space.Part, error) {
	parts, err := j.Files.Locate(ino, off, end)
	if errors.Is(err, syscall.ESTALE) {
		err = errChanged
	}
	return parts, err
}

// gaps returns, in order, what is known to be unreadable of a chunk.
func (j *Job) gaps(ino, off, end uint64) (gaps []gap, err error) {
	if j.damaged == nil {
		return nil, nil
	}
	parts, err := j.locate(ino, off, end)
	next := off
	for _, p := range parts {
		start, needs, w := off+uint64(p.At), p.Needs(), j.damaged[p.Segment]
		if next < start {
			gaps = append(gaps, gap{next, start, space.ErrUnplaced})
		}
		next = start
		for _, bad := range w.ranges {
			lo, hi := max(bad.Off, needs.Off), min(bad.Off+bad.Len, needs.Off+needs.Len)
			if lo >= hi {
				continue
			}
			// Several ranges can hit one compressed frame.
			if hit := p.StoredIn(segment.Range{Off: lo, Len: hi - lo}); start+hit.End-p.Start > next {
				next = start + hit.End - p.Start
				gaps = append(gaps, gap{start + hit.Start - p.Start, next, w.cause})
			}
		}
		next = start + uint64(p.Len())
	}
	if next < end {
		gaps = append(gaps, gap{next, end, space.ErrUnplaced})
	}
	return gaps, err
}

// examine finds the damage to the segments that keeps a chunk from being read.
func (j *Job) examine(ctx context.Context, ino, off, end uint64) error {
	if j.damaged == nil {
		j.damaged = map[segment.ID]segmentDamage{}
	}
	parts, err := j.locate(ino, off, end)
	examined := map[segment.ID]bool{}
	for _, p := range parts {
		if p.Info.Size == 0 || examined[p.Segment] || j.probe(ctx, p.Info, p.Needs()).cause == nil {
			continue
		}
		j.damaged[p.Segment], examined[p.Segment] = j.probe(ctx, p.Info, segment.Range{Len: p.Info.Size}), true
	}
	return errors.Join(err, ctx.Err())
}

// probe reads the blocks that hold a range of a segment.
func (j *Job) probe(ctx context.Context, s segment.Info, r segment.Range) (w segmentDamage) {
	first, end := r.Off/segment.BlockSize, (r.Off+r.Len-1)/segment.BlockSize+1
	span := j.Client.Read(ctx, s, first, end-first, nil)
	defer span.Close()
	if w.cause = span.Err(); w.cause == nil {
		return w
	}
	for i := first; i < end; i++ {
		block, last := segment.Range{Off: i * segment.BlockSize, Len: segment.BlockSize}, len(w.ranges)-1
		switch {
		case span.Check(block) == nil:
		case last >= 0 && w.ranges[last].Off+w.ranges[last].Len == block.Off:
			w.ranges[last].Len += block.Len
		default:
			w.ranges = append(w.ranges, block)
		}
	}
	return w
}
