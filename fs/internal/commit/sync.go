package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/upload"
	"github.com/porfs/porfs/internal/ctxsync"
)

// Uploads are retried for ever, but whoever waits for them is told when they
// have failed for this long without a success.
const (
	syncTimeout  = 90 * time.Second
	closeTimeout = 30 * time.Second
	noTimeout    = time.Duration(math.MaxInt64)

	// A MinIO node that dies leaves the objects that it was writing locked for up to two minutes.
	clusterSyncTimeout = 150 * time.Second

	timeoutCheckInterval = 50 * time.Millisecond
)

// patience returns the timeout of a sync.
func (w *Writer) patience() time.Duration {
	pool := w.opts.Stores.Pool()
	for _, slot := range pool.Stores().List() {
		if pool.At(slot).Cluster {
			return clusterSyncTimeout
		}
	}
	return syncTimeout
}

// Sync returns once every change so far is in the stores.
func (w *Writer) Sync(ctx context.Context) error {
	if err := w.recheck(ctx); err != nil {
		return err
	}
	if err := w.sync(ctx, w.patience()); err != nil {
		return err
	}
	return w.Acknowledge()
}

// SyncEdit is Sync with an edit. It waits for uploads as Sync does, but tries the edit itself only once.
func (w *Writer) SyncEdit(ctx context.Context, edit Edit) error {
	if err := w.RunJob(ctx, func(ctx context.Context) error { return w.Committer.Flush(ctx, edit) }); err != nil {
		return err
	}
	return w.Acknowledge()
}

// RunJob calls job once, and interrupts it if uploads fail for as long as Sync would wait.
func (w *Writer) RunJob(ctx context.Context, job func(context.Context) error) error {
	var failure error
	err := w.retry(ctx, w.patience(), func(ctx context.Context) error {
		failure = job(ctx)
		if ctx.Err() != nil {
			return failure
		}
		return nil // which ends the retries
	})
	if !w.opts.Local.DB.Dirty() {
		w.monitor.ClearFailure() // or it would count against the next job
	}
	return cmp.Or(err, failure)
}

// recheck looks at the stores for a sync that will make no head, since much can
// have happened to them after the last. It fails only if they are known to be
// empty: one that does not answer was sound when it last did.
func (w *Writer) recheck(ctx context.Context) error {
	if w.Committer.due() || w.Lease.Err() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, remote.BriefTimeout)
	defer cancel()
	if err := w.fence.check(ctx); errors.Is(err, anchor.ErrAbsent) {
		return err
	}
	return nil
}

func (w *Writer) flush(ctx context.Context) error { return w.Committer.Flush(ctx, nil) }

// sync leaves the changes durable on local disk if it fails.
func (w *Writer) sync(ctx context.Context, timeout time.Duration) error {
	err := w.retry(ctx, timeout, w.flush)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("%s: %w", w.describePending(), err)
	if errors.Is(err, backend.ErrFull) {
		err = fmt.Errorf("%w; %s", err, upload.FullAdvice)
	} else if ctx.Err() == nil {
		w.monitor.NoteTimeout(err)
	}
	return errors.Join(err, w.opts.Local.DB.Commit())
}

// retry repeats an attempt until it succeeds. It interrupts the attempt if the
// writer must stop, or if uploads have failed for the timeout without a success.
// A caller with a timeout is told of a full store at once.
func (w *Writer) retry(ctx context.Context, timeout time.Duration, attempt func(context.Context) error) error {
	if timeout != noTimeout {
		timeout = cmp.Or(w.opts.Timeout, timeout)
	}
	start := time.Now()
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel()
	watcher.Go(func() {
		ctxsync.Every(ctx, timeoutCheckInterval, func() {
			since, failure := w.monitor.Failure()
			// A full store ends attempts by itself, and this one may be making room.
			failing := failure != nil && !errors.Is(failure, backend.ErrFull)
			if w.stopped() != nil || failing && min(time.Since(since), time.Since(start)) > timeout {
				cancel()
			}
		})
	})
	for pauses := upload.NewBackoff(); ; {
		err := attempt(ctx)
		if err == nil {
			return nil
		}
		if ctx.Err() == nil {
			w.monitor.NoteFlushFailure(err)
		}
		if errors.Is(err, backend.ErrFull) && timeout != noTimeout {
			return err
		}
		if w.stopped() != nil || pauses.Wait(ctx) != nil {
			return cmp.Or(w.Failure(), err)
		}
	}
}

// stopped returns why the writer may no longer write, if it may not.
func (w *Writer) stopped() error { return cmp.Or(w.opts.Guard.Err(), w.Lease.Err()) }

// Failure returns the latest reason why changes have not reached the stores, if there is one.
func (w *Writer) Failure() error {
	_, failure := w.monitor.Failure()
	return cmp.Or(w.stopped(), failure)
}

// Acknowledge is the last step before anyone is told that changes are in the
// stores. It notes the stores that were left out, and fails if data is missing
// or history has forked.
func (w *Writer) Acknowledge() error {
	slots := slices.Concat(w.monitor.TakeSkipped(), w.opts.Standing.NotCurrent())
	slices.Sort(slots)
	var names []string
	for _, slot := range slices.Compact(slots) {
		names = append(names, w.opts.Stores.Pool().At(slot).Name)
	}
	if before := w.missing.Swap(&names); len(names) > 0 && (before == nil || !slices.Equal(*before, names)) {
		w.opts.Log.Warn().Strs("stores", names).AnErr("cause", w.opts.Stores.Full()).Msg("a sync did without some of the volume's stores")
	}
	if w.Committer.spoolGap.Swap(false) {
		return ErrSpoolGap
	}
	if err := w.opts.Standing.UnacceptedFork(); err != nil {
		return fmt.Errorf("all changes are uploaded, but %w", err)
	}
	return nil
}

// Missing returns the names of the stores that the latest acknowledgement did without.
func (w *Writer) Missing() []string {
	if names := w.missing.Load(); names != nil {
		return slices.Clone(*names)
	}
	return nil
}

func (w *Writer) describePending() string {
	what := "changes to names or attributes are"
	if bytes, _ := w.opts.Local.Pending(); bytes > 0 {
		what = humanize.IBytes(uint64(bytes)) + " of data is"
	}
	return fmt.Sprintf("%s still pending, kept in %s for upload", what, w.opts.Local.Dir())
}
