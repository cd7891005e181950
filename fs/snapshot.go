package fs

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/snapshot/schedule"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
	"github.com/porfs/porfs/internal/ctxsync"
)

// scheduleInterval is how soon a snapshot that is due is taken, also after the machine has slept.
const scheduleInterval = 20 * time.Second

// ErrCopiedSnapshots means that something needs the volume and its snapshots in format 2.
var ErrCopiedSnapshots = snapshot.ErrCopied

// errOtherKind means that Options.Snapshot is not of the format that the volume was opened for.
var errOtherKind = errors.New("the snapshot has another format")

// A Snapshot is a state of all files that is kept until it is deleted.
type Snapshot struct {
	Name  string    `json:"name"`
	Time  time.Time `json:"time"`
	Files uint64    `json:"files"` // of any type, folders too
	Bytes uint64    `json:"bytes"`
	// Scheduled says that the schedule has taken it, and is going to delete it.
	Scheduled bool `json:"scheduled"`
}

// CheckSnapshotName refuses a name that is empty, longer than 255 bytes, or hard to type again.
func CheckSnapshotName(name string) error { return snapshot.CheckName(name) }

// Snapshots returns the volume's snapshots, oldest first.
func (v *Volume) Snapshots() ([]Snapshot, error) {
	v.files.Freshen()
	list := []Snapshot{}
	err := v.view(func(state meta.Reader) error {
		infos, err := snapshot.List(state)
		for _, info := range infos {
			list = append(list, Snapshot(info))
		}
		return err
	})
	return list, err
}

// OpenSnapshot opens a snapshot as a volume of its own, which only reads. It is
// short for PrepareFollower, and then Open with the mode Follow and Options.Snapshot.
// If there is no such snapshot, the error matches fs.ErrNotExist.
func (v *Volume) OpenSnapshot(ctx context.Context, name string) (*Volume, error) {
	if err := snapshot.CheckName(name); err != nil {
		return nil, err
	} else if err := v.PrepareFollower(ctx, name); err != nil {
		return nil, err
	}
	// The cache has one owner, and this volume may be using it.
	o := v.opts
	return Open(ctx, v.state, Options{
		Mode: Follow, Snapshot: name, CacheSize: -1, Log: o.Log, OnDamage: o.OnDamage, Fallback: o.Fallback,
		limits: o.limits, disk: o.disk, now: o.now,
	})
}

// showSnapshot returns the database with the tree that the volume is to show.
func (v *Volume) showSnapshot() (db meta.DB, err error) {
	if v.opts.Snapshot == "" || v.opts.loadsCopy {
		return v.local.DB, nil
	}
	if v.shown, err = snapshot.Show(v.local.DB, v.opts.Snapshot); errors.Is(err, snapshot.ErrCopied) {
		err = errOtherKind
	}
	return v.shown, err
}

// freezeShown returns the head, and a state with the tree that the volume shows.
func (v *Volume) freezeShown() (journal.Head, meta.Snapshot) {
	if v.shown == nil {
		return v.local.Freeze()
	}
	return v.local.Head(), v.shown.Snapshot()
}

// treeOf returns the tree that a path leads into, as it would in a mount, and the path
// within that. The snapshot is nil for the state's own tree.
func treeOf(state meta.Reader, path string) (_ tree.Reader, _ *kept.Snapshot, rest string, err error) {
	s, rest, err := vfs.SplitSnapshot(tree.Reader{Reader: state}, path)
	if s != nil {
		state = s.View(state)
	}
	return tree.Reader{Reader: state}, s, rest, err
}

// triesOtherKind reports whether opening has failed for going by the wrong format of snapshots.
func (o Options) triesOtherKind(failure error) bool {
	return errors.Is(failure, errOtherKind) || o.loadsCopy && errors.Is(failure, fs.ErrNotExist)
}

// CreateSnapshot keeps the current state under a name, and returns once that is in
// the stores. It copies no data, and in format 2 no metadata either.
func (v *Volume) CreateSnapshot(ctx context.Context, name string) (Snapshot, error) {
	if err := snapshot.CheckName(name); err != nil {
		return Snapshot{}, err
	}
	var info snapshot.Info
	err := v.callWriter(ctx, func(ctx context.Context) (err error) {
		info, err = v.snapshots.Create(ctx, name)
		return err
	})
	return Snapshot(info), err
}

// DeleteSnapshot forgets a snapshot. Garbage collection frees what only it needed.
func (v *Volume) DeleteSnapshot(ctx context.Context, name string) error {
	return v.callWriter(ctx, func(ctx context.Context) error { return v.snapshots.Delete(ctx, name) })
}

// A Schedule says how many of the latest hours, days, weeks and months keep their last
// scheduled snapshot. Only periods that have one count. The zero Schedule does nothing.
type Schedule struct {
	Hourly  int `json:"hourly"`
	Daily   int `json:"daily"`
	Weekly  int `json:"weekly"`
	Monthly int `json:"monthly"`
}

// Validate refuses a count that is negative or above 10,000.
func (s Schedule) Validate() error { return schedule.Schedule(s).Validate() }

// Schedule returns the volume's schedule of snapshots.
func (v *Volume) Schedule() (Schedule, error) {
	var s schedule.Schedule
	err := v.view(func(state meta.Reader) (err error) {
		s, err = schedule.Load(state)
		return err
	})
	return Schedule(s), err
}

// SetSchedule stores a schedule with the volume. KeepSchedule follows it.
func (v *Volume) SetSchedule(ctx context.Context, s Schedule) error {
	defer ctxsync.Notify(v.rescheduled)
	return v.callWriter(ctx, func(ctx context.Context) error { return v.snapshots.SetSchedule(ctx, schedule.Schedule(s)) })
}

// FollowSchedule takes a snapshot if one is due, and deletes those that the schedule no
// longer keeps. It does not wait for the stores.
func (v *Volume) FollowSchedule(ctx context.Context) error {
	return v.callWriter(ctx, func(ctx context.Context) error {
		taken, deleted, err := v.snapshots.FollowSchedule(ctx)
		if err == nil && (taken != "" || len(deleted) > 0) {
			v.opts.Log.Info().Str("taken", taken).Strs("deleted", deleted).Msg("followed the schedule of snapshots")
		}
		return err
	})
}

// KeepSchedule calls FollowSchedule at once, and then three times a minute until ctx ends.
func (v *Volume) KeepSchedule(ctx context.Context) {
	for failing := false; v.awaitWriting(ctx) && v.writer.Lease.Err() == nil; {
		err := v.FollowSchedule(ctx)
		if errors.Is(err, ErrClosed) || errors.Is(err, ErrFailed) || ctx.Err() != nil {
			return
		} else if err != nil && !failing {
			v.opts.Log.Warn().Err(err).Msg("cannot follow the schedule of snapshots, and trying on")
		}
		failing = err != nil
		select {
		case <-time.After(scheduleInterval):
		case <-v.rescheduled:
		case <-ctx.Done():
			return
		}
	}
}
