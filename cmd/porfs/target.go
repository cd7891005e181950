package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/fs"
)

// A target is the volume that a VOLUME argument names.
type target struct {
	home  fs.Home
	state *fs.State
	mount *control.Record // if it was named by a mount point
}

// find resolves a VOLUME argument, which may be empty. A store that this
// machine has never seen becomes known.
func (g *globals) find(ctx context.Context, arg string) (t target, err error) {
	if t.home, err = g.home(); err != nil {
		return t, err
	}
	if arg == "" {
		t.state, err = onlyVolume(t.home)
		return t, err
	}
	loc, err := g.parseStore(arg)
	if err != nil {
		return t, err
	}
	dir, isDir := loc.Dir()
	if isDir {
		dir = canonical(dir)
		// Any path within a mount stands for it, unless a known store is there.
		if point, ok := enclosingMount(dir); ok && (point == dir || !isKnownStore(t.home, loc.String())) {
			return t.at(ctx, point)
		}
	}
	t.state, err = t.home.Find(ctx, loc, func() (string, error) { return g.askSecret(ctx) })
	if _, wasMounted := registry(t.home).At(dir); isDir && wasMounted && errors.Is(err, anchor.ErrNoVolume) {
		return t.at(ctx, dir)
	}
	return t, err
}

// at completes a target from the latest mount on a folder.
func (t target) at(ctx context.Context, dir string) (_ target, err error) {
	record, ok := registry(t.home).At(dir)
	if !ok {
		return t, t.foreignMount(dir)
	}
	t.mount = &record
	if t.state, err = knownVolume(t.home, record.Volume); err != nil || record.Store == "" {
		return t, err
	}
	loc, err := location.Parse(record.Store, "")
	if err != nil {
		return t, err
	}
	t.state, err = knownVolumeAt(ctx, t.home, record.Volume, loc)
	return t, err
}

// knownVolumeAt returns a volume whose key this machine has, as it is found in one store.
func knownVolumeAt(ctx context.Context, home fs.Home, id string, loc location.Location) (*fs.State, error) {
	gone := fmt.Errorf("%s no longer holds volume %s", loc.Name(), id)
	state, err := home.Find(ctx, loc, func() (string, error) { return "", gone })
	if err == nil && state.ID() != id {
		return nil, gone
	}
	return state, err
}

// elsewhere reports whether the volume was named by another address than this machine has for it.
func (t target) elsewhere() bool {
	_, _, ok := t.state.Elsewhere()
	return ok
}

// checkMovable refuses to write at a new address while the volume is mounted from the old one.
func (t target) checkMovable() error {
	named, recorded, elsewhere := t.state.Elsewhere()
	if owner, ok := t.owner(); ok && elsewhere && owner.Dir != "" {
		return fmt.Errorf("the volume is mounted on %s from %s, and %s is another place; to move the volume there, unmount it first",
			owner.Dir, recorded.Place(), named.Place())
	}
	return nil
}

func (t target) foreignMount(dir string) error {
	return fmt.Errorf("%s was mounted by another user, or with a PORFS_HOME other than %s", dir, t.home.Dir)
}

func knownVolume(home fs.Home, id string) (*fs.State, error) {
	states, err := home.Known()
	if i := slices.IndexFunc(states, func(s *fs.State) bool { return s.ID() == id }); i >= 0 {
		return states[i], nil
	}
	return nil, errors.Join(fmt.Errorf("%s no longer holds the state of volume %s; name its store", home.Dir, id), err)
}

func isKnownStore(home fs.Home, address string) bool {
	states, _ := home.Known() // the search for the volume will tell
	for _, s := range states {
		for _, loc := range s.Stores() {
			if loc.String() == address {
				return true
			}
		}
	}
	return false
}

func onlyVolume(home fs.Home) (*fs.State, error) {
	states, err := home.Known()
	switch {
	case err != nil:
		return nil, err
	case len(states) == 0:
		return nil, usagef("no volume is known in %s; name a store", home.Dir)
	case len(states) > 1:
		var names []string
		for _, s := range states {
			names = append(names, s.Stores()[0].Name())
		}
		return nil, usagef("several volumes are known; name one of %s", strings.Join(names, ", "))
	}
	return states[0], nil
}

// owner returns the live process that has the volume's main state open.
func (t target) owner() (control.Record, bool) {
	for _, r := range registry(t.home).Records() {
		if r.Volume == t.state.ID() && !r.Follower && r.Alive() {
			return r, true
		}
	}
	return control.Record{}, false
}
