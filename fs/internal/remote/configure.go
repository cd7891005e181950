package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// A transition is a configuration that some stores may hold, and that is not yet in use.
type transition struct {
	config anchor.Config
	master keystore.MasterKey
}

// Config returns the configuration in use.
func (s *Stores) Config() anchor.Config { return s.Anchor.InUse() }

// Format returns the format of all that is written.
func (s *Stores) Format() int { return s.state.Config().FormatNumber() }

// Master returns the current master key.
func (s *Stores) Master() keystore.MasterKey {
	return s.Client.Setup().Keys[s.Client.Shape().Key]
}

// Reconfigure has change edit the configuration, writes the result to the stores,
// and puts it to use. change returns the master key if that is another. The caller
// holds the lease, and keeps commits waiting unless shapes and stores stay as they are.
func (s *Stores) Reconfigure(ctx context.Context, change func(*anchor.Config) (*keystore.MasterKey, error)) error {
	if err := s.configMu.Lock(ctx); err != nil {
		return err
	}
	defer s.configMu.Unlock()
	if err := s.settle(ctx); err != nil {
		return err
	}
	t := transition{s.Anchor.Config(), s.Master()}
	generation := t.config.Generation + 1
	if master, err := change(&t.config); err != nil {
		return err
	} else if master != nil {
		t.master = *master
	}
	t.config.Generation = generation
	// What is copied to a store that joins has no lock, whatever that store held when it was last a member.
	before := s.Config().Stores
	t.config.Lock = t.config.Lock.Uncovered(func(address string) bool {
		return !slices.Contains(before, address) || !slices.Contains(t.config.Stores, address)
	})
	if err := t.config.CheckReadable(); err != nil {
		return err
	}
	return s.write(ctx, &t)
}

// Settle finishes a call of Reconfigure that has failed. Until then nothing may be
// uploaded, since a new machine might look for it in other stores.
func (s *Stores) Settle(ctx context.Context) error {
	if s.unsettled.Load() == nil {
		return nil
	}
	if err := s.configMu.Lock(ctx); err != nil {
		return err
	}
	defer s.configMu.Unlock()
	return s.settle(ctx)
}

// settle needs s.configMu held.
func (s *Stores) settle(ctx context.Context) error {
	if t := s.unsettled.Load(); t != nil {
		return s.write(ctx, t)
	}
	return nil
}

// write needs s.configMu held. The stores of the old configuration decide which one
// holds, so they come first. A store that joins gets it with its first head.
func (s *Stores) write(ctx context.Context, t *transition) error {
	// An attempt can come long after the change began, and must not overwrite what a successor has written.
	if err := s.CheckLease(ctx); err != nil {
		return fmt.Errorf("before writing the configuration: %w", err)
	}
	s.unsettled.Store(t)
	old := s.Config()
	stays := func(slot int) bool { return t.config.Stores[slot] == old.Stores[slot] }
	// Should a store that leaves be one that stays, under another address, the latter's word comes last.
	var left [backend.MaxStores]error
	for _, slot := range old.Slots().List() {
		if !stays(slot) {
			left[slot] = anchor.PutConfig(ctx, s.Pool().At(slot), t.config, t.master, anchor.LeftSlot)
		}
	}
	_, err := s.Pool().Enough(ctx, old.Quorum(), func(ctx context.Context, slot int, m *backend.Member) error {
		if !stays(slot) {
			return left[slot]
		}
		return anchor.PutConfig(ctx, m, t.config, t.master, slot)
	})
	if err == nil {
		err = s.use(ctx, t.config, t.master)
	}
	if err != nil {
		return fmt.Errorf("writing the configuration: %w", err)
	}
	s.unsettled.Store(nil)
	return nil
}

// use records a configuration on this machine, and brings all parts in line with it. s.configMu is held.
func (s *Stores) use(ctx context.Context, config anchor.Config, master keystore.MasterKey) error {
	if master != s.Master() {
		if err := s.Keys.SetNext(master); err != nil {
			return err
		}
	}
	if err := s.state.Adopt(config); err != nil {
		return err
	}
	// Stores join before anything refers to them, and leave once nothing does.
	places := s.state.Slots()
	for slot, loc := range places {
		if config.Slots().Has(slot) && loc != s.places[slot] {
			store, err := s.dialer.Member(ctx, loc)
			if err != nil {
				return err
			}
			s.put(slot, store, loc)
		}
	}
	s.Anchor.Use(config, master)
	s.Client.Use(SetupOf(config, master))
	for _, slot := range (s.Pool().Stores() &^ config.Slots()).List() {
		s.Pool().Replace(slot, nil)
		s.places[slot] = location.Location{}
	}
	if err := s.state.Save(); err != nil || config.KeyID == "" || s.state.Visiting() {
		return err
	}
	return s.Keys.TakeUp(config.KeyID)
}

// SetupOf returns what a client must know of a configuration.
func SetupOf(config anchor.Config, master keystore.MasterKey) segment.Setup {
	return segment.Setup{Shapes: config.AllShapes(), Current: config.Shape, Keys: config.Keys(master)}
}

// put gives a slot to a store. s.configMu is held, unless the stores are being opened.
func (s *Stores) put(slot int, m *backend.Member, loc location.Location) {
	s.Pool().Replace(slot, s.guard(s.locking(slot, m), loc))
	s.places[slot] = loc
	s.reserve.everywhere.Store(false)
}

// Follow reads the stores' configuration, and puts a later one to use. That may
// name other stores, or make up for some that do not answer, so it then reads again.
func (s *Stores) Follow(ctx context.Context) error {
	if err := s.configMu.Lock(ctx); err != nil {
		return err
	}
	defer s.configMu.Unlock()
	if err := s.settle(ctx); err != nil {
		return err
	}
	for {
		err := s.Anchor.Connect(ctx)
		config, master := s.Anchor.Config(), s.Master()
		if changed, ok := errors.AsType[*anchor.KeyChangedError](err); ok {
			if config, master, ok = s.findKey(changed.Sealed); !ok {
				return fmt.Errorf("%w, and this machine needs the new passphrase or recovery key; "+
					"give it to a command that names this store, in PORFS_PASSPHRASE or with --passphrase-file", err)
			}
		}
		if config.Generation <= s.Config().Generation {
			return err
		}
		if err := s.use(ctx, config, master); err != nil {
			return err
		}
	}
}

// findKey opens a configuration that has a later key than the one in use. This
// machine may have drawn that key, or another of its processes been given it.
func (s *Stores) findKey(sealed *anchor.Sealed) (config anchor.Config, master keystore.MasterKey, ok bool) {
	opens := func(key keystore.MasterKey) bool {
		var err error
		config, _, err = sealed.Open(key)
		master = key
		return err == nil && config.Current().Key == sealed.Key() && config.Volume == s.state.ID() && config.Generation > s.Config().Generation
	}
	if next, ok := s.Keys.Next(); ok && opens(next) {
		return config, master, true
	}
	if keys, err := s.state.Keystore(); err == nil {
		if own, _ := keys.Master(); opens(own) {
			return config, master, true
		}
	}
	if s.Secret == nil {
		return config, master, false
	}
	secret, err := s.Secret()
	if err != nil {
		return config, master, false
	}
	key, err := sealed.Unlock(secret)
	ok = err == nil && opens(key)
	return config, master, ok
}
