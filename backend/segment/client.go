package segment

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/mem"
	"github.com/porfs/porfs/backend/internal/storename"
	"github.com/porfs/porfs/internal/hang"
	"github.com/porfs/porfs/keystore"
)

// How many whole segments may be in memory. Writing and reading back have
// separate allowances, so that neither can starve the other.
//
// One segment is sealed while another is sent. A third helps only if there is a
// processor for it, and otherwise slows down the program that is writing.
const (
	minBuilders   = 2
	maxBuilders   = 3
	maxScans      = 2
	builderMemory = 336 << 20 // much parity makes for fewer builders
)

// maxForeignObjects bounds a listing that a store could make endless.
const maxForeignObjects = 10_000_000

var (
	errAuditOnly = errors.New("an audit-only key can neither read nor write data")
	errKeyGone   = errors.New("its key is no longer one of the volume's")
)

// Options are the hooks of a Client. Each may be nil.
type Options struct {
	// OnDamage is told of a segment that a read found damaged or could not get,
	// or that was uploaded without all its pieces. It must not block.
	OnDamage func(Info)
	// Fallback is asked for records that the stores will not serve.
	Fallback Fallback
}

// A Fallback gets records by another way than reading them. It calls deliver,
// from one goroutine at a time, with records whose indexes are in missing,
// until deliver returns false because enough of them were sound.
type Fallback func(ctx context.Context, s Info, missing []int, deliver func(index int, record []byte) bool) error

// A Client reads, writes and checks the segments of one volume.
type Client struct {
	pool  *backend.Pool
	keys  *keystore.Keystore
	opts  Options
	setup atomic.Pointer[Setup]

	builders, scans, encoders chan struct{} // semaphores
	extractor                 extractor
	ciphers                   ciphers
}

// A Setup is what a client knows of its volume's configuration.
type Setup struct {
	Shapes  Shapes
	Current int // the shape of new segments
	// Keys are the master keys, by number. If it is nil, all segments have the keystore's.
	Keys map[int]keystore.MasterKey
}

// NewClient returns a client that spreads segments over all stores in pool, until
// Use says otherwise. With an audit-only keystore it can challenge and scan, and nothing else.
// Without a keystore it can list and read, once Use has given it the keys.
func NewClient(pool *backend.Pool, layout Layout, keys *keystore.Keystore, opts Options) *Client {
	c := &Client{
		pool: pool, keys: keys, opts: opts,
		builders: make(chan struct{}, min(maxBuilders, max(minBuilders, runtime.GOMAXPROCS(0)), builderMemory/layout.fullSize())),
		scans:    make(chan struct{}, maxScans),
		// Each encoder needs a work space, and one processor is left for sending.
		encoders: make(chan struct{}, max(1, runtime.GOMAXPROCS(0)-1)),
	}
	c.extractor.init(c)
	c.Use(Setup{Shapes: Shapes{{Layout: layout}}})
	return c
}

// Use follows a change of the configuration. Segments that have been begun keep their shape.
func (c *Client) Use(s Setup) { c.setup.Store(&s) }

// Setup returns what is in use. The caller must not change it.
func (c *Client) Setup() Setup { return *c.setup.Load() }

// Shapes returns all that the volume's segments can have.
func (c *Client) Shapes() Shapes { return c.setup.Load().Shapes }

// Close stops the extractions under way and frees what earlier ones left.
func (c *Client) Close() { c.extractor.close() }

// Pool returns the volume's stores.
func (c *Client) Pool() *backend.Pool { return c.pool }

// Layout returns the layout of new segments.
func (c *Client) Layout() Layout { return c.Shape().Layout }

// Shape returns the shape of new segments.
func (c *Client) Shape() Shape {
	s := c.setup.Load()
	return s.Shapes[s.Current]
}

// master returns the key of a number. An older key is dropped only after all its pieces, so if a
// rollback brings its segments back, they are lost. The current key shows that by opening none.
func (c *Client) master(number int) (keystore.MasterKey, error) {
	setup := c.setup.Load()
	keys, current := setup.Keys, setup.Shapes[setup.Current].Key
	if master, ok := keys[number]; ok {
		return master, nil
	} else if master, ok := keys[current]; ok && number < current {
		return master, nil
	} else if keys != nil {
		return master, errKeyGone
	}
	master, ok := c.keys.Master()
	if !ok {
		return master, errAuditOnly
	}
	return master, nil
}

// tagKeys returns the keystore that has a segment's MSW key.
func (c *Client) tagKeys(s Info) *keystore.Keystore {
	if master, err := c.master(s.Key); err == nil {
		return c.keys.Under(master)
	}
	return c.keys
}

// Tags returns a segment's MSW key, as Keystore.Tags does.
func (c *Client) Tags(s Info) (*keystore.Tags, error) {
	if c.keys == nil {
		return nil, keystore.ErrNoPads
	}
	return c.tagKeys(s).Tags(s.ID[:], s.N())
}

func (c *Client) store(s Info, object int) *backend.Member {
	return c.pool.At(s.Slot(object, c.pool.Len()))
}

// leftBehind reports whether an object lay in a store that has left the volume, so that no
// answer will ever come. Only the segments of heads from before that change have such objects.
func (c *Client) leftBehind(s Info, object int) bool {
	slot, shapes := s.Slot(object, c.pool.Len()), c.Shapes()
	return !c.pool.Stores().Has(slot) && s.Shape < len(shapes) && shapes[s.Shape].Stores.Has(slot)
}

// copiesByPreference returns the copies of a segment in the order in which to ask for
// them: the nearest store first, and last those that have not been answering.
func (c *Client) copiesByPreference(s Info) []int {
	if !s.Mirror {
		return []int{0}
	}
	copies, cost := make([]int, s.Copies()), make([]time.Duration, s.Copies())
	for nth, slot := range s.Stores.List() {
		store := c.pool.At(slot)
		copies[nth], cost[nth] = nth, cmp.Or(store.Meter.Latency(), math.MaxInt64-1)
		if store.Meter.Down() || hang.Stalled(store.Name) || !c.pool.Stores().Has(slot) {
			cost[nth] = math.MaxInt64
		}
	}
	slices.SortStableFunc(copies, func(a, b int) int { return cmp.Compare(cost[a], cost[b]) })
	return copies
}

// Source returns the slot from which a read first tries to get a block.
func (c *Client) Source(s Info, block int) int {
	return s.Slot(c.copiesByPreference(s)[0]*s.Layout.Pieces()+block/s.PieceRecords(), c.pool.Len())
}

// quorum returns the stores of a segment, and how many of them it can do without.
func (c *Client) quorum(s Info) backend.Quorum {
	shape := Shape{Layout: s.Layout, Placement: Placement{s.storesIn(c.pool.Len()), s.Mirror}}
	return backend.Quorum{{Stores: shape.Stores, Spare: shape.Spare()}}
}

// objectsIn returns the objects of a segment that one store holds.
func (c *Client) objectsIn(s Info, slot int) (objects []int) {
	for object := range s.Objects() {
		if s.Slot(object, c.pool.Len()) == slot {
			objects = append(objects, object)
		}
	}
	return objects
}

func (c *Client) reportDamage(s Info) {
	if c.opts.OnDamage != nil {
		c.opts.OnDamage(s)
	}
}

// acquireBuffer takes the semaphore and returns a buffer that holds a full
// segment. All such buffers have one size, so that they are reused.
func acquireBuffer(ctx context.Context, semaphore chan struct{}, l Layout) (records, error) {
	select {
	case semaphore <- struct{}{}:
		return mem.Get(l.fullSize()), nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func releaseBuffer(semaphore chan struct{}, buf records) {
	mem.Put(buf)
	<-semaphore
}

// newInfo describes an empty segment of the current shape. No id is used twice,
// so no nonce or pad covers two contents.
func (c *Client) newInfo() (Info, error) {
	setup := c.setup.Load()
	shape := setup.Shapes[setup.Current]
	s := Info{Layout: shape.Layout, Placement: shape.Placement, Key: shape.Key, Shape: setup.Current}
	master, err := c.master(s.Key)
	_, _ = rand.Read(s.ID[:idRandom]) // never fails
	copy(s.ID[idRandom:], master.Derive("segment id", s.ID[:idRandom]))
	return s, err
}

// IsPieceName reports whether an object's name is that of a piece, of whichever volume.
func IsPieceName(name string) bool {
	_, _, ok := parsePieceName(name)
	return ok
}

// PieceOf returns the piece that an object's name stands for, without its size, if that is the volume's.
func (c *Client) PieceOf(name string) (p Piece, ok bool) {
	if p.Segment, p.Number, ok = parsePieceName(name); ok {
		p.Key, ok = keyOf(c.Setup().Keys, p.Segment)
	}
	return p, ok
}

// IsPieceOf reports whether an object's name is that of a piece of the volume with the given key.
func IsPieceOf(master keystore.MasterKey, name string) bool {
	id, _, ok := parsePieceName(name)
	return ok && owns(master, id)
}

// owns reports whether an id was drawn for the volume with the given key.
func owns(master keystore.MasterKey, id ID) bool {
	check := id[idRandom:]
	return subtle.ConstantTimeCompare(check, master.Derive("segment id", id[:idRandom])[:len(check)]) == 1
}

// keyOf returns the number of the key that drew an id, if one of them did.
func keyOf(keys map[int]keystore.MasterKey, id ID) (number int, found bool) {
	for n, master := range keys {
		if owns(master, id) {
			return n, true
		}
	}
	return 0, false
}

// A Piece is an object that a listing showed.
type Piece struct {
	Segment ID
	Number  int
	Size    int64
	Key     int // the number of the key that drew the id
}

// List calls fn for each piece in one store, in order of segment id. It passes
// over objects that this volume cannot have written.
func (c *Client) List(ctx context.Context, slot int, fn func(Piece) error) error {
	return c.list(ctx, slot, Prefix, fn)
}

// ListSegment is List for one segment.
func (c *Client) ListSegment(ctx context.Context, slot int, id ID, fn func(Piece) error) error {
	return c.list(ctx, slot, strings.TrimSuffix(id.PieceName(0), "0"), fn)
}

func (c *Client) list(ctx context.Context, slot int, prefix string, fn func(Piece) error) error {
	store := c.pool.At(slot)
	setup, pieces := c.Setup(), 0
	for _, shape := range setup.Shapes {
		pieces = max(pieces, shape.Layout.Pieces())
	}
	hasMaster := setup.Keys != nil
	if !hasMaster {
		var master keystore.MasterKey
		master, hasMaster = c.keys.Master()
		setup.Keys = map[int]keystore.MasterKey{0: master}
	}
	var last ID // whose key is known, for its other pieces
	key, owned, unverified := 0, false, 0
	err := store.List(ctx, prefix, "", func(o backend.Object) error {
		id, number, ok := parsePieceName(o.Name)
		if id != last {
			last = id
			key, owned = keyOf(setup.Keys, id)
		}
		ok = ok && number < pieces && (!hasMaster || owned)
		if !ok || !hasMaster {
			unverified++
			if unverified > maxForeignObjects {
				return fmt.Errorf("more than %d objects are not known to be the volume's", maxForeignObjects)
			}
		}
		if !ok {
			return nil
		}
		return fn(Piece{id, number, o.Size, key})
	})
	if err != nil {
		return storename.Mark(store.Name, fmt.Errorf("listing %s: %w", store.Name, err))
	}
	return nil
}
