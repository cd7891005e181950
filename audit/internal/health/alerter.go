package health

import (
	"context"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/schedule"
	"github.com/porfs/porfs/internal/ctxsync"
)

// WatchInterval is how often Watch asks for the volume's standing.
const WatchInterval = time.Second

// An Alerter reports each change of the volume's state once. It is safe for concurrent use.
type Alerter struct {
	Ledger   *ledger.Ledger
	Assessor *Assessor
	Catalog  catalog.Source
	Log      zerolog.Logger
	// Notify, if set, gets an assessment whose State is its AlertState.
	Notify func(previous ledger.State, s *Assessment)

	// mu keeps alerts in order. It is held from reading the summary's Alerted,
	// through Notify, to writing it.
	mu sync.Mutex
}

// Raise alerts if the state has changed, or a warning about the lock has come or gone. It
// assesses the volume only if that, or the state that the caller expects, differs from the latest alert.
func (a *Alerter) Raise(expected ledger.State) {
	a.mu.Lock()
	defer a.mu.Unlock()
	latest := a.Ledger.Summary()
	previous := latest.Alerted
	if a.Notify == nil || expected == previous && a.Assessor.lockWarned() == latest.LockAlerted {
		return
	}
	s, err := a.Assessor.AssessWithFiles(a.Catalog)
	if err != nil {
		a.Log.Error().Err(err).Msg("cannot raise an alert")
		return
	}
	if warned := s.LockWarning != ""; s.AlertState != previous || warned != latest.LockAlerted {
		s.State = s.AlertState
		a.Notify(previous, s)
		a.Ledger.Update(func(summary *ledger.Summary) { summary.Alerted, summary.LockAlerted = s.State, warned })
	}
}

// State assesses the volume, and returns the state that alerts go by.
func (a *Alerter) State() (ledger.State, error) {
	s, err := a.Assessor.Assess(a.Catalog)
	if err != nil {
		return ledger.Unproven, err
	}
	return s.AlertState, nil
}

// Check alerts if the volume's state has changed.
func (a *Alerter) Check() {
	if a.Notify == nil {
		return
	} else if state, err := a.State(); err == nil {
		a.Raise(state)
	}
}

// Watch calls Check whenever the volume's standing changes, and now and then
// in between, until ctx ends.
func (a *Alerter) Watch(ctx context.Context) {
	type fingerprint struct {
		forked, stalled, unchecked, unlocked bool
		setbacks                             int
	}
	var last fingerprint
	var due time.Time
	ctxsync.Every(ctx, WatchInterval, func() {
		began, s := time.Now(), a.Assessor.Standing()
		now := fingerprint{s.Forked != nil, s.Stalled != nil, s.Unchecked != nil, a.Assessor.lockWarned(), s.Setbacks}
		if now == last && began.Before(due) {
			return
		}
		a.Check()
		last, due = now, time.Now().Add(max(schedule.PollInterval/4, schedule.PauseFactor*time.Since(began)))
	})
}
