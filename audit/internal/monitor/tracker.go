// Package monitor keeps the ledger's record of each store up to date: where the
// store is, whether it answers, and how many requests it has had. It does not
// know what the stores hold.
package monitor

import (
	"cmp"
	"sync"
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
)

// A Tracker copies what the pool and the volume know of the stores into the
// ledger. It makes no request, and is safe for concurrent use.
type Tracker struct {
	ledger    *ledger.Ledger
	pool      *backend.Pool
	standing  func() anchor.Standing
	onSetback func()

	// mu guards counted. It is held from the call of standing to the ledger's
	// update, so that an older count of setbacks never replaces a newer one.
	mu      sync.Mutex
	counted [backend.MaxStores]meterReading // by slot
}

// A meterReading is how much of a meter's count is already in a store's record.
type meterReading struct {
	meter            *backend.Meter
	requests, errors int64
}

// NewTracker returns a tracker. onSetback is called when the stores need a new
// listing. It runs with locks held, and must not block.
func NewTracker(l *ledger.Ledger, pool *backend.Pool, standing func() anchor.Standing, onSetback func()) *Tracker {
	return &Tracker{ledger: l, pool: pool, standing: standing, onSetback: onSetback}
}

// Refresh brings the stores' records up to date, and returns them. It
// invalidates the evidence that was gathered before a setback or at another place.
func (t *Tracker) Refresh() ledger.Stores {
	t.mu.Lock()
	defer t.mu.Unlock()
	setbacks := t.standing().Setbacks
	t.ledger.UpdateAndInvalidate(func(s *ledger.Summary) ledger.Invalidation {
		invalid := ledger.InvalidateNothing
		if setbacks != s.Setbacks {
			s.Setbacks, invalid = setbacks, ledger.InvalidateListing
			t.onSetback()
		}
		first := len(s.Stores) == 0
		s.Stores = append(s.Stores, make(ledger.Stores, t.pool.Len()-len(s.Stores))...)
		for slot := range s.Stores {
			record, counted, member := &s.Stores[slot], &t.counted[slot], t.pool.At(slot)
			if isElsewhere(record, member) || counted.meter != nil && counted.meter != member.Meter {
				s.Listed = time.Time{}
				if !first {
					invalid = ledger.InvalidateVerdicts
				}
				*record = ledger.Store{StoreStatus: ledger.StoreStatus{Name: member.Name}, Returned: time.Now()}
			}
			if !t.pool.Stores().Has(slot) { // a round may still have been asking it
				*record = ledger.Store{StoreStatus: ledger.StoreStatus{Name: member.Name}, Vacant: true}
			}
			record.Address, record.Identity = member.Address, cmp.Or(member.Identity, record.Identity)
			counted.catchUp(record, member.Meter)
		}
		return invalid
	})
	return t.ledger.Stores()
}

// Down reports whether the pool's own requests have found a store to be down.
func (t *Tracker) Down(slot int) bool { return t.pool.At(slot).Meter.Down() }

// isElsewhere reports whether a store is not the one that a record is about.
func isElsewhere(record *ledger.Store, member *backend.Member) bool {
	return record.Name != member.Name || record.Address != "" && !sameAddress(record.Address, member.Address) ||
		record.Identity != "" && member.Identity != "" && record.Identity != member.Identity
}

// sameAddress lets a cluster gain and lose nodes without losing its evidence.
func sameAddress(a, b string) bool {
	if a == b {
		return true
	}
	first, firstErr := location.Parse(a, "")
	second, secondErr := location.Parse(b, "")
	// Parse gives an address without an endpoint that of the environment.
	return firstErr == nil && secondErr == nil && first.Place() == a && second.Place() == b && first.SharesEndpoint(second)
}

// catchUp adds to a record what the meter has counted since the last reading.
func (r *meterReading) catchUp(record *ledger.Store, meter *backend.Meter) {
	if r.meter != meter {
		*r = meterReading{meter: meter}
	}
	stats := meter.Stats()
	requests := stats.Reads + stats.Writes + stats.Lists + stats.Deletes
	record.Requests += requests - r.requests
	record.Errors += stats.Errors - r.errors
	if stats.Errors > r.errors {
		record.LastError = stats.LastError
	}
	r.requests, r.errors = requests, stats.Errors
}
