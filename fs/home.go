package fs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/keystore"
)

// A Home is the folder in which a machine keeps the state of its volumes.
type Home struct {
	Dir string

	dial func(location.Location) backend.Store // for tests
}

func (h Home) member(ctx context.Context, loc location.Location) (*backend.Member, error) {
	if h.dial != nil {
		return backend.NewMember(loc.Name(), h.dial(loc)), nil
	}
	return loc.Open(ctx)
}

func (h Home) pool(ctx context.Context, locs []location.Location) (*backend.Pool, error) {
	members := make([]*backend.Member, len(locs))
	for slot, loc := range locs {
		var err error
		if members[slot], err = h.member(ctx, loc); err != nil {
			return nil, err
		}
	}
	return backend.NewPool(members...), nil
}

// Known returns the volumes that this machine has opened. One whose record is
// damaged is left out, until Find is given its store.
func (h Home) Known() ([]*State, error) {
	entries, err := os.ReadDir(h.Dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("listing the known volumes: %w", err)
	}
	var states []*State
	for _, e := range entries {
		if s, err := h.load(e.Name()); err == nil && !s.record.Retired {
			states = append(states, s)
		}
	}
	return states, nil
}

// Find returns the state of the volume in a store. It asks the store only if
// this machine does not know it, and calls secret, for the passphrase or the
// recovery key, only if it lacks the volume's key. A volume that is known at
// another address is not moved; see State.Elsewhere.
func (h Home) Find(ctx context.Context, loc location.Location, secret func() (string, error)) (*State, error) {
	s, slot, err := h.remembered(loc)
	if err != nil {
		return nil, err
	}
	if s != nil {
		if _, err := s.Keystore(); !errors.Is(err, os.ErrNotExist) {
			return s, err
		}
		loc = s.stores[slot]
	}
	sealed, err := h.readConfig(ctx, loc)
	if err != nil {
		return nil, err
	}
	master, known := h.knownKey(sealed)
	if !known {
		text, err := secret()
		if err != nil {
			return nil, err
		}
		if master, err = unlock(loc, sealed, text); err != nil {
			return nil, err
		}
	}
	config, slot, err := sealed.Open(master)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", loc.Name(), err)
	}
	return h.settle(config, master, slot, loc)
}

// remembered looks for a store among those of the known volumes. An address
// without an endpoint stands for the same one with the endpoint last used.
func (h Home) remembered(loc location.Location) (found *State, slot int, err error) {
	states, err := h.Known()
	if err != nil {
		return nil, 0, err
	}
	for _, s := range states {
		if i := slices.Index(s.stores, loc); i >= 0 {
			return s, i, nil
		}
	}
	if strings.Contains(strings.TrimPrefix(loc.String(), loc.Name()), "endpoint=") {
		return nil, 0, nil
	}
	for _, s := range states {
		i := slices.IndexFunc(s.stores, func(known location.Location) bool {
			return known.Name() == loc.Name() && (loc.String() == loc.Name() || strings.Contains(known.String(), "endpoint="))
		})
		if i >= 0 && found != nil {
			return nil, 0, fmt.Errorf("%s is known at several endpoints; name one with --endpoint", loc.Name())
		} else if i >= 0 {
			found, slot = s, i
		}
	}
	return found, slot, nil
}

func (h Home) readConfig(ctx context.Context, loc location.Location) (*anchor.Sealed, error) {
	store, err := h.member(ctx, loc)
	if err != nil {
		return nil, err
	}
	sealed, err := anchor.ReadConfig(ctx, store)
	if errors.Is(err, anchor.ErrNoVolume) {
		return nil, fmt.Errorf("%s %w; make one with porfs init", loc.Name(), err)
	} else if err != nil {
		return nil, store.Blame(err)
	}
	return sealed, nil
}

func unlock(loc location.Location, sealed *anchor.Sealed, secret string) (keystore.MasterKey, error) {
	master, err := sealed.Unlock(secret)
	if errors.Is(err, keystore.ErrWrongPassphrase) {
		return master, fmt.Errorf("%s: %w; the recovery key opens the volume too", loc.Name(), err)
	} else if err != nil {
		return master, fmt.Errorf("%s: %w", loc.Name(), err)
	}
	return master, nil
}

// knownKey returns the master key of a volume that has moved to a new address.
func (h Home) knownKey(sealed *anchor.Sealed) (keystore.MasterKey, bool) {
	for _, id := range sealed.Volumes() {
		if keys, err := keystore.Open(filepath.Join(h.Dir, id, keystoreDir)); err == nil {
			return keys.Master()
		}
	}
	return keystore.MasterKey{}, false
}

// settle makes or completes the state of a volume that was found at loc.
func (h Home) settle(config anchor.Config, master keystore.MasterKey, slot int, loc location.Location) (*State, error) {
	s, err := h.load(config.Volume)
	recorded := err == nil && !s.record.Retired
	if errors.Is(err, anchor.ErrNewerFormat) {
		return nil, err
	} else if err != nil {
		s = h.newState(config.Volume)
	}
	if err := s.adopt(config); err != nil {
		return nil, err
	}
	keys, err := s.Keystore()
	if errors.Is(err, os.ErrNotExist) {
		_, err = keystore.Create(s.path(keystoreDir), master, config.Tags)
	} else if err == nil && recorded && !s.stores[slot].SamePlace(loc) {
		// Until a head has been seen at the address on record, it is only a guess.
		if seen, err := keys.NewestHead(); err != nil || seen != [2]uint64{} {
			s.visit = &visit{slot, s.stores[slot]}
		}
	}
	if s.visit == nil && !s.stores[slot].SamePlace(loc) {
		s.record.Unverified = true
	}
	if s.record.Retired = false; !s.stores[slot].SamePlace(loc) || s.stores[slot].Place() == loc.Place() {
		s.stores[slot] = loc
	}
	if err != nil && !errors.Is(err, os.ErrExist) { // another process was first
		return nil, err
	}
	return s, s.save()
}
