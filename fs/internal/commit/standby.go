package commit

import (
	"context"
	"errors"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/internal/ctxsync"
)

// NewStandbyWriter returns a writer that has no lease and accepts no change. The local
// copy may follow another writer meanwhile. Hold, GoOnFrom, Start and AcceptChanges end that.
func NewStandbyWriter(opts Options) *Writer {
	w := newWriter(opts)
	w.Lease.await(errors.New("it is a standby"))
	w.standingBy.Store(true)
	return w
}

// Hold takes over a lease, and renews it until Close.
func (w *Writer) Hold(claim *anchor.Lease) {
	w.fence.headInDoubt.Store(claim.Contested)
	w.Lease.hold(claim)
}

// StandingBy reports whether AcceptChanges has yet to be called on a standby.
func (w *Writer) StandingBy() bool { return w.standingBy.Load() }

// AcceptChanges ends the time as a standby.
func (w *Writer) AcceptChanges() { w.standingBy.Store(false) }

// confirmLease comes before an fsync is answered. Once the lease has run out, another
// machine may be writing, and what this one acknowledges would then never reach the volume.
//
// A writer that expects a standby waits until it knows. Any other asks briefly, and only
// once, since it goes on through an outage.
func (w *Writer) confirmLease(ctx context.Context) error {
	if !w.Lease.ranOut() {
		return nil
	}
	if err := w.confirmMu.Lock(ctx); err != nil {
		return err
	}
	defer w.confirmMu.Unlock()
	for w.Lease.ranOut() && w.stopped() == nil {
		renewed := w.Lease.lastRenewal()
		if !w.opts.HasStandby && w.askedAfter.Equal(renewed) {
			return nil
		}
		timeout := remote.BriefTimeout
		if w.opts.HasStandby {
			timeout = anchor.RenewEvery
		}
		attempt, cancel := context.WithTimeout(ctx, timeout)
		err := w.Lease.Renew(attempt)
		cancel()
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		w.askedAfter = renewed
		if err != nil && w.opts.HasStandby && w.stopped() == nil {
			if err := ctxsync.Sleep(ctx, time.Second); err != nil {
				return err
			}
		}
	}
	return nil
}
