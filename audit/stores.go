package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

// probeName is an object of every volume. Any answer about it will do.
const probeName = "config.0"

// A StoreStatus is one store's record, since it joined the volume.
type StoreStatus struct {
	Name string `json:"name"`
	// Problem says what kept the latest check from finishing, if anything did.
	Problem string `json:"problem,omitempty"`
	// Silent means that the store does not answer at all.
	Silent bool `json:"silent"`
	// Faults are the damaged copies of the configuration and the newest head.
	Faults []string `json:"faults,omitempty"`

	Requests  int64  `json:"requests"` // reads and writes of files too
	Errors    int64  `json:"errors"`
	LastError string `json:"last_error,omitempty"`
	Damaged   int64  `json:"pieces_damaged"`
	Repaired  int64  `json:"pieces_repaired"`
}

type storeRecord struct {
	StoreStatus
	Address  string    `json:"address,omitempty"` // where the evidence was gathered
	Identity string    `json:"identity,omitempty"`
	Foreign  bool      `json:"foreign,omitempty"` // it holds another volume
	Returned time.Time `json:"returned,omitzero"` // from its latest outage
}

// A meterMark is how much of a meter's count is in a store's record.
type meterMark struct {
	meter            *backend.Meter
	requests, errors int64
}

// stores brings the stores' records up to date, and returns them.
func (a *Auditor) stores() []storeRecord {
	a.standings.Lock()
	defer a.standings.Unlock()
	setbacks := a.standing().Setbacks
	a.ledger.update(func(s *summary) {
		if setbacks != s.Setbacks {
			s.Setbacks = setbacks
			a.ledger.doubt()
			a.Wake()
		}
		for slot := range s.Stores {
			record, mark, member := &s.Stores[slot], &a.meters[slot], a.pool.At(slot)
			moved := record.Name != member.Name || record.Address != "" && record.Address != member.Address ||
				record.Identity != "" && member.Identity != "" && record.Identity != member.Identity
			if moved || mark.meter != nil && mark.meter != member.Meter {
				if s.Listed = (time.Time{}); record.Name != "" {
					a.ledger.discredit()
				}
				*record = storeRecord{StoreStatus: StoreStatus{Name: member.Name}, Returned: time.Now()}
			}
			record.Address, record.Identity = member.Address, cmp.Or(member.Identity, record.Identity)
			if mark.meter != member.Meter {
				*mark = meterMark{meter: member.Meter}
			}
			stats := member.Meter.Stats()
			requests := costOf(stats).Requests() + stats.Deletes
			record.Requests += requests - mark.requests
			if record.Errors += stats.Errors - mark.errors; stats.Errors > mark.errors {
				record.LastError = stats.LastError
			}
			mark.requests, mark.errors = requests, stats.Errors
		}
	})
	return a.ledger.read().Stores
}

func isSilent(s storeRecord) bool { return s.Silent }

func (a *Auditor) anySilent() bool { return slices.ContainsFunc(a.ledger.read().Stores, isSilent) }

func (a *Auditor) allSilent() bool {
	return len(slices.DeleteFunc(a.ledger.read().Stores, isSilent)) == 0
}

func (a *Auditor) silentPieces(s segment.Info) (pieces pieceSet) {
	stores := a.ledger.read().Stores
	for piece := range s.Layout.Pieces() {
		if stores[s.Slot(piece, len(stores))].Silent {
			pieces.add(piece)
		}
	}
	return pieces
}

func (a *Auditor) foreignStore() string {
	for _, s := range a.ledger.read().Stores {
		if s.Foreign {
			return s.Name
		}
	}
	return ""
}

func probeStore(ctx context.Context, m *backend.Member) error {
	ctx, cancel := context.WithTimeout(ctx, challengeTime)
	defer cancel()
	if _, err := m.Read(ctx, probeName, 0, make([]byte, 1)); err != nil && !errors.Is(err, backend.ErrNotFound) {
		return fmt.Errorf("%s does not answer: %w", m.Name, err)
	}
	return nil
}

// probe finds out which of the stores that are thought to answer have fallen
// silent, so that the rest of the round does not wait for them again.
func (r *round) probe(ctx context.Context) {
	r.eachStore(func(slot int) {
		if err := probeStore(ctx, r.pool.At(slot)); err != nil && ctx.Err() == nil {
			r.setProblem(slot, err, true)
		}
	})
}

// eachStore calls fn at once for all stores that are not silent.
func (r *round) eachStore(fn func(slot int)) {
	var wg sync.WaitGroup
	for slot, store := range r.stores() {
		if !store.Silent {
			wg.Go(func() { fn(slot) })
		}
	}
	wg.Wait()
}

func (r *round) setProblem(slot int, err error, silent bool) {
	r.note("%v", err)
	r.ledger.update(func(s *summary) { s.Stores[slot].Problem, s.Stores[slot].Silent = err.Error(), silent })
}

// greet probes every store, and reports whether one that had a problem answers.
func (r *round) greet(ctx context.Context) (back bool) {
	var wg sync.WaitGroup
	for slot := range r.stores() {
		wg.Go(func() {
			if err := probeStore(ctx, r.pool.At(slot)); ctx.Err() != nil {
				return
			} else if err != nil {
				r.setProblem(slot, err, true)
				return
			}
			r.ledger.update(func(s *summary) {
				store := &s.Stores[slot]
				if store.Silent {
					// It stays unproven until a listing shows what it came back with.
					store.Silent, store.Returned = false, time.Now()
					store.Problem = store.Name + " is back, and has not been listed yet"
				}
				back = back || store.Problem != ""
			})
		})
	}
	wg.Wait()
	return back
}
