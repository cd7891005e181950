package session

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
	"github.com/porfs/porfs/fs"
)

// OnlyVolume fails with one of these errors if the user has to name a volume.
var (
	ErrNoneKnown    = errors.New("no volume is known")
	ErrSeveralKnown = errors.New("several volumes are known")
)

// A Target is a volume that has been found, and is not necessarily open.
type Target struct {
	Home  fs.Home
	State *fs.State
	Mount *control.Record // set if the volume was named by a mount point
}

// Registry returns the records of the processes that have opened a volume in a home.
func Registry(home fs.Home) control.Registry { return control.Registry(filepath.Join(home.Dir, "run")) }

// Find returns the volume in a store, or the one whose mount holds a path. If
// this machine has never seen the volume, it calls secret and records the volume.
func Find(ctx context.Context, home fs.Home, loc location.Location, secret func() (string, error)) (Target, error) {
	dir, isDir := loc.Dir()
	if isDir {
		dir = mounts.Canonical(dir)
		// Any path within a mount stands for it, unless a known store is there.
		if point, ok := mounts.Enclosing(dir); ok && (point == dir || !isKnownStore(home, loc.String())) {
			return FindMounted(ctx, home, point)
		}
	}
	state, err := home.Find(ctx, loc, secret)
	if _, wasMounted := Registry(home).At(dir); isDir && wasMounted && errors.Is(err, anchor.ErrNoVolume) {
		return FindMounted(ctx, home, dir)
	}
	return Target{Home: home, State: state}, err
}

// FindMounted returns the volume of the latest mount on a folder, which may have ended.
func FindMounted(ctx context.Context, home fs.Home, dir string) (Target, error) {
	record, ok := Registry(home).At(dir)
	if !ok {
		return Target{}, ForeignMountError(home, dir)
	}
	state, err := knownVolume(home, record.Volume)
	if err != nil || record.Store == "" {
		return Target{home, state, &record}, err
	}
	loc, err := location.Parse(record.Store, "")
	if err != nil {
		return Target{}, err
	}
	t, err := FindKnown(ctx, home, record.Volume, loc)
	t.Mount = &record
	return t, err
}

// FindKnown returns a volume whose key this machine has, as it is found in one store.
func FindKnown(ctx context.Context, home fs.Home, id string, loc location.Location) (Target, error) {
	gone := fmt.Errorf("%s no longer holds volume %s", loc.Name(), id)
	state, err := home.Find(ctx, loc, func() (string, error) { return "", gone })
	if err == nil && state.ID() != id {
		return Target{}, gone
	}
	return Target{Home: home, State: state}, err
}

// OnlyVolume returns the one volume that a home knows.
func OnlyVolume(home fs.Home) (Target, error) {
	states, err := home.Known()
	switch {
	case err != nil:
		return Target{}, err
	case len(states) == 0:
		return Target{}, fmt.Errorf("%w in %s; name a store", ErrNoneKnown, home.Dir)
	case len(states) > 1:
		var names []string
		for _, s := range states {
			names = append(names, s.Stores()[0].Name())
		}
		return Target{}, fmt.Errorf("%w; name one of %s", ErrSeveralKnown, strings.Join(names, ", "))
	}
	return Target{Home: home, State: states[0]}, nil
}

// ForeignMountError describes a mount of which a home has no record.
func ForeignMountError(home fs.Home, dir string) error {
	return fmt.Errorf("%s was mounted by another user, or with a PORFS_HOME other than %s", dir, home.Dir)
}

func knownVolume(home fs.Home, id string) (*fs.State, error) {
	states, err := home.Known()
	if i := slices.IndexFunc(states, func(s *fs.State) bool { return s.ID() == id }); i >= 0 {
		return states[i], nil
	}
	return nil, errors.Join(fmt.Errorf("%s no longer holds the state of volume %s; name its store", home.Dir, id), err)
}

func isKnownStore(home fs.Home, address string) bool {
	states, _ := home.Known() // the search for the volume reports any error
	for _, s := range states {
		for _, loc := range s.Stores() {
			if loc.String() == address {
				return true
			}
		}
	}
	return false
}

// Elsewhere reports whether the volume was named by another address than this machine has for it.
func (t Target) Elsewhere() bool {
	_, _, ok := t.State.Elsewhere()
	return ok
}

// RecoveryKey returns the key that opens the volume in place of a passphrase.
func (t Target) RecoveryKey() (string, error) {
	keys, err := t.State.Keystore()
	if err != nil {
		return "", err
	}
	master, ok := keys.Master()
	if !ok {
		return "", errors.New("an audit-only key has no recovery key")
	}
	return master.RecoveryKey(), nil
}
