package fs

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/fs/internal/usage"
	"github.com/porfs/porfs/keystore"
)

// These methods make a Volume an audit.Volume, an audit.Witness, an audit.Sizer and an audit.Rescuer.

var errNobodyUploads = errors.New("changes on this machine have not reached the store, and no mount is uploading them; run 'porfs sync'")

// Keystore returns the volume's keys.
//
// Deprecated: Use audit.OpenVolume for an auditor, and State.Keystore for the keys.
func (v *Volume) Keystore() *keystore.Keystore { return v.stores.Keys }

// Anchor returns the volume's configuration and heads.
//
// Deprecated: Use audit.OpenVolume for an auditor, and State.Config for the configuration.
func (v *Volume) Anchor() *anchor.Anchor { return v.stores.Anchor }

// Client returns the reader and writer of the volume's segments.
//
// Deprecated: Use audit.OpenVolume for an auditor, and FS or Open for data.
func (v *Volume) Client() *segment.Client { return v.stores.Client }

// AuditDir returns a folder for an auditor's records, which is this Volume's
// alone while it is open. It may not exist yet.
//
// Deprecated: Use audit.OpenVolume.
func (v *Volume) AuditDir() string { return filepath.Join(v.lock.Path, statedir.AuditDir) }

// Head returns the newest head.
func (v *Volume) Head() anchor.Head { return v.local.Head().Marshal() }

// LastUse returns when a program last read or wrote a file, or what it wrote was
// on its way to the stores. Mounting the volume counts, since use usually follows.
func (v *Volume) LastUse() time.Time {
	last := v.files.LastUse()
	if v.writer != nil && v.writer.Committer.LastSent().After(last) {
		return v.writer.Committer.LastSent()
	}
	return last
}

// Segments calls fn, in order of id, for each segment that the newest head needs.
func (v *Volume) Segments(fn func(segment.Entry) error) error {
	return v.callLocal(func() error { return v.local.SegmentsOften(fn) })
}

// Segment reports whether the newest head needs a segment.
func (v *Volume) Segment(id segment.ID) (entry segment.Entry, needed bool, err error) {
	err = v.callLocal(func() error {
		entry, needed, err = v.local.Segment(id)
		return err
	})
	return entry, needed, err
}

// SegmentsOf returns the segments that recovering a file or folder takes:
// those of its data, and the volume's metadata.
func (v *Volume) SegmentsOf(path string) (entries []segment.Entry, err error) {
	err = v.callLocal(func() error {
		head, state := v.local.Freeze()
		defer state.Close()
		shown, _, path, err := treeOf(state, path)
		if err == nil {
			entries, err = v.local.SegmentsOf(head, shown, path)
		}
		return err
	})
	return entries, err
}

// view runs fn on the current state of the metadata, which does not change meanwhile.
func (v *Volume) view(fn func(meta.Reader) error) error {
	return v.callLocal(func() error {
		state := v.local.DB.Snapshot()
		defer state.Close()
		return fn(state)
	})
}

// LogicalBytes returns how much data the files hold, as du would count it.
func (v *Volume) LogicalBytes() (bytes int64, err error) {
	err = v.callLocal(func() error {
		totals, err := v.files.Totals()
		bytes = int64(totals.Allocated)
		return err
	})
	return bytes, err
}

// Users returns the files, by path from the root, and the snapshots, by name,
// that need any of the given bytes. It walks the whole tree.
func (v *Volume) Users(ranges map[segment.ID][]segment.Range) (files, snapshots []string, err error) {
	err = v.view(func(state meta.Reader) error {
		files, snapshots, err = usage.Users(state, ranges)
		return err
	})
	return files, snapshots, err
}

// Unplaced returns the files and snapshots that refer to data which never
// reached a segment, and which the spool has lost. It reads all extents.
func (v *Volume) Unplaced() (files, snapshots []string, err error) {
	err = v.callLocal(func() error {
		state, gaps, err := v.local.SpoolGaps()
		if err != nil {
			return err
		}
		defer state.Close()
		files, snapshots, err = usage.Unplaced(state, gaps)
		return err
	})
	return files, snapshots, err
}

// CheckHistory goes to the newest head as a new machine would, and reads the
// others that are listed. Standing tells what it found.
func (v *Volume) CheckHistory(ctx context.Context) {
	_ = v.calls.Do(ctx, func(ctx context.Context) error { // Standing tells of a volume that has failed, too
		if v.writes() {
			v.writer.CheckHistory(ctx)
		} else {
			v.replica.CheckHistory(ctx)
		}
		return nil
	})
}

// Standing says what, apart from its segments, keeps the volume from being
// healthy. It makes no request.
func (v *Volume) Standing() anchor.Standing {
	if err := v.guard.Err(); err != nil {
		return anchor.Standing{Stalled: err, Unchecked: err, Setbacks: v.state.dir.Setbacks(), Moved: v.moved}
	}
	var stalled error
	if v.standingBy() {
		stalled = v.standby.lastFailure()
	} else if v.writer != nil {
		stalled = v.writer.Stalled()
	} else if v.local.DB.Dirty() || v.local.Borrowed() {
		stalled = errNobodyUploads
	}
	s := v.standing.Standing()
	s.Stalled, s.Full, s.Moved, s.Standby = stalled, v.stores.Full(), v.moved, v.standingBy()
	config := v.stores.Config()
	if config.Next != nil {
		s.Copied = v.local.Copied(config.Generation)
	}
	if config.Lock.Active() {
		s.LockProblem, s.Locking = v.state.dir.LockProblem(), v.locks.Extending()
	}
	if errors.Is(stalled, backend.ErrFull) {
		s.Full = stalled
	}
	return s
}

// Rewrite moves what is still needed of a damaged segment into a new one, and
// drops it. That works for metadata, which the machine also holds, and for data
// and snapshots if nothing needs the lost blocks.
func (v *Volume) Rewrite(ctx context.Context, id segment.ID) error {
	return v.callWriter(ctx, func(ctx context.Context) error { return v.collector.Rewrite(ctx, id) })
}

// Rescue looks for other copies of what a lost segment of data, or of a
// snapshot's list of files, lacks. If the caches and the stores hold enough
// records between them, it repairs the segment and reports so. Otherwise a
// writer moves what it finds into a new one.
func (v *Volume) Rescue(ctx context.Context, info segment.Info, lost []segment.Range) (repaired bool, err error) {
	err = v.calls.Do(ctx, func(ctx context.Context) error {
		repaired, err = v.finder.RepairInPlace(ctx, info)
		if repaired || err != nil || !v.writes() {
			return err
		}
		return v.collector.Rescue(ctx, info, lost)
	})
	return repaired, err
}
