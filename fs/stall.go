package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
)

const (
	// Uploads count as stalled after stallFlushes times FlushEvery, and at least minStall.
	stallFlushes = 10
	minStall     = 5 * time.Second
	// A proxy can take in minutes' worth of an upload at once. So while nothing
	// has failed, an upload that seems to stand still gets at least this long.
	minSilence = 2 * time.Minute
)

// A stall watch tells uploads that fail or hang from those that are slow.
type stall struct {
	limit time.Duration
	usage backend.Usage // of the writer's uploads

	mu            sync.Mutex
	pending       bool      // at the last sample
	sent, written int64     // usage's counts at the last sample
	moved         time.Time // when either last rose, or nothing was pending
	// When the first failure came that no piece, and no head, has followed.
	uploadsFailing, headsFailing time.Time
	failure                      error // the latest, if nothing has moved since
	stalled                      error // stays until something arrives

	renewed    time.Time
	leaseError error
}

func newStall(flushEvery time.Duration) *stall {
	now := time.Now()
	return &stall{limit: max(minStall, stallFlushes*min(flushEvery, 1<<58)), moved: now, renewed: now}
}

// sample looks at the counts. It is called at short intervals.
func (s *stall) sample(pending bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, sent, written := time.Now(), s.usage.Sent(), s.usage.Stats().BytesWritten
	if !pending {
		s.headsFailing = time.Time{}
	}
	if !pending || written != s.written {
		s.uploadsFailing = time.Time{}
		if s.headsFailing.IsZero() {
			s.stalled = nil
		}
	}
	if !pending || sent != s.sent || written != s.written {
		s.moved, s.failure = now, nil
	}
	s.sent, s.written, s.pending = sent, written, pending
	if quiet := now.Sub(s.moved); quiet >= s.limit && (s.failure != nil || quiet >= minSilence) {
		s.declare(quiet, cmp.Or(s.failure, errors.New("the store does not answer")))
	}
}

// declare finds uploads stalled. s.mu is held.
func (s *stall) declare(since time.Duration, cause error) {
	s.stalled = fmt.Errorf("changes have been kept from the store for %v or more: %w", since.Truncate(time.Second), cause)
}

func (s *stall) uploadFailed(err error) { s.failed(&s.uploadsFailing, err) }

// flushFailed is for a flush that got as far as failing. Pieces may go on
// arriving then, and are of no use without a head.
func (s *stall) flushFailed(err error) { s.failed(&s.headsFailing, err) }

func (s *stall) failed(since *time.Time, err error) {
	if errors.Is(err, context.Canceled) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure = err; since.IsZero() {
		*since = time.Now()
	} else if lasted := time.Since(*since); lasted >= s.limit {
		s.declare(lasted, err)
	}
}

// gaveUp is told when someone who waited for the uploads was sent away.
func (s *stall) gaveUp(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stalled = err
}

func (s *stall) headMade() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.moved, s.uploadsFailing, s.headsFailing, s.failure, s.stalled = time.Now(), time.Time{}, time.Time{}, nil, nil
}

// noteRenewal records the outcome of a renewal, and reports whether the one before differed.
func (s *stall) noteRenewal(err error) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changed = (err == nil) != (s.leaseError == nil)
	if s.leaseError = err; err == nil {
		s.renewed = time.Now()
	} else {
		s.failure = err
	}
	return changed
}

func (s *stall) leaseFailing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.leaseError != nil
}

// problem returns why the writer is not keeping the stores up to date, or nil.
func (s *stall) problem() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// On a line that uploads have filled, renewals can be late too.
	if s.stalled == nil && !s.pending && time.Since(s.renewed) > anchor.LeaseTime+anchor.RenewEvery {
		return fmt.Errorf("the lease has run out: %w", cmp.Or(s.leaseError, errors.New("the store does not answer")))
	}
	return s.stalled
}

// renew extends the lease. An outage does not end it: only another writer does.
func (w *writer) renew(ctx context.Context) {
	err := w.noteReplaced(w.lease.Renew(ctx))
	if ctx.Err() != nil || w.deposed() != nil || !w.stall.noteRenewal(err) {
		return
	}
	if err != nil {
		w.v.opts.Log.Warn().Err(err).Msg("the lease cannot be renewed; once it has run out, another machine can take the volume over")
	} else {
		w.v.opts.Log.Info().Msg("the lease is renewed again")
	}
}
