package segment

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"runtime"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/mem"
	"github.com/porfs/porfs/backend/internal/storename"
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

var errAuditOnly = errors.New("an audit-only key can neither read nor write data")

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
	pool   *backend.Pool
	layout Layout
	keys   *keystore.Keystore
	opts   Options

	builders, scans, encoders chan struct{} // semaphores
	extractor                 extractor
	ciphers                   ciphers
}

// NewClient returns a client for the stores in pool. With an audit-only
// keystore it can challenge and scan, and nothing else.
func NewClient(pool *backend.Pool, layout Layout, keys *keystore.Keystore, opts Options) *Client {
	c := &Client{
		pool: pool, layout: layout, keys: keys, opts: opts,
		builders: make(chan struct{}, min(maxBuilders, max(minBuilders, runtime.GOMAXPROCS(0)), builderMemory/layout.fullSize())),
		scans:    make(chan struct{}, maxScans),
		// Each encoder needs a work space, and one processor is left for sending.
		encoders: make(chan struct{}, max(1, runtime.GOMAXPROCS(0)-1)),
	}
	c.extractor.init(c)
	return c
}

// Close stops the extractions under way and frees what earlier ones left.
func (c *Client) Close() { c.extractor.close() }

// Pool returns the volume's stores.
func (c *Client) Pool() *backend.Pool { return c.pool }

// Layout returns the layout of the volume's segments.
func (c *Client) Layout() Layout { return c.layout }

func (c *Client) store(s Info, piece int) *backend.Member {
	return c.pool.At(s.Slot(piece, c.pool.Len()))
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

func newID(master keystore.MasterKey) (id ID) {
	_, _ = rand.Read(id[:idRandom]) // never fails
	copy(id[idRandom:], master.Derive("segment id", id[:idRandom]))
	return id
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

// A Piece is an object that a listing showed.
type Piece struct {
	Segment ID
	Number  int
	Size    int64
}

// List calls fn for each piece in one store, in order of segment id. It passes
// over objects that this volume cannot have written.
func (c *Client) List(ctx context.Context, slot int, fn func(Piece) error) error {
	store := c.pool.At(slot)
	master, hasMaster := c.keys.Master()
	unverified := 0
	err := store.List(ctx, Prefix, "", func(o backend.Object) error {
		id, number, ok := parsePieceName(o.Name)
		ok = ok && number < c.layout.Pieces() && (!hasMaster || owns(master, id))
		if !ok || !hasMaster {
			unverified++
			if unverified > maxForeignObjects {
				return fmt.Errorf("more than %d objects are not known to be the volume's", maxForeignObjects)
			}
		}
		if !ok {
			return nil
		}
		return fn(Piece{id, number, o.Size})
	})
	if err != nil {
		return storename.Mark(store.Name, fmt.Errorf("listing %s: %w", store.Name, err))
	}
	return nil
}
