// Package commit takes a writer's changes from the spool and the database into
// segments and a head. It knows nothing of files or garbage, and never loads a head.
//
// A Writer decides when to commit and how long to keep trying. Its Committer
// makes each attempt, with the state machine in machine.go.
package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/dedup"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/standing"
	"github.com/porfs/porfs/fs/internal/upload"
	"github.com/porfs/porfs/internal/ctxsync"
	"github.com/porfs/porfs/internal/instant"
)

// Options say what a writer works on. fs.Options explains the settings.
type Options struct {
	Stores   *remote.Stores
	Local    *local.Copy
	Cache    *cache.Cache
	Standing *standing.Tracker
	Guard    *failstop.Guard
	Log      zerolog.Logger
	Now      func() time.Time
	OnHead   func() // is called with the committer's lock held

	// Damaged reports whether a segment is known or suspected to be degraded or lost.
	Damaged func(segment.ID) bool

	Compress    func() bool
	Dedup       func() bool
	SpoolSize   int64
	FlushEvery  time.Duration
	RemoteFsync bool
	// HasStandby says that another machine takes over by itself once the lease has run out.
	HasStandby bool

	// For tests; each is 0 by default.
	Timeout     time.Duration // replaces syncTimeout and closeTimeout
	StageSize   int64
	SegmentSize int
	NoInline    bool
}

// A Writer is safe for concurrent use once Start has returned.
type Writer struct {
	Lease     *Lease
	Committer *Committer

	opts    *Options
	fence   *fence
	monitor *upload.Monitor
	connect Connect // nil unless the writer began offline

	ctx        context.Context // of the work that nobody waits for
	stop       context.CancelFunc
	background *failstop.Group
	wake       chan struct{} // has flushWhenDue look at once

	sharedFsync instant.Atomic           // when an fsync last ended during which others wrote
	missing     atomic.Pointer[[]string] // the stores that the latest sync did without
	standingBy  atomic.Bool

	confirmMu  ctxsync.Mutex // is held while an fsync asks for the lease, and guards askedAfter
	askedAfter time.Time     // the renewal after which one last did
}

// NewWriter takes over a lease, and renews it until Close. The local copy may
// then be recovered, and GoOnFrom and Start follow.
func NewWriter(opts Options, claim *anchor.Lease) *Writer {
	w := newWriter(opts)
	w.Hold(claim)
	return w
}

func newWriter(opts Options) *Writer {
	w := &Writer{
		opts: &opts, monitor: upload.NewMonitor(opts.FlushEvery, opts.Log),
		background: opts.Guard.NewGroup(), wake: make(chan struct{}, 1),
	}
	w.ctx, w.stop = context.WithCancel(opts.Guard.Context())
	w.Lease = newLease(w.monitor, opts.Log)
	opts.Stores.CheckLease = w.Lease.Check
	w.fence = &fence{stores: opts.Stores, local: opts.Local, standing: opts.Standing, lease: w.Lease}
	uploads := dedup.New(w.newUploader(0), dedup.Options{Local: opts.Local, Client: opts.Stores.Client, Damaged: opts.Damaged, Now: opts.Now})
	w.Committer = &Committer{opts: w.opts, fence: w.fence, monitor: w.monitor, uploads: uploads, timeline: journal.NewTimeline()}
	w.Committer.stages.init(cmp.Or(opts.StageSize, max(minStageSize, opts.SpoolSize/maxStages)))
	w.every(anchor.RenewEvery, func() { w.Lease.keep(w.ctx, opts.HasStandby || w.uploading()) })
	return w
}

// uploading reports whether more is pending than a small flush, or changes are being kept from the stores.
func (w *Writer) uploading() bool {
	pending, stalled := w.monitor.Stalled()
	if !pending { // as it is until Start has returned
		return false
	}
	_, failure := w.monitor.Failure()
	bytes, _ := w.opts.Local.Pending()
	return stalled != nil || failure != nil || bytes > maxInlineData || time.Since(w.Committer.LastSent()) < anchor.RenewEvery
}

// every calls fn at intervals, while the writer is open and has its lease.
func (w *Writer) every(interval time.Duration, fn func()) {
	w.background.Every(w.ctx, interval, func() {
		if w.Lease.Err() == nil {
			fn()
		}
	})
}

func (w *Writer) newUploader(movedAt uint64) *upload.Uploader {
	o := w.opts
	opts := upload.Options{
		Client: o.Stores.Client, Compress: o.Compress, Monitor: w.monitor, Guard: o.Guard, Now: o.Now,
		MovedAt: movedAt, SegmentSize: o.SegmentSize,
	}
	if movedAt == 0 { // nobody has asked for data that is only moved
		opts.Cache = o.Cache
	}
	return upload.New(opts)
}

// NewMover returns an uploader for data that is already in other segments.
func (w *Writer) NewMover() *upload.Uploader { return w.newUploader(w.opts.Local.Head().Number[1]) }

// GoOnFrom gives the writer what recovery has found: the highest sequence so far,
// and whether a head, or even a checkpoint, must be made although nothing has changed.
func (w *Writer) GoOnFrom(sequence uint64, needHead, needCheckpoint bool) {
	w.Committer.sequence, w.Committer.needCheckpoint = sequence, needCheckpoint
	if needHead {
		w.fence.headInDoubt.Store(true)
	}
}

// Start makes the head that recovery has asked for, if any, and begins the background work.
func (w *Writer) Start(ctx context.Context) error {
	c, local := w.Committer, w.opts.Local
	c.packed.Store(local.Head().Placed)
	c.stages.dropUpTo(local.Spool.End())
	if err := w.makeFirstHead(ctx); err != nil {
		return err
	}
	if !local.DB.Dirty() {
		c.lastCut.Store(time.Now())
	}
	if w.connect != nil {
		w.background.Go(w.keepConnecting)
	}
	w.background.Go(w.persistWhenDue)
	w.background.Go(w.flushWhenDue)
	w.background.Go(func() { c.keepStages(w.ctx) })
	w.background.Every(w.ctx, time.Second, func() { w.monitor.Sample(c.due()) })
	w.background.Go(func() { w.fence.watch(w.ctx) })
	w.background.Go(func() {
		select {
		case <-w.Lease.Lost():
			_ = w.fence.survey(w.ctx, local.Head) // for the status, which tells a takeover from a fork
		case <-w.ctx.Done():
		}
	})
	return nil
}

func (w *Writer) makeFirstHead(ctx context.Context) error {
	if w.Committer.needCheckpoint {
		return w.sync(ctx, closeTimeout)
	} else if !w.fence.headInDoubt.Load() {
		return nil
	}
	pause, err := w.Committer.Pause(ctx)
	if err != nil {
		return err
	}
	defer pause.Resume()
	return w.opts.Stores.WithReserve(ctx, func() error { return pause.RepeatHead(ctx) })
}

// CheckHistory reads all heads. The standing records what it finds.
func (w *Writer) CheckHistory(ctx context.Context) {
	if w.Lease.renewalFailing() {
		_ = w.Lease.Renew(ctx)
	}
	_ = w.fence.survey(ctx, w.opts.Local.Head)
}

// Stalled returns why the writer is not keeping the stores up to date, or nil.
func (w *Writer) Stalled() error {
	pending, stalled := w.monitor.Stalled()
	stalled = cmp.Or(w.Lease.offline(), stalled)
	// On a link that uploads have saturated, renewals can be late too.
	if stalled == nil && !pending {
		stalled = w.Lease.expired()
	}
	return cmp.Or(w.Lease.Err(), stalled)
}

// Finish uploads what is pending, after lastChange has run. It gives the lease up
// only if nothing is left that another machine would overtake. A writer that has
// lost its lease fails only if changes are pending.
func (w *Writer) Finish(ctx context.Context, lastChange func() error) error {
	db := w.opts.Local.DB
	absent := w.recheck(ctx)
	if err := w.Lease.Err(); err != nil {
		if !db.Dirty() {
			return nil
		}
		return errors.Join(fmt.Errorf("%w; %s, and porfs restore --unsynced copies that out", err, w.describePending()), db.Commit())
	}
	if err := lastChange(); err != nil {
		return errors.Join(err, db.Commit())
	}
	// The user may switch the machine off during a slow upload.
	w.background.Go(func() {
		if ctxsync.Sleep(w.ctx, persistInterval) == nil {
			w.persist()
		}
	})
	if err := w.sync(ctx, closeTimeout); err != nil {
		return err
	}
	w.ReleaseLease()
	return cmp.Or(absent, w.Acknowledge())
}

// ReleaseLease first ends the background work, so that no renewal can follow.
// It keeps the lease while a head is in doubt.
func (w *Writer) ReleaseLease() {
	w.stop()
	w.background.Wait()
	if w.fence.headInDoubt.Load() || cmp.Or(w.Lease.Err(), w.Lease.offline()) != nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), remote.BriefTimeout)
	defer cancel()
	if err := w.Lease.claim.Release(ctx); err != nil {
		w.opts.Log.Warn().Err(err).Msg("the lease is left to run out")
	}
}

// Close ends all work, and saves nothing.
func (w *Writer) Close() {
	w.stop()
	w.background.Wait()
	w.Committer.uploads.Close()
	w.Committer.stages.dropUpTo(space.Everything.End)
}
