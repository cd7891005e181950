package fs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/gc"
	"github.com/porfs/porfs/internal/ctxsync"
)

// DefaultGrace is how long readers are usually given to move on to a new head.
const DefaultGrace = time.Hour

// GCOptions say how to collect garbage.
type GCOptions struct {
	// Grace is how long an object stays after it was first found unneeded.
	Grace  time.Duration
	DryRun bool
	// Progress, if set, is told the bytes that have been moved, and are to be.
	Progress func(done, total int64)
}

// A GCReport says what a pass plans to do, in a dry run, or what became of that plan.
type GCReport struct {
	DryRun    bool  `json:"dry_run"`
	LiveBytes int64 `json:"live_bytes"` // of data, after compression and before parity

	Dropped    int   `json:"segments_dropped"`   // nothing needed them
	Rewritten  int   `json:"segments_rewritten"` // mostly dead, or small
	Unreadable int   `json:"segments_unreadable"`
	MovedBytes int64 `json:"moved_bytes"`

	DeletedObjects int   `json:"deleted_objects"`
	FreedBytes     int64 `json:"freed_bytes"`
	WaitingObjects int   `json:"waiting_objects"` // for their grace period to end
	WaitingBytes   int64 `json:"waiting_bytes"`
	// Held says why nothing was deleted although its grace period had ended.
	Held string `json:"held,omitempty"`
	// Full says what a store still has no room for, after the pass has freed all that it could.
	Full string `json:"full,omitempty"`
	// DeletedAhead counts the files whose deletion went to a full store ahead of
	// changes that did not fit.
	DeletedAhead int `json:"files_deleted_ahead,omitempty"`

	// Versions is set for a volume that has or had a lock. In the stores that lock
	// objects, deleting only hides them, and their room is free once their versions are destroyed.
	Versions *VersionsReport `json:"versions,omitempty"`
}

// A VersionsReport counts the versions of objects that nothing needs. A dry run counts all as locked.
type VersionsReport struct {
	Destroyed      int   `json:"destroyed"`
	DestroyedBytes int64 `json:"destroyed_bytes"`
	Locked         int   `json:"locked"`
	LockedBytes    int64 `json:"locked_bytes"`
}

// GC gives up the segments that are not worth keeping, and deletes the objects
// that no head has needed for the grace period. Only a dry run can do without
// the mode Write.
func (v *Volume) GC(ctx context.Context, opts GCOptions) (GCReport, error) {
	r, err := v.collect(ctx, gc.Options{Grace: opts.Grace, Progress: opts.Progress}, opts.DryRun)
	report := GCReport{
		DryRun: opts.DryRun, LiveBytes: r.LiveBytes,
		Dropped: r.Dropped, Rewritten: r.Rewritten, Unreadable: r.Unreadable, MovedBytes: r.MovedBytes,
		DeletedObjects: r.Deleted.Objects, FreedBytes: r.Deleted.Bytes, WaitingObjects: r.Waiting.Objects, WaitingBytes: r.Waiting.Bytes,
		DeletedAhead: r.DeletedAhead,
	}
	if r.Full != nil {
		report.Full = r.Full.Error()
	}
	if r.Held != nil {
		report.Held = r.Held.Error()
	}
	if err == nil && r.Held == nil && v.stores.Config().Lock != nil {
		var versions gc.Versions
		versions, err = v.freeVersions(ctx, opts.DryRun)
		report.Versions = &VersionsReport{versions.Destroyed.Objects, versions.Destroyed.Bytes, versions.Locked.Objects, versions.Locked.Bytes}
	}
	return report, err
}

func (v *Volume) freeVersions(ctx context.Context, dryRun bool) (versions gc.Versions, err error) {
	err = v.calls.Do(ctx, func(ctx context.Context) error {
		versions, err = v.collector.FreeVersions(ctx, dryRun)
		return err
	})
	if err != nil {
		return versions, fmt.Errorf("freeing the versions of deleted objects: %w", err)
	}
	return versions, nil
}

func (v *Volume) collect(ctx context.Context, opts gc.Options, dryRun bool) (report gc.Report, err error) {
	call, pass := v.callWriter, v.collector.Run
	if dryRun {
		call, pass = v.calls.Do, v.collector.DryRun
	}
	err = call(ctx, func(ctx context.Context) error {
		report, err = pass(ctx, opts)
		return err
	})
	if err != nil {
		return report, fmt.Errorf("collecting garbage: %w", err)
	}
	return report, nil
}

// KeepTidy collects garbage now and then, until ctx ends. Apart from one pass a day, it
// spends at most a twentieth of the time on that, and none while nothing changes.
func (v *Volume) KeepTidy(ctx context.Context, grace time.Duration) {
	if !v.awaitWriting(ctx) {
		return
	}
	interval := min(max(grace/2, 5*time.Second), 15*time.Minute)
	var tidyAt anchor.Number
	var excused time.Time
	for pause := interval; ctxsync.Sleep(ctx, pause) == nil && v.writer.Lease.Err() == nil; {
		began, head := time.Now(), v.local.Head().Number
		if head == tidyAt && !v.collector.FullPassDue() {
			continue
		}
		report, err := v.collect(ctx, gc.Options{Grace: grace, Background: true}, false)
		switch tidyAt = (anchor.Number{}); {
		case errors.Is(err, ErrClosed), errors.Is(err, ErrFailed):
			return
		case err != nil && ctx.Err() == nil:
			v.opts.Log.Warn().Err(err).Msg("garbage is left for the next pass")
		case err == nil && report.Waiting.Objects == 0:
			tidyAt = head
		}
		if report.Held != nil {
			v.opts.Log.Warn().Str("reason", report.Held.Error()).Msg("garbage is kept")
		}
		if report.Deleted.Bytes > 0 {
			v.opts.Log.Info().Int64("freed_bytes", report.Deleted.Bytes).Int64("moved_bytes", report.MovedBytes).Msg("collected garbage")
		}
		// A large volume's daily listing must not keep the quick passes waiting.
		if pause = max(interval, 20*time.Since(began)); pause > time.Hour && began.Sub(excused) >= 24*time.Hour {
			pause, excused = interval, began
		}
	}
}
