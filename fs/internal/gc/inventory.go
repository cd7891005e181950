package gc

import (
	"context"
	"math/bits"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/local"
)

// deleteBatch is how many objects S3 deletes in one request.
const deleteBatch = 1000

// An inventory is one listing of the pieces in all stores.
type inventory struct {
	listed       map[segment.ID]*listed
	neededBefore map[segment.ID]segment.Entry // when the listing began
}

// listed is the pieces of one segment.
type listed struct {
	pieces []uint64 // by slot, a bit for each number
	whole  uint64   // of a needed segment, the pieces that are in their place and long enough
	bytes  int64
}

func (l *listed) amount() Amount {
	a := Amount{Bytes: l.bytes}
	for _, pieces := range l.pieces {
		a.Objects += bits.OnesCount64(pieces)
	}
	return a
}

func neededSegments(local *local.Copy) (map[segment.ID]segment.Entry, error) {
	needed := map[segment.ID]segment.Entry{}
	return needed, local.Segments(func(e segment.Entry) error {
		needed[e.ID] = e
		return nil
	})
}

func takeInventory(ctx context.Context, parts *Parts) (*inventory, error) {
	needed, err := neededSegments(parts.Local)
	if err != nil {
		return nil, err
	}
	inv, stores := &inventory{map[segment.ID]*listed{}, needed}, parts.Stores.Pool().Len()
	for slot := range stores {
		err := parts.Stores.Client.List(ctx, slot, func(p segment.Piece) error {
			l := inv.listed[p.Segment]
			if l == nil {
				l = &listed{pieces: make([]uint64, stores)}
				inv.listed[p.Segment] = l
			}
			l.pieces[slot] |= 1 << p.Number
			l.bytes += p.Size
			if e, ok := needed[p.Segment]; ok && p.Size >= e.PieceSize() && e.Slot(p.Number, stores) == slot {
				l.whole |= 1 << p.Number
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return inv, nil
}

// wholePieces returns how many pieces of a segment the listing showed. It
// cannot tell for one that is newer than the listing.
func (inv *inventory) wholePieces(id segment.ID) (count int, known bool) {
	if l := inv.listed[id]; l != nil {
		count = bits.OnesCount64(l.whole)
	}
	_, known = inv.neededBefore[id]
	return count, known
}

// deletePieces deletes what was listed of some segments, and no other object.
func (inv *inventory) deletePieces(ctx context.Context, pool *backend.Pool, ids []segment.ID) error {
	for slot := range pool.Len() {
		var names []string
		for i, id := range ids {
			for pieces := inv.listed[id].pieces[slot]; pieces != 0; pieces &= pieces - 1 {
				names = append(names, id.PieceName(bits.TrailingZeros64(pieces)))
			}
			if len(names) >= deleteBatch || i == len(ids)-1 && len(names) > 0 {
				if err := pool.At(slot).Delete(ctx, names...); err != nil {
					return err
				}
				names = names[:0]
			}
		}
	}
	return nil
}
