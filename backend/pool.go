package backend

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/backend/internal/storename"
	"github.com/porfs/porfs/internal/parallel"
)

// A Member is one of a volume's stores, with retries and bookkeeping.
type Member struct {
	Store
	Name string // says where the store is, for people, and holds no secret
	// Address, if set, distinguishes the store from others of the same name.
	Address string
	// Identity, if set, distinguishes it from others that have been at that address.
	Identity string
	// Cluster says that the store has several endpoints.
	Cluster bool
	Meter   *Meter
	// Versions is nil unless the adapter is Versioned. The Meter does not count its requests.
	Versions Versioned

	fullness *fullness
}

// NewMember wraps a bare adapter.
func NewMember(name string, adapter Store) *Member {
	meter := &Meter{store: adapter}
	full := &fullness{Store: queueUploads(Retry(meter))}
	m := &Member{Store: full, Name: name, Meter: meter, fullness: full}
	if versioned, ok := adapter.(Versioned); ok {
		m.Versions = &retriedVersions{store: versioned}
	}
	return m
}

// Blame puts the store's name before an error, unless the error is nil, or one of
// this module's stores or an earlier Blame has named the store in it.
func (m *Member) Blame(err error) error {
	if err == nil || storename.In(err, m.Name) {
		return err
	}
	return storename.Mark(m.Name, fmt.Errorf("%s: %w", m.Name, err))
}

// A Pool is the stores of one volume. A store keeps its slot for as long as it
// belongs to the volume, since that decides which pieces it holds. A store that
// leaves leaves its slot vacant.
type Pool struct {
	mu    sync.Mutex                // is held to change slots
	slots atomic.Pointer[[]*Member] // replaced whole; nil where vacant
}

// NewPool returns a pool with the members in slot order. A nil member is a vacant slot.
func NewPool(members ...*Member) *Pool {
	p := new(Pool)
	p.slots.Store(new(slices.Clone(members)))
	return p
}

func (p *Pool) members() []*Member {
	if members := p.slots.Load(); members != nil {
		return *members
	}
	return nil
}

// Len returns the number of slots, vacant ones included. It never falls.
func (p *Pool) Len() int { return len(p.members()) }

// Stores returns the slots that are not vacant.
func (p *Pool) Stores() (set StoreSet) {
	for slot, m := range p.members() {
		if m != nil {
			set |= 1 << slot
		}
	}
	return set
}

// At returns the store in a slot. In a vacant slot, every request fails with ErrNoStore.
func (p *Pool) At(slot int) *Member {
	if members := p.members(); slot < len(members) && members[slot] != nil {
		return members[slot]
	}
	return vacancy
}

// Replace puts a store in a slot, or with nil vacates it. Requests under way finish on the old one.
func (p *Pool) Replace(slot int, m *Member) {
	p.mu.Lock()
	defer p.mu.Unlock()
	members := make([]*Member, max(p.Len(), slot+1))
	copy(members, p.members())
	members[slot] = m
	p.slots.Store(&members)
}

// Most calls fn for all stores at once, and succeeds if it fails on no more
// than spare of them; skipped is that number. Once enough have succeeded, it
// cancels the calls to stores that were already down, rather than wait for
// them to time out again, and the other calls become Impatient.
func (p *Pool) Most(ctx context.Context, spare int, fn func(ctx context.Context, slot int, m *Member) error) (skipped int, err error) {
	return p.Enough(ctx, Quorum{{p.Stores(), spare}}, fn)
}

// Enough is Most for the stores of a quorum, and succeeds if that holds.
func (p *Pool) Enough(ctx context.Context, q Quorum, fn func(ctx context.Context, slot int, m *Member) error) (skipped int, err error) {
	ctx, hurry := impatientLater(ctx)
	defer hurry()
	downCtx, cancelDown := context.WithCancel(ctx)
	defer cancelDown()

	var unfinished atomic.Uint64 // a StoreSet of the calls that have not succeeded
	unfinished.Store(uint64(q.Stores()))
	var errs [MaxStores]error
	var wg parallel.Group
	for _, slot := range q.Stores().List() {
		wg.Go(func() {
			m, ctx := p.At(slot), ctx
			if m.Meter.Down() {
				ctx = downCtx
			}
			if err := fn(ctx, slot, m); err != nil {
				errs[slot] = m.Blame(err)
			} else if before := StoreSet(unfinished.And(^uint64(1 << slot))); !q.Survives(before) && q.Survives(before&^StoresOf(slot)) {
				hurry()
				time.AfterFunc(downGracePeriod, cancelDown)
			}
		})
	}
	wg.Wait()
	failed := StoreSet(unfinished.Load())
	if !q.Survives(failed) {
		return failed.Len(), cmp.Or(errs[:]...)
	}
	for _, slot := range failed.List() {
		noteSkipped(ctx, slot)
	}
	return failed.Len(), nil
}

// downGracePeriod is how long Most still waits for a store that was down. One
// answer within it shows that the store is back.
const downGracePeriod = 200 * time.Millisecond

// vacancy answers the requests that were planned before their store left.
var vacancy = NewMember("a store that has left the volume", noStore{})

type noStore struct{}

func (noStore) Put(context.Context, string, []byte) error    { return ErrNoStore }
func (noStore) Create(context.Context, string, []byte) error { return ErrNoStore }
func (noStore) Delete(context.Context, ...string) error      { return ErrNoStore }

func (noStore) Read(context.Context, string, int64, []byte) (int, error) { return 0, ErrNoStore }

func (noStore) List(context.Context, string, string, func(Object) error) error { return ErrNoStore }
