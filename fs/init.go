package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/keystore"
)

// maxStores is the most stores that a volume can have.
const maxStores = 64

// InitOptions are the choices that last as long as a volume.
type InitOptions struct {
	Layout     segment.Layout   // by default, as suits the number of stores
	Tags       keystore.TagMode // by default, random
	NoCompress bool
	// Passphrase is called once the stores are known to be fit. If it is nil or
	// returns "", only the recovery key opens the volume on another machine.
	Passphrase func() (string, error)
}

// Init makes a new volume in empty stores. If it fails, it leaves nothing in them.
func (h Home) Init(ctx context.Context, stores []location.Location, opts InitOptions) (*State, error) {
	config := anchor.Config{
		Volume: anchor.NewVolumeID(), Generation: 1, Compress: !opts.NoCompress,
		Layout: cmp.Or(opts.Layout, segment.DefaultLayout(len(stores))),
		Tags:   cmp.Or(opts.Tags, keystore.TagsRandom),
	}
	if len(stores) == 0 || len(stores) > maxStores {
		return nil, fmt.Errorf("a volume has from 1 to %d stores, not %d", maxStores, len(stores))
	}
	if err := config.Layout.Validate(len(stores)); err != nil {
		return nil, err
	}
	for slot, loc := range stores {
		if err := checkApart(loc, stores[:slot]); err != nil {
			return nil, err
		}
		config.Stores = append(config.Stores, loc.String())
	}
	for _, loc := range stores {
		if err := h.dial.CheckEmpty(ctx, loc); err != nil {
			return nil, err
		}
	}

	master := keystore.NewMasterKey()
	if opts.Passphrase != nil {
		passphrase, err := opts.Passphrase()
		if err == nil && passphrase != "" {
			config.WrappedKey, err = master.Wrap(passphrase)
		}
		if err != nil {
			return nil, err
		}
	}
	s := &State{h, statedir.New(h.Dir, config, stores)}
	if err := s.create(ctx, master); err != nil {
		return nil, errors.Join(err, os.RemoveAll(s.Dir()))
	}
	if err := h.retire(stores); err != nil {
		return nil, err
	}
	return s, s.dir.Save()
}

func (s *State) create(ctx context.Context, master keystore.MasterKey) error {
	keys, err := keystore.Create(s.dir.Path(statedir.KeystoreDir), master, s.Config().Tags)
	if err != nil {
		return err
	}
	for _, loc := range s.Stores() {
		if err := loc.Prepare(ctx); err != nil {
			return err
		}
	}
	pool, err := s.home.dial.Pool(ctx, s.Stores())
	if err != nil {
		return err
	}
	first := journal.Head{Number: anchor.Number{0, 1}, Time: time.Now().UTC(), Timeline: journal.NewTimeline()}
	if err := keys.SawHead(first.Number); err != nil {
		return err
	}
	return anchor.New(pool, master, s.Config()).Create(ctx, first.Marshal())
}

// checkApart refuses a store that is one of the others under the same name.
func checkApart(loc location.Location, others []location.Location) error {
	if slices.Contains(others, loc) {
		return fmt.Errorf("%s is named twice; each store of a volume needs its own place", loc.Name())
	}
	return nil
}

// retire stops the addresses of a new volume from leading to an earlier one.
func (h Home) retire(stores []location.Location) error {
	dirs, err := statedir.Known(h.Dir)
	for _, dir := range dirs {
		if err == nil && slices.ContainsFunc(dir.Stores(), func(loc location.Location) bool { return slices.Contains(stores, loc) }) {
			err = dir.Retire()
		}
	}
	return err
}
