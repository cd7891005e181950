package commit

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/spool"
	"github.com/porfs/porfs/fs/internal/upload"
	"github.com/porfs/porfs/internal/backoff"
	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// persistInterval bounds what a power loss takes of changes that nobody synced.
	persistInterval = 2 * time.Second
	// Syncing much of the spool would halve the speed of the writes that fill
	// it, and a head is about to make that needless. So while more than
	// bulkUnsynced is waiting and uploads work, the bound is bulkInterval.
	bulkUnsynced = 32 << 20
	bulkInterval = 15 * time.Second
	// An fsync covers all that has been written. So for sharedTime after one that
	// others were writing beside, they sync the spool whenever it is sharedUnsynced behind.
	sharedTime     = 2 * time.Second
	sharedUnsynced = 4 << 20
	// packAheadSize is how much must be waiting in the spool for it to be packed
	// before a flush asks for it.
	packAheadSize = 8 << 20
	// A full store may take in all of an upload before it refuses. So the rests between
	// flushes that nobody has asked for grow, unless pending data has been deleted.
	firstRest   = 100 * time.Millisecond
	longestRest = 5 * time.Minute
	// roomCheckInterval is how often a write looks whether a full spool has room again.
	roomCheckInterval = 10 * time.Millisecond
)

// persistWhenDue makes changes durable on local disk, until the writer stops.
func (w *Writer) persistWhenDue() {
	local, persisted := w.opts.Local, time.Now()
	local.Disk.KeepBallast()
	ctxsync.Every(w.ctx, persistInterval, func() {
		local.Disk.KeepBallast()
		_, failure := w.monitor.Failure()
		exposed := min(time.Since(persisted), w.Committer.sinceLastCut())
		if local.Spool.Unsynced() <= bulkUnsynced || failure != nil || exposed >= bulkInterval {
			persisted = time.Now()
			w.persist()
		}
	})
}

// persist is for when nobody waits for the outcome.
func (w *Writer) persist() {
	if err := w.commitLocally(); err != nil {
		w.monitor.NoteLocalFailure(err)
	}
}

// commitLocally syncs most of the spool first, since heads wait while the database commits.
func (w *Writer) commitLocally() error {
	w.opts.Local.Spool.SyncAhead()
	return w.opts.Local.DB.Commit()
}

// flushWhenDue runs until the writer stops or loses its lease.
func (w *Writer) flushWhenDue() {
	tick := time.NewTicker(min(time.Second, max(w.opts.FlushEvery/10, time.Millisecond)))
	defer tick.Stop()
	pauses, rests := upload.NewBackoff(), backoff.New(firstRest, longestRest)
	for restUntil := time.Now(); ; {
		select {
		case <-tick.C:
		case <-w.wake:
		case <-w.Lease.Lost():
			return
		case <-w.ctx.Done():
			return
		}
		if _, cause := w.monitor.Stalled(); !errors.Is(cause, backend.ErrFull) {
			rests.Reset()
		} else if time.Now().Before(restUntil) && w.Committer.deletions.none() {
			continue
		}
		err := w.flushIfDue()
		if errors.Is(err, backend.ErrFull) {
			restUntil = time.Now().Add(rests.Next())
		}
		if err == nil || errors.Is(err, errDeleted) {
			pauses.Reset()
		} else if pauses.Wait(w.ctx) == nil {
			w.monitor.NoteFlushFailure(err)
		}
	}
}

// flushIfDue flushes when changes have waited long or the spool is filling up,
// and in between packs what has piled up.
func (w *Writer) flushIfDue() error {
	c, local := w.Committer, w.opts.Local
	now, size := time.Now(), local.Spool.Size()
	switch {
	case w.Lease.offline() != nil:
	case !c.due():
		c.lastCut.Store(now)
		// A file of the spool outlives the last head if a write came just before the cut.
		if size > 0 {
			return c.Flush(w.ctx, nil)
		}
	case c.sinceLastCut() >= w.opts.FlushEvery/10*7, size >= w.opts.SpoolSize/2, size > local.Disk.Free(), local.Spool.Damaged():
		return c.flushUnlessDeleted(w.ctx)
	case c.packAheadDue(), c.deletions.many():
		return c.PackAhead(w.ctx)
	}
	return nil
}

// CheckWritable implements vfs.CommitPolicy.
func (w *Writer) CheckWritable() error {
	if w.standingBy.Load() || ctxsync.Closed(w.Lease.Lost()) {
		return syscall.EROFS
	}
	return nil
}

// WaitForRoom implements vfs.CommitPolicy.
func (w *Writer) WaitForRoom(ctx context.Context) error {
	c, local := w.Committer, w.opts.Local
	if time.Since(w.sharedFsync.Load()) < sharedTime && local.Spool.Unsynced() >= sharedUnsynced {
		_ = local.Spool.Sync() // a failure stays, for the next fsync to tell
	}
	for {
		size := local.Spool.Size()
		if size >= w.opts.SpoolSize/2 || c.packAheadDue() {
			ctxsync.Notify(w.wake)
		}
		c.stages.noteSpoolEnd(local.Spool.End())
		if err := cmp.Or(w.opts.Guard.Err(), w.CheckWritable()); err != nil || size < w.opts.SpoolSize {
			return err
		}
		// A write that the disk would refuse is better off waiting.
		if size-w.opts.SpoolSize < spool.Overdraft(ctx) && local.Disk.Free() >= 2*disk.Reserve {
			return nil
		}
		if err := ctxsync.Sleep(ctx, roomCheckInterval); err != nil {
			return err
		}
	}
}

// Fsync implements vfs.CommitPolicy. With RemoteFsync it waits for the stores without a timeout.
func (w *Writer) Fsync(ctx context.Context) error {
	local := w.opts.Local
	before := local.Spool.End()
	err := w.commitLocally()
	if local.Spool.End() != before {
		w.sharedFsync.Store(time.Now())
	}
	if err == nil {
		err = w.confirmLease(ctx)
	}
	if err = cmp.Or(err, w.CheckWritable()); err != nil || !w.opts.RemoteFsync {
		return err
	}
	if err := w.retry(ctx, noTimeout, w.flush); err != nil {
		return err
	}
	return w.Acknowledge()
}

// CatchUp implements vfs.CommitPolicy. A writer has the newest head already.
func (w *Writer) CatchUp(context.Context) {}
