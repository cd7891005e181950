package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/upload"
)

// A Lease is a writer's right to the volume. An outage does not end it: only
// another writer does. It is safe for concurrent use.
type Lease struct {
	claim   *anchor.Lease // is set once, and used only after offline has returned nil
	log     zerolog.Logger
	monitor *upload.Monitor
	lost    chan struct{}
	// doubted says that a store has not shown the claim as it was written. It may
	// have gone, or gone back, and so its heads need a look too.
	doubted atomic.Bool

	mu       sync.Mutex // guards the fields below
	awaited  error      // why the claim has not been taken yet
	lostErr  error
	renewed  time.Time
	renewErr error // of the latest renewal
}

func newLease(monitor *upload.Monitor, log zerolog.Logger) *Lease {
	return &Lease{log: log, monitor: monitor, lost: make(chan struct{})}
}

// await records why a writer still has to do without the lease.
func (l *Lease) await(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.awaited = fmt.Errorf("this mount is offline: %w", cause)
}

func (l *Lease) hold(claim *anchor.Lease) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.claim, l.awaited, l.renewed = claim, nil, time.Now()
}

// offline returns nil once the lease has been taken.
func (l *Lease) offline() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.awaited == nil {
		return nil
	}
	return cmp.Or(l.lostErr, l.awaited)
}

// Lost returns a channel that is closed if another writer takes the volume over.
func (l *Lease) Lost() <-chan struct{} { return l.lost }

// Err returns why the lease is known to be lost, or nil. It makes no request.
func (l *Lease) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lostErr
}

// noteIfLost passes an error on, and stops the writer if it says that the lease is gone.
func (l *Lease) noteIfLost(err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if errors.Is(err, anchor.ErrReplaced) && l.lostErr == nil {
		l.lostErr = err
		close(l.lost)
		l.log.Error().Err(err).Msg("this mount is now read-only; what it has not uploaded stays on this machine")
	}
	return err
}

// Check asks the stores whether the lease is still held.
func (l *Lease) Check(ctx context.Context) error {
	if err := cmp.Or(l.Err(), l.offline()); err != nil {
		return err
	}
	return l.noteIfLost(l.claim.Check(ctx))
}

// Renew extends the lease, and logs when that begins or ceases to fail.
func (l *Lease) Renew(ctx context.Context) error {
	if err := l.offline(); err != nil {
		return err
	}
	err := l.noteIfLost(l.claim.Renew(ctx))
	if ctx.Err() != nil || l.Err() != nil {
		return err
	}
	if err != nil {
		l.monitor.NoteRenewalFailure(err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case err != nil && l.renewErr == nil:
		l.log.Warn().Err(err).Msg("the lease cannot be renewed; once it has run out, another machine can take the volume over")
	case err == nil && l.renewErr != nil:
		l.log.Info().Msg("the lease is renewed again")
	}
	l.renewErr = err
	if err == nil {
		l.renewed = time.Now()
	}
	return err
}

// keep is called every anchor.RenewEvery. An eager writer renews each time: uploads
// can make a renewal late, and a standby must not take over because a single one has failed.
func (l *Lease) keep(ctx context.Context, eager bool) {
	if !eager && l.offline() == nil && !l.renewalFailing() {
		renewed, err := l.claim.Keep(ctx)
		if renewed {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.renewed = time.Now()
		}
		if err == nil {
			return
		}
		l.doubted.Store(true)
	}
	_ = l.Renew(ctx) // which logs its failure
}

func (l *Lease) renewalFailing() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.renewErr != nil
}

func (l *Lease) ranOut() bool { return l.offline() == nil && l.claim.RanOut() }

func (l *Lease) lastRenewal() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.renewed
}

// expired returns an error if the lease has gone without renewal for so long that it has run out.
func (l *Lease) expired() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.renewed) <= anchor.LeaseTime+anchor.RenewEvery {
		return nil
	}
	return fmt.Errorf("the lease has run out: %w", cmp.Or(l.renewErr, upload.ErrNoAnswer))
}
