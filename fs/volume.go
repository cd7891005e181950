package fs

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/gc"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/locks"
	"github.com/porfs/porfs/fs/internal/pathfs"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/replica"
	"github.com/porfs/porfs/fs/internal/rescue"
	"github.com/porfs/porfs/fs/internal/reshape"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/standing"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/fs/internal/vfs"
	"github.com/porfs/porfs/internal/filelock"
)

// Why a volume cannot be opened or used.
var (
	// ErrRollback means that the stores show an older state than this machine has seen.
	ErrRollback = history.ErrRollback
	// ErrForked means that the stores hold a head which the volume's state does not build on.
	ErrForked = history.ErrForked
	// ErrBusy means that another process has the volume's local state open.
	ErrBusy = filelock.ErrHeld
	// ErrReadOnly means that the volume was not opened with Write, or has been taken over.
	ErrReadOnly = pathfs.ErrReadOnly
	// ErrClosed means that the volume has been closed. It also matches fs.ErrClosed.
	ErrClosed = failstop.ErrClosed
	// ErrFailed means that the volume has stopped after a panic.
	ErrFailed = failstop.ErrFailed
	// ErrLeavesVolume means that a path, or a symbolic link in it, leads out of the volume.
	ErrLeavesVolume = pathfs.ErrLeavesVolume
)

// failedCloseTimeout is how long Close waits for a volume that has failed, which may have left a lock held.
const failedCloseTimeout = 5 * time.Second

// A Volume is an open filesystem. It is safe for concurrent use.
type Volume struct {
	// Open sets these, and they do not change afterwards. None of the parts points back here.
	state      *State
	opts       Options
	guard      *failstop.Guard
	calls      *failstop.Calls // through which every exported method does its work
	background *failstop.Group
	moved      bool // opening has taken the volume to a new address

	stores    *remote.Stores
	lock      *statedir.Locked
	local     *local.Copy
	cache     *cache.Cache
	standing  *standing.Tracker
	replica   *replica.Replica
	writer    *commit.Writer // nil unless the mode is Write
	standby   *standby       // nil unless it has had to wait for the lease
	finder    *rescue.Finder
	collector *gc.Collector
	changer   *reshape.Changer
	locks     *locks.Keeper
	snapshots *snapshot.Manager
	shown     *snapshot.Shown // nil unless the volume shows a snapshot of format 2
	data      *space.Reader
	files     *vfs.FS
	paths     *pathfs.FS

	rescheduled chan struct{} // has KeepSchedule look at once
	closed      atomic.Bool
}

// callWriter runs work that needs the mode Write.
func (v *Volume) callWriter(ctx context.Context, fn func(context.Context) error) error {
	if v.writer == nil {
		return ErrReadOnly
	} else if v.standingBy() {
		return errStandby
	}
	return v.calls.Do(ctx, fn)
}

// callLocal runs work that makes no request, and so has no use for a context.
func (v *Volume) callLocal(fn func() error) error {
	return v.calls.Do(context.Background(), func(context.Context) error { return fn() })
}

// State returns what this machine keeps of the volume.
func (v *Volume) State() *State { return v.state }

// Failed returns a channel that is closed if the volume meets an internal error.
// It then logs the stack, and reads, writes and deletes nothing more. Its methods
// return ErrFailed, and its mount gives I/O errors. After Close it can be opened
// again, with all that a crash would have left.
func (v *Volume) Failed() <-chan struct{} { return v.guard.Failed() }

// Replaced returns a channel that is closed if another writer takes the volume
// over. From then on this one is read-only and out of date.
func (v *Volume) Replaced() <-chan struct{} {
	if v.writer == nil {
		return nil
	}
	return v.writer.Lease.Lost()
}

// Sync returns once every change so far is in the stores. If they fail for 90
// seconds it says what is pending, and the volume keeps trying. While history
// is forked it uploads all the same, and then fails with ErrForked.
// A reader fails if it opened offline, and shows changes that were never uploaded. A standby always fails.
func (v *Volume) Sync(ctx context.Context) error {
	if v.local.Borrowed() {
		return errors.New("this reader shows changes that have not reached the store; 'porfs sync STORE' uploads them")
	} else if v.writer == nil {
		return nil
	}
	return v.callWriter(ctx, v.writer.Sync)
}

// Missing returns the names of the stores that the latest Sync, Close or
// snapshot did without. Until they are repaired, its changes survive fewer
// failures than the volume is made for.
func (v *Volume) Missing() []string {
	if v.writer == nil {
		return nil
	}
	return v.writer.Missing()
}

// Pending returns the bytes of file data that have not reached the stores,
// whether any change at all has not, and the latest reason, if there is one.
// It may be called during Close and after.
func (v *Volume) Pending() (bytes int64, changes bool, cause error) {
	bytes, changes = v.local.Pending()
	if changes && v.writer != nil {
		cause = v.writer.Failure()
	}
	return bytes, changes, cause
}

// Unpacked returns the part of the pending bytes that is not yet on its way.
func (v *Volume) Unpacked() int64 {
	if v.writer == nil {
		return 0
	}
	return v.writer.Committer.Unpacked()
}

// Refresh catches up with the stores' newest head. A writer has that already,
// and fails if it has been replaced. A mount of a follower refreshes by itself.
func (v *Volume) Refresh(ctx context.Context) error {
	return v.calls.Do(ctx, func(ctx context.Context) error {
		if v.writes() {
			return v.writer.Lease.Check(ctx)
		}
		return v.replica.Refresh(ctx)
	})
}

// Close uploads what is pending and closes the volume, which must not be
// mounted. If the stores fail for half a minute it gives up, and says what
// stays in the spool for the next writer on this machine. It first interrupts
// the calls that are running, which end with ErrClosed as all later ones do.
func (v *Volume) Close(ctx context.Context) error {
	if v.closed.Swap(true) {
		return ErrClosed
	}
	return v.closeAfter(func() error {
		v.calls.Close()
		return v.guard.Do(func() error { return v.finish(ctx) })
	})
}

func (v *Volume) finish(ctx context.Context) error {
	if v.writer == nil {
		return nil
	} else if v.standingBy() {
		v.writer.ReleaseLease() // which it may just have taken
		return nil
	}
	err := v.writer.Finish(ctx, v.files.ReleaseAll)
	if err == nil && v.writer.Lease.Err() != nil {
		return v.replica.CheckSuccessor(ctx)
	}
	return err
}

// closeAfter runs last, and then closes all parts. If the volume has failed and
// that hangs, it is left running, and keeps the state folder locked.
func (v *Volume) closeAfter(last func() error) error {
	done := make(chan error, 1)
	go func() { done <- errors.Join(last(), v.guard.Cleanup(v.closeParts)) }()
	select {
	case err := <-done:
		return err
	case <-v.guard.Failed():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(failedCloseTimeout):
		return fmt.Errorf("%w; it cannot be closed, so its state stays locked until this process ends", v.guard.Err())
	}
}

// closeParts closes whatever is open, and saves nothing.
func (v *Volume) closeParts() (err error) {
	v.guard.Cancel()
	v.background.Wait()
	if v.writer != nil {
		v.writer.Close()
	}
	if v.files != nil {
		v.files.UnpinAll()
		v.data.Close()
	}
	if v.shown != nil {
		v.shown.Close()
	}
	if v.stores != nil {
		v.stores.Close()
	}
	if v.local != nil {
		err = v.local.Close()
	}
	if v.lock != nil {
		v.lock.Release()
	}
	return err
}
