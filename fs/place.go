package fs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/fs/internal/flock"
	"github.com/porfs/porfs/fs/internal/meta"
)

// A visit is a known volume, found at another address than this machine has for
// it. That may be a copy, so nothing learnt there is kept with the volume's own
// state unless a writer moves the volume.
type visit struct {
	slot int
	home location.Location // the address on record
}

// Elsewhere reports whether Find was given another address for one of the
// volume's stores than this machine has on record, and returns both. Opening
// such a State for writing moves the volume there. Any other mode only looks.
func (s *State) Elsewhere() (named, recorded location.Location, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.visit == nil {
		return named, recorded, false
	}
	return s.stores[s.visit.slot], s.visit.home, true
}

func (s *State) visiting() bool {
	_, _, ok := s.Elsewhere()
	return ok
}

// viewsPath returns the folder for the databases and verdicts of readers. Each
// place that is visited has its own.
func (s *State) viewsPath() string {
	if named, _, ok := s.Elsewhere(); ok {
		return s.path(placesDir, fmt.Sprintf("%.8x", sha256.Sum256([]byte(named.Place()))))
	}
	return s.path(viewsDir)
}

// move makes the address that is being visited the one on record.
func (v *Volume) move() error {
	s := v.state
	if !s.unverified() {
		return nil
	}
	named, recorded, elsewhere := s.Elsewhere()
	if elsewhere {
		v.adoptVerdicts()
	}
	s.mu.Lock()
	s.visit, s.record.Unverified = nil, false
	s.mu.Unlock()
	if err := s.save(); err != nil || !elsewhere {
		return err
	}
	v.moved = true
	v.opts.Log.Warn().Msgf("on this machine the volume has moved from %s to %s, where it is unproven until it has been audited",
		recorded.Place(), named.Place())
	return nil
}

// adoptVerdicts goes on from what a look has found at the new address, so that
// damage seen there stays on record. If that fails, audits start afresh.
func (v *Volume) adoptVerdicts() {
	view := filepath.Join(v.state.viewsPath(), "0")
	if _, err := os.Stat(filepath.Join(view, auditDir)); err != nil {
		return
	}
	lock, err := flock.Take(v.ctx, view, 0)
	if err != nil {
		return
	}
	defer lock.Release()
	if own := v.state.path(auditDir); os.RemoveAll(own) == nil {
		_ = os.Rename(filepath.Join(view, auditDir), own)
	}
}

// moveIfVacated moves one store of several before the volume is opened, if it
// has left its old address. When all have moved, the volume opens only once
// enough of them have been named.
func (v *Volume) moveIfVacated(ctx context.Context) error {
	_, recorded, ok := v.state.Elsewhere()
	if !ok || v.client.Pool().Len() == 1 {
		return nil
	}
	if _, err := v.state.home.readConfig(ctx, recorded); errors.Is(err, anchor.ErrNoVolume) || errors.Is(err, backend.ErrNoStore) {
		return v.move()
	}
	return nil
}

// checkWhole fails if one of several stores was named by the address of a copy.
// The others would still be the original's, and a writer would change those.
func (v *Volume) checkWhole(ctx context.Context) error {
	s := v.state
	if !s.unverified() || v.client.Pool().Len() == 1 {
		return nil
	}
	visited, recorded, _ := s.Elsewhere()
	for slot, named := range s.Stores() {
		original, err := location.Parse(s.Config().Stores[slot], "")
		if err != nil || original.SamePlace(named) {
			continue // the address that all machines use
		}
		there := s.home.holds(ctx, original, s.id)
		if !there && named == visited {
			original, there = recorded, s.home.holds(ctx, recorded, s.id)
		}
		if there && !s.home.sameBucket(ctx, original, named) {
			return fmt.Errorf("%s is a copy of one of the volume's %d stores, which is still at %s, so the others would be the original's. "+
				"To move that store, name the original and run porfs store replace", named.Place(), v.client.Pool().Len(), original.Place())
		}
	}
	return nil
}

// unverified reports whether the state has an address that no writer has used yet.
func (s *State) unverified() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.visit != nil || s.record.Unverified
}

// holds reports whether a place is seen to hold a volume.
func (h Home) holds(ctx context.Context, loc location.Location, id string) bool {
	ctx, cancel := context.WithTimeout(ctx, courtesyTime) // this machine may have no way there
	defer cancel()
	sealed, err := h.readConfig(ctx, loc)
	return err == nil && slices.Contains(sealed.Volumes(), id)
}

// sameBucket reports whether two endpoints lead to one bucket. A copy's objects have times of their own.
func (h Home) sameBucket(ctx context.Context, a, b location.Location) bool {
	times := func(loc location.Location) (times []time.Time) {
		store, err := h.member(ctx, loc)
		if _, isDir := loc.Dir(); err != nil || isDir {
			return nil
		}
		_ = store.List(ctx, "config.", "", func(o backend.Object) error { // without an answer there are no times
			if times = append(times, o.ModTime); len(times) == anchor.Copies {
				return meta.Stop
			}
			return nil
		})
		return times
	}
	mine := times(a)
	return len(mine) > 0 && a.Name() == b.Name() && slices.EqualFunc(mine, times(b), time.Time.Equal)
}
