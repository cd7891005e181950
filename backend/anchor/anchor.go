// Package anchor keeps the small objects from which the rest of a volume is
// found: its configuration, its heads and its writer's lease. It does not know
// what a head says.
package anchor

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/internal/parallel"
	"github.com/porfs/porfs/keystore"
)

// NewestFormat is the version of all that a new volume keeps in its stores.
const NewestFormat = 2

// Format is the oldest version that this code reads and writes.
const Format = 1

// Copies is how often each store holds the configuration and each head.
const Copies = 3

// maxListed bounds a listing of small objects that a store could make endless.
const maxListed = 5_000_000

var (
	// ErrNewerFormat means that a later version of porfs wrote the volume.
	ErrNewerFormat = errors.New("written by a newer version of porfs; upgrade porfs to open it")
	// ErrKeyChanged means that the volume has a later master key than the one at hand.
	ErrKeyChanged = errors.New("the volume's key has been changed")
	// ErrUnreadable means that an object is there, and is not authentic.
	ErrUnreadable = errors.New("damaged, or not from this volume")
)

var errEnough = errors.New("enough has been listed")

// An Anchor is the small objects of one volume, across all its stores.
type Anchor struct {
	pool *backend.Pool

	mu     sync.Mutex     // guards the fields below
	config Config         // the newest seen
	inUse  Config         // the one that the pool follows
	ring   keyring        // of that one
	held   map[int]uint64 // by slot, the generation that the store was last seen to hold

	olderLocks backend.StoreSet // see OlderLocks
}

// New returns the anchor of the volume that config describes. It makes no request.
func New(pool *backend.Pool, master keystore.MasterKey, config Config) *Anchor {
	a := &Anchor{pool: pool, config: config, held: map[int]uint64{}}
	a.Use(config, master)
	return a
}

// Use has the anchor write in a configuration's format, under its key, and to its stores.
// The caller brings the pool in line with it.
func (a *Anchor) Use(config Config, master keystore.MasterKey) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for slot := range a.held {
		if slot >= len(config.Stores) || slot >= len(a.inUse.Stores) || config.Stores[slot] != a.inUse.Stores[slot] {
			delete(a.held, slot)
		}
	}
	if config.Lock != nil {
		a.olderLocks &= config.SlotsAt(config.Lock.Covered)
	}
	a.inUse, a.ring = config, keyring{config.FormatNumber(), config.Current().Key, config.Keys(master)}
	if config.Generation >= a.config.Generation {
		a.config = config
	}
}

// InUse returns the configuration that New or Use was last given.
func (a *Anchor) InUse() Config {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.inUse.Clone()
}

func (a *Anchor) keys() keyring {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.ring
}

// Quorum returns which stores the volume can do without.
func (a *Anchor) Quorum() backend.Quorum {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.inUse.Format < 2 { // then the pool alone may say how many stores there are
		return backend.Quorum{{Stores: a.pool.Stores(), Spare: a.inUse.Layout.SpareStores(a.pool.Len())}}
	}
	return a.inUse.Quorum()
}

// most calls fn for all stores, and does without those that the volume can spare.
func (a *Anchor) most(ctx context.Context, fn func(ctx context.Context, slot int, m *backend.Member) error) (skipped int, err error) {
	return a.pool.Enough(ctx, a.Quorum(), fn)
}

// readSmall returns at most limit bytes of an object. One that is longer is
// cut short, and so fails its authentication.
func readSmall(ctx context.Context, store backend.Store, name string, limit int) ([]byte, error) {
	buf := readBuffers.Get().(*[maxEnvelopeSize]byte)
	defer readBuffers.Put(buf)
	n, err := store.Read(ctx, name, 0, buf[:min(limit, len(buf))])
	return slices.Clip(bytes.Clone(buf[:n])), err
}

// readBuffers spare a survey of many heads half a MiB of garbage for each.
var readBuffers = sync.Pool{New: func() any { return new([maxEnvelopeSize]byte) }}

// listSmall calls fn with each object under prefix, up to a bound.
func listSmall(ctx context.Context, store backend.Store, prefix, after string, fn func(backend.Object)) error {
	listed := 0
	return store.List(ctx, prefix, after, func(o backend.Object) error {
		listed++
		if listed > maxListed {
			return fmt.Errorf("more than %d objects under %s", maxListed, prefix)
		}
		fn(o)
		return nil
	})
}

func copyName(base string, n int) string { return base + "." + strconv.Itoa(n) }

// eachCopy calls fn for all copies at once, and returns one of its errors.
func eachCopy(fn func(nth int) error) error {
	var errs [Copies]error
	var wg parallel.Group
	for nth := range Copies {
		wg.Go(func() { errs[nth] = fn(nth) })
	}
	wg.Wait()
	return cmp.Or(errs[:]...)
}

// isDamage distinguishes an answer that shows damage from the lack of an answer.
func isDamage(err error) bool {
	return errors.Is(err, backend.ErrNotFound) || errors.Is(err, ErrUnreadable)
}

// isNewer reports whether err comes from an authentic object of a later format.
func isNewer(err error) bool { return errors.Is(err, ErrNewerFormat) && !isDamage(err) }
