package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend/anchor"
)

const (
	// Uploads are retried for ever, but whoever waits for them is told after
	// this long without progress.
	syncPatience  = 90 * time.Second
	closePatience = 30 * time.Second

	firstPause = 100 * time.Millisecond // between attempts; doubles
	lastPause  = 3 * time.Second
)

// trouble is what keeps changes from the stores.
type trouble struct {
	log zerolog.Logger

	mu    sync.Mutex
	cause error
	since time.Time
}

// note records a failure or, given nil, progress.
func (t *trouble) note(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case errors.Is(err, context.Canceled):
		return
	case err != nil && t.cause == nil:
		t.since = time.Now()
		t.log.Warn().Err(err).Msg("uploads are failing, and will be retried")
	case err == nil && t.cause != nil:
		t.log.Info().Msg("uploads work again")
	}
	t.cause = err
}

// forget drops a failure whose upload is no longer wanted.
func (t *trouble) forget() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cause = nil
}

func (t *trouble) get() (since time.Time, cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.since, t.cause
}

// Sync returns once every change so far is in the stores. If they fail for 90
// seconds it says what is pending, and the volume keeps trying. While history
// is forked it uploads all the same, and then fails with ErrForked.
func (v *Volume) Sync(ctx context.Context) error {
	w := v.writer
	if w == nil {
		return nil
	}
	if err := w.recheck(ctx); err != nil {
		return err
	}
	if err := w.sync(ctx, syncPatience); err != nil {
		return err
	}
	return w.acknowledge()
}

// recheck looks at the stores for a sync that will make no head, since much can
// have happened to them after the last. It fails only if they are known to be
// empty: one that does not answer was sound when it last did.
func (w *writer) recheck(ctx context.Context) error {
	if w.due() || w.deposed() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, courtesyTime)
	defer cancel()
	if err := w.checkStores(ctx, nil); errors.Is(err, anchor.ErrAbsent) {
		return err
	}
	return nil
}

// acknowledge is the last step before anyone is told that changes are in the
// stores. It finds out what that is worth.
func (w *writer) acknowledge() error {
	slots := slices.Concat(w.stall.usage.TakeSkipped(), w.v.standing.notLevel())
	slices.Sort(slots)
	var names []string
	for _, slot := range slices.Compact(slots) {
		names = append(names, w.v.client.Pool().At(slot).Name)
	}
	if before := w.missing.Swap(&names); len(names) > 0 && (before == nil || !slices.Equal(*before, names)) {
		w.v.opts.Log.Warn().Strs("stores", names).Msg("a sync did without some of the volume's stores")
	}
	if w.dropped.Swap(false) {
		return errSpoolGap
	}
	if err := w.v.standing.forbidsAcknowledging(); err != nil {
		return fmt.Errorf("all changes are uploaded, but %w", err)
	}
	return nil
}

// Missing returns the names of the stores that the latest Sync, Close or
// snapshot did without. Until they are repaired, its changes survive fewer
// failures than the volume is made for.
func (v *Volume) Missing() []string {
	if v.writer == nil || v.writer.missing.Load() == nil {
		return nil
	}
	return slices.Clone(*v.writer.missing.Load())
}

func (w *writer) sync(ctx context.Context, patience time.Duration) error {
	err := w.patiently(ctx, patience, func(ctx context.Context) error { return w.flush(ctx, nil) })
	if err == nil {
		return nil
	}
	if err = fmt.Errorf("%s: %w", w.v.describePending(), err); ctx.Err() == nil {
		w.stall.gaveUp(err)
	}
	return errors.Join(err, w.v.db.Commit())
}

// patiently is persevere for as long as uploads make progress now and then.
func (w *writer) patiently(ctx context.Context, patience time.Duration, attempt func(context.Context) error) error {
	start, patience := time.Now(), cmp.Or(w.v.opts.patience, patience)
	return w.persevere(ctx, func() bool {
		since, cause := w.trouble.get()
		return cause != nil && min(time.Since(since), time.Since(start)) > patience
	}, attempt)
}

// persevere repeats an attempt until it succeeds or giveUp says so.
func (w *writer) persevere(ctx context.Context, giveUp func() bool, attempt func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel()
	watcher.Go(func() {
		defer cancel()
		for sleep(ctx, pollInterval) == nil && !giveUp() && w.deposed() == nil {
			continue
		}
	})
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		err := attempt(ctx)
		if err == nil {
			return nil
		}
		if ctx.Err() == nil {
			w.trouble.note(err)
			w.stall.flushFailed(err)
		}
		if w.deposed() != nil || sleep(ctx, pause) != nil {
			_, cause := w.trouble.get()
			return cmp.Or(w.deposed(), cause, err)
		}
	}
}

// Pending returns the bytes of file data that have not reached the stores,
// whether any change at all has not, and the latest reason, if there is one.
// It may be called during Close and after.
func (v *Volume) Pending() (bytes int64, changes bool, cause error) {
	if !v.db.Dirty() {
		return 0, false, nil
	}
	placed := v.current().Placed
	written := v.spool.End()
	if w := v.writer; w != nil {
		_, failure := w.trouble.get()
		cause = cmp.Or(w.deposed(), failure)
	}
	return int64(max(written, placed) - placed), true, cause
}

func (v *Volume) describePending() string {
	what := "changes to names or attributes are"
	if bytes, _, _ := v.Pending(); bytes > 0 {
		what = humanize.IBytes(uint64(bytes)) + " of data is"
	}
	return fmt.Sprintf("%s still pending, kept in %s for upload", what, v.dir)
}

// once runs a job of the writer, and interrupts it if uploads fail for as long
// as Sync would wait.
func (v *Volume) once(ctx context.Context, job func(context.Context, *writer) error) error {
	w := v.writer
	if w == nil {
		return ErrReadOnly
	}
	var failure error
	err := w.patiently(ctx, syncPatience, func(ctx context.Context) error {
		if failure = job(ctx, w); ctx.Err() != nil {
			return failure
		}
		return nil
	})
	if !v.db.Dirty() {
		w.trouble.forget() // or it would count against the next job
	}
	return cmp.Or(err, failure)
}

// Unpacked returns the part of the pending bytes that is not yet on its way.
func (v *Volume) Unpacked() int64 {
	if v.writer == nil {
		return 0
	}
	packed := v.writer.packed.Load()
	return int64(max(v.spool.End(), packed) - packed)
}
