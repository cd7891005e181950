package fs

import (
	"context"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/replica"
	"github.com/porfs/porfs/fs/internal/rewind"
)

// A moment is a store's volume at one time.
type moment struct {
	rewind.Settings
	head journal.Head
}

// poolOf lets one store stand for all of the volume's.
func (m moment) poolOf(store backend.Store) *backend.Pool {
	return backend.NewPool(slices.Repeat([]*backend.Member{backend.NewMember("the store", store)}, len(m.Stores))...)
}

func (m moment) anchorIn(store backend.Store) *anchor.Anchor {
	return anchor.New(m.poolOf(store), m.Master, m.Config)
}

// checkData fails if a store that should hold all pieces lacks too many of those that the head needs.
func (m moment) checkData(ctx context.Context, store backend.Store) error {
	if m.Slot < 0 || !m.Suffice(m.Stores[m.Slot:m.Slot+1]) {
		return nil
	}
	client := segment.NewClient(m.poolOf(store), m.Layout, nil, segment.Options{})
	defer client.Close()
	client.Use(remote.SetupOf(m.Config, m.Master))
	checker, err := replica.NewHeadChecker(ctx, client, backend.StoresOf(m.Slot))
	if err != nil {
		return err
	}
	return checker.Check(ctx, m.head)
}

// openMoment authenticates the configuration and the newest head.
func (h Home) openMoment(ctx context.Context, loc location.Location, store backend.Store, secret func() (string, error)) (m moment, err error) {
	sealed, err := anchor.ReadConfig(ctx, store)
	if err != nil {
		return m, err
	}
	m.Master, _ = h.knownKey(sealed)
	if _, _, err := sealed.Open(m.Master); err != nil { // also if the key has been changed since
		if m.Master, err = askKey(loc, sealed, secret); err != nil {
			return m, err
		}
	}
	if m.Config, m.Slot, err = sealed.Open(m.Master); err != nil {
		return m, err
	}
	listing, err := m.anchorIn(store).ListHeads(ctx, anchor.Number{})
	if err != nil {
		return m, err
	}
	stored, err := listing.Newest(ctx, false)
	if err == nil {
		m.head, err = journal.Parse(stored, m.AllShapes())
	}
	return m, err
}

// since returns what has become of a moment's configuration, and the other stores in which a later one prevails.
func (h Home) since(ctx context.Context, job *rewind.Job, m moment) (later rewind.Later, rivals []string, err error) {
	states, err := h.Known()
	if err != nil {
		return later, nil, err
	}
	var seen []anchor.Config
	own := map[string]location.Location{} // this machine's ways to the stores
	if i := slices.IndexFunc(states, func(s *State) bool { return s.ID() == m.Volume }); i >= 0 {
		seen = append(seen, states[i].Config())
		for slot, loc := range states[i].dir.Slots() {
			own[seen[0].Stores[slot]] = loc
		}
	}
	if later, err = job.Later(ctx, m.Settings, seen...); err != nil || !later.Any() {
		return later, nil, err
	}
	return later, later.Rivals(func(slot int) (_ *anchor.Sealed, err error) {
		loc, ok := own[m.Stores[slot]]
		if !ok {
			if loc, err = location.Parse(m.Stores[slot], ""); err != nil {
				return nil, err
			}
		}
		sealed, err := h.dial.ReadConfig(ctx, loc)
		if _, isDir := loc.Dir(); isWrecked(err) && !isDir { // an empty folder is an absent disk
			return nil, nil
		}
		return sealed, err
	}), nil
}
