package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
)

// SetPassphrase replaces the passphrase, in every store. The master key, and
// with it the recovery key, stays the same.
func (v *Volume) SetPassphrase(ctx context.Context, passphrase string) error {
	master, _ := v.stores.Keys.Master()
	wrapped, err := master.Wrap(passphrase)
	if err != nil {
		return err
	}
	return v.reconfigure(ctx, func(ctx context.Context) error {
		// A store that missed the change would still open with the old passphrase.
		return v.stores.Anchor.UpdateConfig(ctx, 0, func(c *anchor.Config) { c.WrappedKey = wrapped })
	})
}

// ReplaceStore puts an empty store in the place of one of the volume's. Its
// pieces are missing until they are repaired.
func (v *Volume) ReplaceStore(ctx context.Context, slot int, loc location.Location) error {
	stores := v.state.Stores()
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
		if err := v.stores.CheckReplacement(ctx, slot, loc); err != nil {
			return err
		}
		survey, err := v.standing.Survey(ctx)
		if err != nil {
			return err
		}
		// Repair rebuilds only what the current head needs. A store that does not
		// answer must be replaceable, since a branch cannot be dropped without it.
		if forked := v.Standing().Forked; forked != nil && survey.Missed[slot] == nil {
			return fmt.Errorf("the store may hold the only copy of a branch, so that must be dropped first: %w", forked)
		}
		if err := v.stores.Replace(ctx, slot, loc); err != nil {
			return err
		}
		return v.writer.Lease.Renew(ctx)
	})
}

// reconfigure changes the configuration under the lease, and remembers the result.
func (v *Volume) reconfigure(ctx context.Context, change func(context.Context) error) error {
	return v.callWriter(ctx, func(ctx context.Context) error {
		v.configMu.Lock()
		defer v.configMu.Unlock()
		if err := v.writer.Lease.Check(ctx); err != nil {
			return err
		}
		if err := change(ctx); err != nil {
			return err
		}
		if err := v.state.dir.Adopt(v.stores.Anchor.Config()); err != nil {
			return err
		}
		return v.state.dir.Save()
	})
}
