package proof

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

const (
	readers = 32 // requests to the stores at a time, for one query
	// MaxRun is the most records in one of them.
	MaxRun = 256
	// maxGap is how many records that nobody asked for are cheaper to read
	// than to ask twice.
	maxGap = 16
)

// Local is the honest Responder. It reads the records from the stores every
// time, past any cache, and takes those that are absent for zeros.
type Local struct {
	Pool *backend.Pool
	// Frugal reads no record that was not asked for, as is right far from the store.
	Frugal bool
}

// A use is one record's part in one challenge.
type use struct {
	index, challenge int32
	coefficient      por.Element
}

// Respond implements Responder.
func (l Local) Respond(ctx context.Context, q *Query) ([][]byte, error) {
	if q.Stores != l.Pool.Len() {
		return nil, fmt.Errorf("the volume has %d stores, and the prover was given %d", q.Stores, l.Pool.Len())
	}
	responses := split(make([]byte, q.Challenges*segment.RecordSize))
	var mu sync.Mutex // guards responses
	g, readCtx := errgroup.WithContext(ctx)
	g.SetLimit(readers)
	for _, p := range q.Parts {
		for uses := q.uses(p); len(uses) > 0 && readCtx.Err() == nil; {
			run := uses[:l.runLength(uses, p.PieceRecords())]
			uses = uses[len(run):]
			g.Go(func() error {
				first := run[0].index
				buf, err := l.read(readCtx, p.Info, int(first), int(run[len(run)-1].index-first)+1)
				if err != nil {
					return err
				}
				mu.Lock()
				defer mu.Unlock()
				for _, u := range run {
					por.AddScaled(responses[u.challenge], u.coefficient, buf[int(u.index-first)*segment.RecordSize:][:segment.RecordSize])
				}
				return nil
			})
		}
	}
	if err := cmp.Or(g.Wait(), ctx.Err()); err != nil {
		return nil, err
	}
	return responses, nil
}

func (l Local) read(ctx context.Context, s segment.Info, first, count int) ([]byte, error) {
	piece := first / s.PieceRecords()
	store := l.Pool.At(s.Slot(piece, l.Pool.Len()))
	buf := make([]byte, count*segment.RecordSize)
	n, err := store.Read(backend.Uncached(ctx), s.ID.PieceName(piece), int64(first%s.PieceRecords())*segment.RecordSize, buf)
	if err != nil && !errors.Is(err, backend.ErrNotFound) {
		return nil, store.Blame(err)
	}
	clear(buf[n-n%segment.RecordSize:])
	return buf, nil
}

// uses returns what the query asks of one segment, in order of index.
func (q *Query) uses(p Part) (uses []use) {
	if q.Seed != nil {
		uses = make([]use, p.N()*q.Challenges)
		for j := range q.Challenges {
			for i, v := range por.Elements(q.Seed.Coefficients(p.Info, j)) {
				uses[i*q.Challenges+j] = use{int32(i), int32(j), v}
			}
		}
		return uses
	}
	for j, c := range p.Terms {
		for _, term := range c {
			uses = append(uses, use{int32(term.Index), int32(j), term.Coefficient})
		}
	}
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(a.index, b.index) })
	return uses
}

// runLength returns how many of the first uses one request can serve.
func (l Local) runLength(uses []use, perPiece int) int {
	first := int(uses[0].index)
	end := min(first+MaxRun, (first/perPiece+1)*perPiece)
	n, gap := 1, int32(maxGap)
	if l.Frugal {
		gap = 1
	}
	for n < len(uses) && int(uses[n].index) < end && uses[n].index-uses[n-1].index <= gap {
		n++
	}
	return n
}

func split(responses []byte) [][]byte {
	return slices.Collect(slices.Chunk(responses, segment.RecordSize))
}
