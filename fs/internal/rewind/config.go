package rewind

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/keystore"
)

// A machine goes by the configuration with the highest generation that it has seen, and repairs a store
// that shows a lower one. That would undo a rewind, and bring back a passphrase that a thief has set. So if the
// configuration has changed since, the earlier one is written once more, under a generation above all others.

// maxLaterConfigs bounds the versions that are read, of which a thief can add any number.
const maxLaterConfigs = 1000

// Settings are the configuration that a store held at the time to go back to.
type Settings struct {
	anchor.Config
	Master keystore.MasterKey
	Slot   int
}

// Later is what is known of the configurations that came after some Settings.
type Later struct {
	then     Settings
	latest   anchor.Config // of those that could be read
	otherKey bool
}

// Later reads the versions of the configuration from after AsOf. seen are those that this machine has on record.
func (j *Job) Later(ctx context.Context, then Settings, seen ...anchor.Config) (Later, error) {
	l, read := Later{then: then, latest: then.Config}, map[string]bool{}
	for _, c := range seen {
		l.add(c)
	}
	err := backend.EachHistory(ctx, j.Store.Versions, anchor.ConfigPrefix, func(history []backend.Version) error {
		for _, v := range history[:min(len(history), maxLaterConfigs)] {
			if v.Marker || !v.ModTime.After(j.AsOf) || !anchor.Lockable(v.Name) || v.ETag != "" && read[v.ETag] {
				continue
			}
			read[v.ETag] = true
			if err := l.read(ctx, j.Store.Versions, v); err != nil {
				return err
			}
		}
		return nil
	})
	return l, err
}

func (l *Later) read(ctx context.Context, store backend.Versioned, v backend.Version) error {
	label, err := anchor.ReadLabel(ctx, store, v)
	if err != nil || label.Volume != l.then.Volume {
		return err
	} else if label.Key != l.then.Current().Key {
		l.otherKey = true
		return nil
	}
	c, err := anchor.ReadConfigVersion(ctx, store, v, l.then.Master)
	if err == nil {
		l.add(c)
	} else if errors.Is(err, anchor.ErrUnreadable) {
		return nil
	}
	return err
}

func (l *Later) add(c anchor.Config) {
	if c.Generation > l.latest.Generation {
		l.latest = c
	}
}

// Any reports whether there was a later configuration.
func (l Later) Any() bool { return l.otherKey || l.latest.Generation > l.then.Generation }

// Reshaped reports whether one had another key, parity or format. A machine that has seen it cannot go back.
func (l Later) Reshaped() bool {
	return l.otherKey || len(l.latest.AllShapes()) != len(l.then.AllShapes()) || l.latest.Format != l.then.Format
}

// Rivals returns the addresses of the volume's other stores that hold a later configuration, or may.
// That one must then prevail, since those stores have not been rewound. read returns what a store holds, or nil for nothing.
func (l Later) Rivals(read func(slot int) (*anchor.Sealed, error)) (rivals []string) {
	for _, slot := range l.then.Slots().List() {
		if slot == l.then.Slot {
			continue
		}
		if sealed, err := read(slot); err != nil || sealed != nil && l.isLater(sealed) {
			rivals = append(rivals, l.then.Stores[slot])
		}
	}
	if l.then.Slot < 0 || !slices.Contains(l.latest.Stores, l.then.Stores[l.then.Slot]) {
		// The volume has left this store, and lives on elsewhere. Those places are not asked, as a thief may have named them.
		return append(rivals, l.Added()...)
	}
	return rivals
}

// Added returns the addresses of the stores that have joined the volume since.
func (l Later) Added() []string {
	return slices.DeleteFunc(slices.Clone(l.latest.Stores), func(address string) bool {
		return address == "" || slices.Contains(l.then.Stores, address)
	})
}

func (l Later) isLater(sealed *anchor.Sealed) bool {
	c, _, err := sealed.Open(l.then.Master)
	if err != nil {
		return slices.Contains(sealed.Volumes(), l.then.Volume) && sealed.Key() > l.then.Current().Key
	}
	later := c.Generation > l.then.Generation
	// The rewind of that store may have outranked it already.
	c.Generation, c.Stores = l.then.Generation, c.Stores[:min(len(c.Stores), len(l.then.Stores))]
	return later && !reflect.DeepEqual(c, l.then.Config)
}

// Outrank writes the earlier configuration under a new generation. That is at least the
// time in milliseconds, since a generation under another key cannot be read.
func (j *Job) Outrank(ctx context.Context, l Later) error {
	c := l.then.Clone()
	for c.Format > 1 && len(c.Stores) < len(l.latest.Stores) {
		c.Stores = append(c.Stores, "") // as if a store that was added had been removed
	}
	c.Generation = max(l.latest.Generation+1, uint64(time.Now().UnixMilli()))
	return j.write(ctx, func(ctx context.Context) error {
		return anchor.PutConfig(ctx, j.Store, c, l.then.Master, l.then.Slot)
	})
}
