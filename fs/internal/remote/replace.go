package remote

import (
	"context"
	"errors"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
)

// CheckReplacement fails unless a place is empty, or is one that an earlier
// attempt to replace the same store began to fill.
func (s *Stores) CheckReplacement(ctx context.Context, slot int, loc location.Location) error {
	err := s.dialer.CheckEmpty(ctx, loc)
	if !errors.Is(err, anchor.ErrVolumeThere) {
		return err
	}
	sealed, readErr := s.dialer.ReadConfig(ctx, loc)
	if readErr == nil {
		if _, itsSlot, openErr := sealed.Open(s.master); openErr == nil && itsSlot == slot {
			return nil
		}
	} else if errors.Is(readErr, anchor.ErrNoVolume) && loc == s.state.Stores()[slot] {
		return nil // wiped, and written to since
	}
	return err
}

// Replace puts a place in a slot, and writes the new configuration. The caller holds the lease.
func (s *Stores) Replace(ctx context.Context, slot int, loc location.Location) error {
	store, err := s.dialer.Member(ctx, loc)
	if err == nil {
		err = loc.Prepare(ctx)
	}
	if err != nil {
		return err
	}
	pool := s.Pool()
	old := pool.At(slot)
	pool.Replace(slot, store)
	if err := s.Anchor.UpdateConfig(ctx, s.Spare(), func(c *anchor.Config) { c.Stores[slot] = loc.String() }); err != nil {
		pool.Replace(slot, old)
		return err
	}
	pool.Replace(slot, s.guard(store, loc))
	return nil
}
