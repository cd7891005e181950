package gc

import (
	"cmp"
	"context"
	"math/bits"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

// deleteBatch is how many objects S3 deletes in one request.
const deleteBatch = 1000

// An inventory is what a listing of the stores shows, beyond that needed segments are there.
// The listing and the catalog are both in order of id, and are compared as they go by.
type inventory struct {
	// unneeded are the segments that the head did not need when the listing began, or may
	// soon cease to need. There are at most Parts.Limit, and excess counts the others.
	unneeded map[segment.ID]*listed
	excess   Amount
	lacking  []lack       // in order of id
	strays   []segment.ID // have pads, and were not needed; at most Parts.Limit

	whole    bool // the listing was of all pieces, and not only of some segments
	objects  int
	olderKey bool // a segment that is not among unneeded is under an older key
}

// listed is the pieces of one segment.
type listed struct {
	pieces []uint64 // by slot, a bit for each number
	key    int
	bytes  int64
}

func (l *listed) amount() Amount {
	a := Amount{Bytes: l.bytes}
	for _, pieces := range l.pieces {
		a.Objects += bits.OnesCount64(pieces)
	}
	return a
}

// A condition is what a listing shows of a needed segment.
type condition uint8

const (
	sound   condition = iota // all its objects are there, or the listing does not cover it
	partial                  // enough are to decode it
	tooFew
	gone // not one is
)

// A lack is a needed segment that is not sound.
type lack struct {
	id        segment.ID
	condition condition
}

func (inv *inventory) condition(id segment.ID) condition {
	if i, ok := slices.BinarySearchFunc(inv.lacking, id, func(l lack, id segment.ID) int { return l.id.Compare(id) }); ok {
		return inv.lacking[i].condition
	}
	return sound
}

// A stocktaking is an inventory in the making.
type stocktaking struct {
	*inventory
	parts *Parts
	// retiring are needed segments that count as unneeded.
	retiring   map[segment.ID]bool
	listings   []*listing
	current    listed
	kept       int
	currentKey int
}

// takeInventory lists the segments in scope, which is sorted, or with nil all.
func takeInventory(ctx context.Context, parts *Parts, scope []segment.ID, retiring map[segment.ID]bool) (*inventory, error) {
	catalog := parts.Local.Catalog()
	defer catalog.Close()
	t := &stocktaking{
		inventory: &inventory{unneeded: map[segment.ID]*listed{}, whole: scope == nil},
		parts:     parts, retiring: retiring, currentKey: parts.Stores.Config().Current().Key,
		current: listed{pieces: make([]uint64, parts.Stores.Pool().Len())},
	}
	for _, slot := range parts.Stores.Pool().Stores().List() {
		l := startListing(ctx, parts.Stores.Client, slot, scope)
		defer l.stop()
		t.listings = append(t.listings, l)
	}
	needed := catalog.Each
	if scope != nil {
		needed = catalog.Among(scope)
	}
	err := needed(func(e segment.Entry) error {
		if err := t.takeUnneeded(&e.ID); err != nil {
			return err
		}
		return t.takeNeeded(e)
	})
	if err != nil {
		return nil, err
	}
	return t.inventory, t.takeUnneeded(nil)
}

// takeUnneeded takes all that the listings have before an id, or with nil the rest.
func (t *stocktaking) takeUnneeded(before *segment.ID) error {
	for {
		var first *segment.ID
		for _, l := range t.listings {
			if l.err != nil {
				return l.err
			} else if l.more && (first == nil || l.piece.Segment.Compare(*first) < 0) {
				first = &l.piece.Segment
			}
		}
		if first == nil || before != nil && first.Compare(*before) >= 0 {
			return nil
		}
		id := *first
		if err := t.gather(id, func(int, segment.Piece) {}); err != nil {
			return err
		}
		t.keep(id)
	}
}

func (t *stocktaking) takeNeeded(e segment.Entry) error {
	var objects, pieces uint64 // that are in their place and long enough
	err := t.gather(e.ID, func(slot int, p segment.Piece) {
		if object, ok := e.Object(slot, p.Number, len(t.current.pieces)); ok && p.Size >= e.PieceSize() {
			objects, pieces = objects|1<<object, pieces|1<<p.Number
		}
	})
	if err != nil {
		return err
	}
	c := tooFew
	switch {
	case bits.OnesCount64(objects) == e.Objects():
		c = sound
	case bits.OnesCount64(pieces) >= e.Layout.Data:
		c = partial
	case t.current.amount().Objects == 0:
		c = gone
	}
	if c != sound {
		t.lacking = append(t.lacking, lack{e.ID, c})
	}
	switch {
	case c == gone:
	case t.retiring[e.ID]:
		t.keep(e.ID)
	case e.Kind != segment.KindData: // which any head can replace
		t.unneeded[e.ID] = t.current.clone()
	default:
		t.noteKey()
	}
	return nil
}

// gather takes the pieces of one segment from the listings, into t.current.
func (t *stocktaking) gather(id segment.ID, each func(slot int, p segment.Piece)) error {
	clear(t.current.pieces)
	t.current.bytes = 0
	for _, l := range t.listings {
		for ; l.more && l.piece.Segment == id; l.advance() {
			t.current.pieces[l.slot] |= 1 << l.piece.Number
			t.current.key, t.current.bytes, t.objects = l.piece.Key, t.current.bytes+l.piece.Size, t.objects+1
			each(l.slot, l.piece)
		}
		if l.err != nil {
			return l.err
		}
	}
	return nil
}

func (l *listed) clone() *listed { return &listed{slices.Clone(l.pieces), l.key, l.bytes} }

// keep enters the current segment as unneeded, if there is room.
func (t *stocktaking) keep(id segment.ID) {
	if t.kept++; t.kept <= t.parts.Limit {
		t.unneeded[id] = t.current.clone()
		return
	}
	t.excess.add(t.current.amount())
	t.noteKey()
}

func (t *stocktaking) noteKey() { t.olderKey = t.olderKey || t.current.key != t.currentKey }

// findStrays looks through the keystore, and deletes nothing.
func (inv *inventory) findStrays(parts *Parts) error {
	catalog := parts.Local.Catalog()
	defer catalog.Close()
	var failure error
	err := parts.Stores.Keys.Prune(func(name []byte) bool {
		id := segment.ID(name)
		_, needed, err := catalog.Lookup(id)
		if failure = cmp.Or(failure, err); !needed && len(inv.strays) < parts.Limit {
			inv.strays = append(inv.strays, id)
		}
		return true
	})
	return cmp.Or(failure, err)
}

// deletePieces deletes what was listed of some segments, and no other object.
func (inv *inventory) deletePieces(ctx context.Context, pool *backend.Pool, ids []segment.ID) error {
	for _, slot := range pool.Stores().List() {
		var names []string
		for i, id := range ids {
			for pieces := inv.unneeded[id].pieces[slot]; pieces != 0; pieces &= pieces - 1 {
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
