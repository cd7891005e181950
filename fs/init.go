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
		if err := h.checkEmpty(ctx, loc); err != nil {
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
	s := h.newState(config.Volume)
	s.record.Config, s.stores = config, slices.Clone(stores)
	if err := s.create(ctx, master); err != nil {
		return nil, errors.Join(err, os.RemoveAll(s.Dir()))
	}
	if err := h.retire(stores); err != nil {
		return nil, err
	}
	return s, s.save()
}

func (s *State) create(ctx context.Context, master keystore.MasterKey) error {
	keys, err := keystore.Create(s.path(keystoreDir), master, s.record.Config.Tags)
	if err != nil {
		return err
	}
	for _, loc := range s.stores {
		if err := loc.Prepare(ctx); err != nil {
			return err
		}
	}
	pool, err := s.Pool(ctx)
	if err != nil {
		return err
	}
	first := journal.Head{Number: anchor.Number{0, 1}, Time: time.Now().UTC(), Line: journal.NewLine()}
	if err := keys.SawHead(first.Number); err != nil {
		return err
	}
	return anchor.New(pool, master, s.record.Config).Create(ctx, first.Marshal())
}

// checkApart refuses a store that is one of the others under the same name.
func checkApart(loc location.Location, others []location.Location) error {
	if slices.Contains(others, loc) {
		return fmt.Errorf("%s is named twice; each store of a volume needs its own place", loc.Name())
	}
	return nil
}

// checkEmpty accepts a directory that is yet to be made.
func (h Home) checkEmpty(ctx context.Context, loc location.Location) error {
	if dir, ok := loc.Dir(); ok && h.dial == nil {
		if _, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
			return nil
		}
	}
	store, err := h.member(ctx, loc)
	if err != nil {
		return err
	}
	if err = anchor.CheckEmpty(ctx, store); errors.Is(err, anchor.ErrVolumeThere) {
		return fmt.Errorf("%s %w; mount it, or choose another place", loc.Name(), err)
	}
	return store.Blame(err)
}

// retire stops the addresses of a new volume from leading to an earlier one.
// Its keys stay, and Find takes it up again if it turns up elsewhere.
func (h Home) retire(stores []location.Location) error {
	states, err := h.Known()
	for _, s := range states {
		if err == nil && slices.ContainsFunc(s.stores, func(loc location.Location) bool { return slices.Contains(stores, loc) }) {
			s.record.Retired = true
			err = s.save()
		}
	}
	return err
}
