package fs

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/fuse"
	"github.com/porfs/porfs/fs/internal/replica"
	"github.com/porfs/porfs/internal/backoff"
	"github.com/porfs/porfs/internal/ctxsync"
)

var errStandby = fmt.Errorf("%w: this is a standby, and changes are made where the volume is being written", ErrReadOnly)

// A standby is the part of a volume that was opened with Wait while another machine had the lease.
// It keeps the machine's main copy at the newest head, so that the same volume, and the same
// mount, can go on as the writer.
type standby struct {
	watch    *anchor.Watch // belongs to the goroutine that waits for the lease
	promoted chan struct{} // is closed once the volume accepts changes
	advanced chan struct{} // has the kernel's cached pages dropped

	mountMu sync.Mutex   // is held while the volume is mounted, and to drop those pages
	mount   *fuse.Server // guarded by mountMu; nil without one

	mu      sync.Mutex
	failure error // guarded by mu; why it could not take over at its latest look
}

// A standbyPolicy is the vfs.CommitPolicy of a standby, before and after it takes over.
type standbyPolicy struct {
	*commit.Writer
	reader replica.ReadOnly
}

func (p standbyPolicy) CatchUp(ctx context.Context) { p.reader.CatchUp(ctx) }

func (p standbyPolicy) Fsync(ctx context.Context) error {
	if p.StandingBy() {
		return p.reader.Fsync(ctx)
	}
	return p.Writer.Fsync(ctx)
}

// Writing returns a channel that is closed once the volume has been the writer. For a
// standby that is when it takes over, and for a reader never.
func (v *Volume) Writing() <-chan struct{} {
	switch {
	case v.standby != nil:
		return v.standby.promoted
	case v.writer == nil:
		return nil
	}
	writing := make(chan struct{})
	close(writing)
	return writing
}

func (v *Volume) standingBy() bool { return v.standby != nil && !ctxsync.Closed(v.standby.promoted) }

// writes reports whether the volume is a writer, and no standby.
func (v *Volume) writes() bool { return v.writer != nil && !v.standingBy() }

// awaitWriting reports whether the volume is a writer, or becomes one while ctx lasts and it is open.
func (v *Volume) awaitWriting(ctx context.Context) bool {
	if v.standingBy() {
		select {
		case <-v.standby.promoted:
		case <-v.guard.Context().Done():
		case <-ctx.Done():
		}
	}
	return v.writes()
}

// openWaiting opens a writer if no other machine has the lease, and otherwise a standby.
func (v *Volume) openWaiting(ctx context.Context) error {
	watch := v.stores.Anchor.Watch(v.state.dir.Holder(v.lock), v.opts.now)
	wait, err := watch.MustWait(ctx)
	if err != nil {
		return err
	} else if !wait {
		if err := v.openWriter(ctx, v.acquirer(false)); !errors.Is(err, anchor.ErrLeaseHeld) {
			return err
		}
	}
	if err := watch.CheckRights(ctx); err != nil {
		return err
	}
	if v.local.DB.Dirty() {
		if err := v.resumeUnlessOvertaken(ctx, watch); !errors.Is(err, replica.ErrOvertaken) {
			return err
		} else if err := v.setPendingAside(); err != nil {
			return err
		}
	}
	if _, err := v.replica.Recover(ctx); err != nil {
		return err
	}
	v.standby = &standby{watch: watch, promoted: make(chan struct{}), advanced: make(chan struct{}, 1)}
	v.writer = commit.NewStandbyWriter(v.writerOptions())
	return v.move()
}

// resumeUnlessOvertaken is for a copy with pending changes, which cannot follow. A successor makes
// a head at once. Until there is one, the other claim may be of a machine that never got that far.
func (v *Volume) resumeUnlessOvertaken(ctx context.Context, watch *anchor.Watch) error {
	intent, err := v.local.Intent()
	if err != nil {
		return err
	}
	for own, began := max(v.local.Head().Number[0], intent[0]), time.Now(); ; {
		if epoch, err := v.replica.HighestEpoch(ctx); err != nil { // a rollback or a fork needs a person
			return err
		} else if epoch > own {
			return replica.ErrOvertaken
		}
		if err = watch.Check(ctx); err == nil {
			err = v.openWriter(ctx, watch.Acquire)
		}
		if !errors.Is(err, anchor.ErrLeaseHeld) {
			return err
		} else if time.Since(began) > 2*anchor.LeaseTime {
			return fmt.Errorf("%w, which has made no head after this machine's; this one holds changes that are not uploaded, and so cannot be a standby", err)
		} else if err := ctxsync.Sleep(ctx, anchor.WatchEvery); err != nil {
			return err
		}
	}
}

// setPendingAside is for changes that the other writer has started without. They must not come
// back later, after programs have seen the volume go on from there.
func (v *Volume) setPendingAside() error {
	if offline, err := v.local.WasOffline(); err != nil {
		return err
	} else if offline {
		return errors.New("this machine cannot be a standby while it holds changes that were made offline; mount it once as the writer, which uploads them")
	}
	return v.local.SetAside()
}

// standBy follows the volume in the background, until it takes over or is closed.
func (v *Volume) standBy() {
	following, stop := context.WithCancel(v.guard.Context())
	v.files.FreshenWith(v.replica.Follow(following, v.background))
	v.background.Go(func() { v.standby.keepPagesFresh(following) })
	v.background.Go(func() {
		defer stop()
		_ = v.calls.Do(v.guard.Context(), func(ctx context.Context) error { // Standing tells what keeps it from taking over
			if err := v.awaitLease(ctx); err != nil {
				return err
			}
			stop()
			return v.promote(ctx)
		})
	})
}

// awaitLease returns once the writer holds the lease, and the local copy the newest head.
func (v *Volume) awaitLease(ctx context.Context) error {
	s, holder := v.standby, ""
	for {
		err := s.watch.Check(ctx)
		if err == nil {
			if err = v.takeLease(ctx); err == nil {
				return nil
			}
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case !errors.Is(err, anchor.ErrLeaseHeld):
			v.noteStandbyFailure(err)
		case s.setFailure(nil) || holder != err.Error():
			holder = err.Error()
			v.opts.Log.Info().Str("reason", holder).Msg("standing by")
		}
		if err := ctxsync.Sleep(ctx, anchor.WatchEvery); err != nil {
			return err
		}
	}
}

// takeLease catches up first, since the lease is not renewed before the writer has it.
func (v *Volume) takeLease(ctx context.Context) error {
	if err := v.stores.CheckNoCopy(ctx); err != nil {
		return err
	} else if err := v.stores.Connect(ctx, nil); err != nil {
		return err
	} else if err := v.replica.Refresh(ctx); err != nil {
		return err
	}
	lease, err := v.acquireLease(ctx, v.standby.watch.Acquire)
	if err != nil {
		return err
	}
	found, err := v.replica.TakeOver(ctx)
	if err != nil {
		return err
	}
	v.local.Spool.SkipTo(v.local.Head().Placed)
	v.writer.Hold(lease)
	v.goOnFrom(found)
	return nil
}

// promote makes the first head, and then accepts changes. It tries for as long as it has the lease.
func (v *Volume) promote(ctx context.Context) error {
	s := v.standby
	v.files.FreshenWith(func() {})
	for pauses := backoff.New(time.Second, anchor.RenewEvery); ; {
		err := v.startWriter(ctx)
		if err == nil {
			break
		} else if ctx.Err() != nil {
			return err
		}
		v.noteStandbyFailure(err)
		if v.writer.Lease.Err() != nil || pauses.Wait(ctx) != nil {
			return err
		}
	}
	s.dropPages()
	v.writer.AcceptChanges()
	close(s.promoted)
	v.files.UnpinAll()
	v.opts.Log.Info().Stringer("head", v.local.Head().Number).Msg("this mount has taken over, and is now the writer")
	if err := v.finishDeletions(ctx); err != nil {
		v.opts.Log.Warn().Err(err).Msg("files that were deleted while they were open keep their room until the next mount")
	}
	return nil
}

func (v *Volume) noteStandbyFailure(err error) {
	if errors.Is(err, anchor.ErrKeyChanged) {
		err = fmt.Errorf("%w; unmount it, and mount it again with the new passphrase or recovery key", anchor.ErrKeyChanged)
	} else if errors.Is(err, anchor.ErrAbsent) {
		err = fmt.Errorf("%w; if the writer has moved the volume to another store, mount the standby again from there", err)
	}
	if v.standby.setFailure(fmt.Errorf("this standby could not take over: %w", err)) {
		v.opts.Log.Warn().Err(err).Msg("this standby could not take over now, and keeps trying")
	}
}

// setFailure reports whether a failure has begun or ended.
func (s *standby) setFailure(err error) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changed, s.failure = (s.failure == nil) != (err == nil), err
	return changed
}

func (s *standby) lastFailure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// keepPagesFresh has a goroutine to itself, since a read can bring a new head while the kernel has its pages locked.
func (s *standby) keepPagesFresh(ctx context.Context) {
	for {
		select {
		case <-s.advanced:
			s.dropPages()
		case <-ctx.Done():
			return
		}
	}
}

func (s *standby) dropPages() {
	s.mountMu.Lock()
	defer s.mountMu.Unlock()
	if s.mount != nil {
		s.mount.DropPages()
	}
}
