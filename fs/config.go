package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/fs/internal/journal"
)

// SetPassphrase replaces the passphrase, in every store. The master key, and
// with it the recovery key, stays the same.
func (v *Volume) SetPassphrase(ctx context.Context, passphrase string) error {
	master, _ := v.keys.Master()
	wrapped, err := master.Wrap(passphrase)
	if err != nil {
		return err
	}
	return v.reconfigure(ctx, func(ctx context.Context) error {
		// A store that missed the change would still open with the old passphrase.
		return v.anchor.UpdateConfig(ctx, 0, func(c *anchor.Config) { c.WrappedKey = wrapped })
	})
}

// ReplaceStore puts an empty store in the place of one of the volume's. Its
// pieces are missing until they are repaired.
func (v *Volume) ReplaceStore(ctx context.Context, slot int, loc location.Location) error {
	pool, stores := v.client.Pool(), v.state.Stores()
	switch {
	case len(stores) == 1:
		return errors.New("the volume has one store, so there is nothing to rebuild another from; copy its objects and mount the copy")
	case slot < 0 || slot >= len(stores):
		return fmt.Errorf("the volume has stores 0 to %d, and none numbered %d", len(stores)-1, slot)
	}
	if err := checkApart(loc, slices.Delete(stores, slot, slot+1)); err != nil {
		return err
	}
	return v.reconfigure(ctx, func(ctx context.Context) error {
		if err := v.checkReplacement(ctx, slot, loc); err != nil {
			return err
		}
		// Repair rebuilds only what the current head needs. A store that does not
		// answer must be replaceable, since a branch cannot be dropped without it.
		if survey, _, err := v.survey(ctx, func() (journal.Head, error) { return v.current(), nil }); err != nil {
			return err
		} else if forked := v.Standing().Forked; forked != nil && survey.Missed[slot] == nil {
			return fmt.Errorf("the store may hold the only copy of a branch, so that must be dropped first: %w", forked)
		}
		store, err := v.state.home.member(ctx, loc)
		if err == nil {
			err = loc.Prepare(ctx)
		}
		if err != nil {
			return err
		}
		old := pool.At(slot)
		pool.Replace(slot, store)
		err = v.anchor.UpdateConfig(ctx, v.client.Layout().SpareStores(pool.Len()), func(c *anchor.Config) {
			c.Stores[slot] = loc.String()
		})
		if err != nil {
			pool.Replace(slot, old)
			return err
		}
		pool.Replace(slot, v.guard(store, loc))
		return v.writer.lease.Renew(ctx)
	})
}

// checkReplacement also accepts a store that an earlier attempt began to fill.
func (v *Volume) checkReplacement(ctx context.Context, slot int, loc location.Location) error {
	err := v.state.home.checkEmpty(ctx, loc)
	if !errors.Is(err, anchor.ErrVolumeThere) {
		return err
	}
	sealed, readErr := v.state.home.readConfig(ctx, loc)
	if readErr == nil {
		master, _ := v.keys.Master()
		if _, itsSlot, openErr := sealed.Open(master); openErr == nil && itsSlot == slot {
			return nil
		}
	} else if errors.Is(readErr, anchor.ErrNoVolume) && loc == v.state.Stores()[slot] {
		return nil // wiped, and written to since
	}
	return err
}

// reconfigure changes the configuration under the lease, and remembers the result.
func (v *Volume) reconfigure(ctx context.Context, change func(context.Context) error) error {
	w := v.writer
	if w == nil {
		return ErrReadOnly
	}
	w.configMu.Lock()
	defer w.configMu.Unlock()
	if err := v.Refresh(ctx); err != nil {
		return err
	}
	if err := change(ctx); err != nil {
		return err
	}
	if err := v.state.adopt(v.anchor.Config()); err != nil {
		return err
	}
	return v.state.save()
}
