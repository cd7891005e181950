package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/reshape"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/keystore"
)

// InitOptions say how a new volume is stored. Volume.Change changes all but Tags later.
type InitOptions struct {
	Layout     segment.Layout   // by default, as suits the number of stores
	Placement  Placement        // likewise
	Tags       keystore.TagMode // by default, random
	NoCompress bool
	Dedup      bool // store the same data once
	// Passphrase is called once the stores are known to be fit. If it is nil or
	// returns "", only the recovery key opens the volume on another machine.
	Passphrase func() (string, error)

	format1 bool // for tests
}

// Shape returns the shape of a new volume with that many stores, or why the options do not suit them.
func (o InitOptions) Shape(stores int) (segment.Shape, error) {
	if stores < 1 || stores > backend.MaxStores {
		return segment.Shape{}, fmt.Errorf("a volume has from 1 to %d stores, not %d", backend.MaxStores, stores)
	}
	return reshape.Choose(backend.FirstStores(stores), o.Layout, string(o.Placement))
}

// Init makes a new volume in empty stores. If it fails, it leaves nothing in them.
func (h Home) Init(ctx context.Context, stores []location.Location, opts InitOptions) (*State, error) {
	config := anchor.Config{
		Volume: anchor.NewVolumeID(), Generation: 1, Compress: !opts.NoCompress,
		Tags: cmp.Or(opts.Tags, keystore.TagsRandom),
	}
	shape, err := opts.Shape(len(stores))
	if err != nil {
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
	if config.Layout = shape.Layout; !opts.format1 {
		config.Format, config.Shapes, config.KeyID = anchor.NewestFormat, segment.Shapes{shape}, master.ID()
		config.Dedup = opts.Dedup
	}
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
	first := journal.Head{Number: anchor.Number{0, 1}, Time: time.Now().UTC(), Timeline: journal.NewTimeline(), Config: s.Config().HeadGeneration()}
	if err := keys.SawHead(first.Number); err != nil {
		return err
	}
	return anchor.New(pool, master, s.Config()).Create(ctx, first.Marshal())
}

// checkApart refuses a store that is one of the others under the same name.
func checkApart(loc location.Location, others []location.Location) error {
	if isAmong(loc, others) {
		return fmt.Errorf("%s is named twice; each store of a volume needs its own place", loc.Name())
	}
	return nil
}

func isAmong(loc location.Location, others []location.Location) bool {
	return slices.Contains(others, loc) || slices.ContainsFunc(others, loc.SharesEndpoint)
}

// retire stops the addresses of a new volume from leading to an earlier one.
func (h Home) retire(stores []location.Location) error {
	dirs, err := statedir.Known(h.Dir)
	for _, dir := range dirs {
		if err == nil && slices.ContainsFunc(dir.Stores(), func(loc location.Location) bool { return isAmong(loc, stores) }) {
			err = dir.Retire()
		}
	}
	return err
}
