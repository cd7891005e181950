package locks

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

// checkHidden fails if the sound version of a needed piece may be a hidden one. An extension
// has then locked nothing, or something else in its place, and protects no longer than the last.
func (k *Keeper) checkHidden(ctx context.Context, slots backend.StoreSet) error {
	replaced := map[segment.ID]bool{}
	for _, slot := range slots.List() {
		m := k.Stores.Pool().At(slot)
		if m.Versions == nil { // it has just been moved to a directory
			continue
		}
		err := backend.EachHistory(ctx, m.Versions, segment.Prefix, func(history []backend.Version) error {
			top := history[0]
			differs := func(v backend.Version) bool { return !v.Marker && (top.Marker || v.ETag == "" || v.ETag != top.ETag) }
			if piece, ours := k.Stores.Client.PieceOf(top.Name); ours && slices.ContainsFunc(history[1:], differs) {
				replaced[piece.Segment] = true
			}
			return k.Stores.AwaitTurn(ctx, len(history))
		})
		if err != nil {
			return fmt.Errorf("extending the locks: %w", m.Blame(err))
		}
	}
	err := k.Collector.Exclusively(ctx, func(ctx context.Context) error {
		return k.Local.Segments(func(e segment.Entry) error {
			if !replaced[e.ID] {
				return nil
			}
			return k.Stores.Client.SpotCheck(ctx, e.Info)
		})
	})
	if errors.Is(err, segment.ErrDamaged) {
		return fmt.Errorf("the protection is not extended, since pieces have been deleted or overwritten (%w); "+
			"run 'porfs repair', or 'porfs store rewind' before the locks on their old versions run out", err)
	}
	return err
}
