package fs

import (
	"context"
	"errors"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/fs/internal/locks"
	"github.com/porfs/porfs/internal/ctxsync"
)

// LockOptions say how the stores are to lock the volume's objects. What they leave out stays as it is.
type LockOptions struct {
	// For is how long the state of any moment cannot be destroyed.
	For  time.Duration
	Mode backend.LockMode // at first backend.Governance
	// DryRun only checks the lock and counts its objects. It can do without the mode Write.
	DryRun bool
	// Progress, if set, is told the objects that have been locked, and are to be.
	Progress func(done, total int64)
}

// A LockReport describes a volume's lock.
type LockReport struct {
	DryRun  bool             `json:"dry_run"`
	Mode    backend.LockMode `json:"mode"`
	Seconds int64            `json:"for_seconds"`
	// Until is how long all that the volume now holds is protected.
	Until time.Time `json:"protected_until,omitzero"`

	Stores   []string `json:"stores"`
	Unlocked []string `json:"not_locked,omitempty"` // why the volume's other stores are left out
	// Objects is how many each extension locks, with a request for each, and Bytes is their size.
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
	// ExtendSeconds is the time from one extension to the next.
	ExtendSeconds float64 `json:"extend_every_seconds"`
}

// Lock has S3 Object Lock protect all that the newest head needs, and returns once it does. New
// objects are locked as they are written. KeepLocked or another call must extend the locks in time.
func (v *Volume) Lock(ctx context.Context, opts LockOptions) (LockReport, error) {
	if opts.Progress == nil {
		opts.Progress = func(int64, int64) {}
	}
	var p locks.Plan
	var err error
	if opts.DryRun {
		err = v.calls.Do(ctx, func(ctx context.Context) (err error) {
			p, err = v.locks.Plan(ctx, opts.For, opts.Mode)
			return err
		})
	} else {
		err = v.callWriter(ctx, func(ctx context.Context) (err error) {
			p, err = v.locks.Set(ctx, opts.For, opts.Mode, opts.Progress)
			return err
		})
	}
	return LockReport{
		DryRun: opts.DryRun, Mode: p.Mode, Seconds: p.Seconds, Until: v.stores.Config().ProtectedUntil(),
		Stores: p.Stores, Unlocked: p.Unlocked, Objects: p.Objects, Bytes: p.Bytes, ExtendSeconds: p.ExtendEvery().Seconds(),
	}, err
}

// EndLock stops locking. What is locked stays so until its time, and GC then frees what has been deleted of it.
func (v *Volume) EndLock(ctx context.Context) error { return v.callWriter(ctx, v.locks.End) }

// ExtendLocks is Lock without a change, if the volume is a writer and has a lock that is due. It reports whether it was.
func (v *Volume) ExtendLocks(ctx context.Context, progress func(done, total int64)) (due bool, err error) {
	if v.writer == nil || v.Offline() || !v.locks.Due() {
		return false, nil
	}
	_, err = v.Lock(ctx, LockOptions{Progress: progress})
	return true, err
}

// KeepLocked extends the locks in time until ctx ends, and then frees the versions whose locks have run out.
func (v *Volume) KeepLocked(ctx context.Context) {
	for failed := false; v.awaitWriting(ctx) && v.writer.Lease.Err() == nil; {
		pause := 5 * time.Second // in which a lock may be set
		if lock := v.stores.Config().Lock; lock.Active() && failed {
			pause = min(max(lock.Period()/50, time.Second), time.Hour)
		} else if lock.Active() {
			pause = min(max(lock.Period()/50, time.Second), pause)
		}
		if ctxsync.Sleep(ctx, pause) != nil {
			return
		}
		due, err := v.ExtendLocks(ctx, nil)
		if failed = err != nil; due && !failed {
			_, err = v.freeVersions(ctx, false)
		}
		if errors.Is(err, ErrClosed) || errors.Is(err, ErrFailed) || ctx.Err() != nil {
			return
		} else if err != nil {
			v.opts.Log.Warn().Err(err).Msg("the locks on objects are left for the next attempt")
		}
	}
}

// CheckLocks reads the locks on a sample of objects. Standing tells what it found.
func (v *Volume) CheckLocks(ctx context.Context) {
	config := v.stores.Config()
	if !config.Lock.Active() {
		return
	}
	_ = v.calls.Do(ctx, func(ctx context.Context) error { // Standing tells of a volume that has failed, too
		if v.writes() || v.replica.Refresh(ctx) == nil {
			v.locks.Sample(ctx, config)
		}
		return nil
	})
}
