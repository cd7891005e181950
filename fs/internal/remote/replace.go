package remote

import (
	"context"
	"errors"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/keystore"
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
		if _, itsSlot, openErr := sealed.Open(s.Master()); openErr == nil && itsSlot == slot {
			return nil
		}
	} else if errors.Is(readErr, anchor.ErrNoVolume) && (loc == s.state.Slots()[slot] || loc.SharesEndpoint(s.state.Slots()[slot])) {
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
	return s.update(ctx, func() error {
		pool := s.Pool()
		old := pool.At(slot)
		pool.Replace(slot, store)
		spare := s.Client.Shape().Spare()
		err := s.Anchor.UpdateConfig(ctx, spare, func(c *anchor.Config) {
			c.Lock = c.Lock.Uncovered(func(address string) bool { return address == c.Stores[slot] || address == loc.String() })
			c.Stores[slot] = loc.String()
		})
		if err != nil {
			pool.Replace(slot, old)
			return err
		}
		s.put(slot, store, loc)
		return nil
	})
}

// SetWrappedKey changes the passphrase. It needs every store, since one that missed
// the change would still open with the old passphrase. The caller holds the lease.
func (s *Stores) SetWrappedKey(ctx context.Context, wrap func(keystore.MasterKey) ([]byte, error)) error {
	return s.update(ctx, func() error {
		wrapped, err := wrap(s.Master())
		if err != nil {
			return err
		}
		return s.Anchor.UpdateConfig(ctx, 0, func(c *anchor.Config) { c.WrappedKey = wrapped })
	})
}

// RecordAddress has the configuration of a volume with one store name the place where
// that is now. No machine has needed that so far, but further stores are to lead there.
func (s *Stores) RecordAddress(ctx context.Context) error {
	slot := s.Pool().Stores().Nth(0)
	place := s.state.Slots()[slot]
	if named, err := location.Parse(s.Config().Stores[slot], ""); s.Several() || s.Config().Next != nil || err == nil && named.SamePlace(place) {
		return nil
	}
	return s.update(ctx, func() error {
		return s.Anchor.UpdateConfig(ctx, 0, func(c *anchor.Config) { c.Stores[slot] = place.String() })
	})
}

// update is for a change that may get halfway without harm, and so need not be settled.
func (s *Stores) update(ctx context.Context, write func() error) error {
	if err := s.configMu.Lock(ctx); err != nil {
		return err
	}
	defer s.configMu.Unlock()
	if err := s.settle(ctx); err != nil {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	return s.use(ctx, s.Anchor.Config(), s.Master())
}
