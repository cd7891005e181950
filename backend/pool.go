package backend

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// A Member is one of a volume's stores, with retries and bookkeeping.
type Member struct {
	Store
	Name string // where the store is, for people; holds no secret
	// Address, if set, tells the store from others of the same name.
	Address string
	// Identity, if set, tells it from others that have been at that address.
	Identity string
	Meter    *Meter
}

// NewMember wraps a bare adapter.
func NewMember(name string, adapter Store) *Member {
	meter := &Meter{store: adapter}
	return &Member{Store: queueUploads(Retry(meter)), Name: name, Meter: meter}
}

// Blame puts the store's name before an error, unless that is nil or mentions it.
func (m *Member) Blame(err error) error {
	if err == nil || strings.Contains(err.Error(), m.Name) {
		return err
	}
	return fmt.Errorf("%s: %w", m.Name, err)
}

// A Pool is the stores of one volume. Their number and order never change,
// since a store's slot decides which pieces it holds.
type Pool struct {
	slots []atomic.Pointer[Member]
}

// NewPool returns a pool with the members in slot order.
func NewPool(members ...*Member) *Pool {
	p := &Pool{slots: make([]atomic.Pointer[Member], len(members))}
	for slot, m := range members {
		p.Replace(slot, m)
	}
	return p
}

// Len returns the number of stores.
func (p *Pool) Len() int { return len(p.slots) }

// At returns the store in a slot.
func (p *Pool) At(slot int) *Member { return p.slots[slot].Load() }

// Replace puts another store in a slot. Requests under way finish on the old one.
func (p *Pool) Replace(slot int, m *Member) { p.slots[slot].Store(m) }

// Most calls fn for all stores at once, and succeeds if it fails on no more
// than spare of them; skipped is that number. Once enough have succeeded, it
// cancels the calls to stores that were already down, rather than wait for
// them to time out again.
func (p *Pool) Most(ctx context.Context, spare int, fn func(ctx context.Context, slot int, m *Member) error) (skipped int, err error) {
	doubtful, giveUp := context.WithCancel(ctx)
	defer giveUp()

	var succeeded atomic.Int64
	errs := make([]error, p.Len())
	var wg sync.WaitGroup
	for slot := range errs {
		wg.Go(func() {
			m, ctx := p.At(slot), ctx
			if m.Meter.Down() {
				ctx = doubtful
			}
			if err := fn(ctx, slot, m); err != nil {
				errs[slot] = m.Blame(err)
			} else if int(succeeded.Add(1)) == p.Len()-spare {
				time.AfterFunc(comebackTime, giveUp)
			}
		})
	}
	wg.Wait()
	if skipped = p.Len() - int(succeeded.Load()); skipped > spare {
		return skipped, cmp.Or(errs...)
	}
	for slot, err := range errs {
		if err != nil {
			noteSkipped(ctx, slot)
		}
	}
	return skipped, nil
}

// comebackTime is how long Most still waits for a store that was down. One
// answer within it shows that the store is back.
const comebackTime = 200 * time.Millisecond
