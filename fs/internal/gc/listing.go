package gc

import (
	"context"
	"errors"
	"iter"

	"github.com/porfs/porfs/backend/segment"
)

// A listing gives the pieces in one store, one at a time and in order of id.
type listing struct {
	slot  int
	piece segment.Piece
	more  bool  // piece is the next one
	err   error // why the listing has ended early

	next func() (segment.Piece, bool)
	stop func()
}

// startListing lists the segments in scope, which is sorted, or with nil all. The caller stops it.
func startListing(ctx context.Context, client *segment.Client, slot int, scope []segment.ID) *listing {
	l := &listing{slot: slot}
	l.next, l.stop = iter.Pull(func(yield func(segment.Piece) bool) {
		deliver := func(p segment.Piece) error {
			if !yield(p) {
				return errEnough
			}
			return nil
		}
		if scope == nil {
			l.err = client.List(ctx, slot, deliver)
		}
		for i := 0; i < len(scope) && l.err == nil; i++ {
			l.err = client.ListSegment(ctx, slot, scope[i], deliver)
		}
	})
	l.advance()
	return l
}

func (l *listing) advance() { l.piece, l.more = l.next() }

var errEnough = errors.New("enough has been listed")
