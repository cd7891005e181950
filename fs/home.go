package fs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/internal/userdir"
	"github.com/porfs/porfs/keystore"
)

// A Home is the folder in which a machine keeps the state of its volumes.
type Home struct {
	Dir string

	dial remote.Dialer // for tests
}

// DefaultHome returns the home that the porfs command uses unless it is told
// otherwise: $PORFS_HOME, or porfs in the user's folder for state.
func DefaultHome() (Home, error) {
	dir := os.Getenv("PORFS_HOME")
	var err error
	if dir == "" {
		dir, err = userdir.State()
	}
	if err == nil {
		dir, err = filepath.Abs(dir)
	}
	if err != nil {
		return Home{}, fmt.Errorf("finding a folder for local state: %w; set PORFS_HOME", err)
	}
	return Home{Dir: dir}, nil
}

// Known returns the volumes that this machine has opened. One whose record is
// damaged is left out, until Find is given its store.
func (h Home) Known() ([]*State, error) {
	dirs, err := statedir.Known(h.Dir)
	var states []*State
	for _, dir := range dirs {
		states = append(states, &State{h, dir})
	}
	return states, err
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
		loc = s.Stores()[slot]
	}
	sealed, err := h.dial.ReadConfig(ctx, loc)
	if err != nil {
		// Other nodes of a known cluster are still that store, whether it is down or has been emptied.
		states, _ := h.Known() // which remembered has just read
		if i := slices.IndexFunc(states, func(s *State) bool { return slices.ContainsFunc(s.Stores(), loc.SharesEndpoint) }); i >= 0 && s == nil {
			return states[i], nil
		}
		return nil, err
	}
	master, known := h.knownKey(sealed)
	if !known {
		if master, err = askKey(loc, sealed, secret); err != nil {
			return nil, err
		}
	}
	config, slot, err := sealed.Open(master)
	if err == nil && config.Current().Key < sealed.Key() {
		err = fmt.Errorf("%w, so it needs the new passphrase or recovery key", anchor.ErrKeyChanged)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", loc.Name(), err)
	}
	dir, err := statedir.Register(h.Dir, config, master, slot, loc)
	if err != nil {
		return nil, err
	}
	return &State{h, dir}, nil
}

// remembered looks for a store among those of the known volumes. An address
// without an endpoint stands for the same one with the endpoint last used.
func (h Home) remembered(loc location.Location) (found *State, slot int, err error) {
	states, err := h.Known()
	if err != nil {
		return nil, 0, err
	}
	for _, s := range states {
		if i := slices.Index(s.Stores(), loc); i >= 0 {
			return s, i, nil
		}
	}
	if strings.Contains(strings.TrimPrefix(loc.String(), loc.Name()), "endpoint=") {
		return nil, 0, nil
	}
	for _, s := range states {
		i := slices.IndexFunc(s.Stores(), func(known location.Location) bool {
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

func askKey(loc location.Location, sealed *anchor.Sealed, secret func() (string, error)) (keystore.MasterKey, error) {
	text, err := secret()
	if err != nil {
		return keystore.MasterKey{}, err
	}
	return unlock(loc, sealed, text)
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
		if keys, err := keystore.Open(filepath.Join(h.Dir, id, statedir.KeystoreDir)); err == nil {
			master, ok := keys.Master()
			if sealed.Key() == 0 {
				return master, ok
			}
			next, _ := keys.Next() // the zero key opens nothing
			for _, key := range []keystore.MasterKey{master, next} {
				if config, _, err := sealed.Open(key); err == nil && config.Current().Key == sealed.Key() {
					return key, true
				}
			}
		}
	}
	return keystore.MasterKey{}, false
}
