package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/replica"
	"github.com/porfs/porfs/fs/internal/rewind"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/internal/ctxsync"
)

// RewindOptions say how to rewind a store.
type RewindOptions struct {
	AsOf     time.Time // by the store's clock
	DryRun   bool
	Takeover bool // go ahead although a writer's lease has not run out
	// Secret gives the passphrase or the recovery key of that time. It is called only if this machine lacks the key.
	Secret func() (string, error)
	// Progress, if set, is told the objects that have been dealt with, and are to be. Any goroutine may call it.
	Progress func(done, total int64)
}

// A RewindReport says what a rewind has done, or would do.
type RewindReport struct {
	DryRun bool      `json:"dry_run"`
	AsOf   time.Time `json:"as_of"`
	// Head was the newest then, and HeadTime is when it was made. Without one, Problem says why the volume did not open then.
	Head     string    `json:"head,omitempty"`
	HeadTime time.Time `json:"head_time,omitzero"`
	Problem  string    `json:"problem,omitempty"`
	// Missing says what the store then lacked of that head's data. It is checked only if the store holds all pieces.
	Missing string `json:"missing,omitempty"`

	Restored      int64 `json:"objects_restored"`
	RestoredBytes int64 `json:"restored_bytes"`
	Hidden        int64 `json:"objects_hidden"`
	Unchanged     int64 `json:"objects_unchanged"`
	// Undo is the time to rewind to, to get back what the store held before.
	Undo time.Time `json:"undo_as_of"`
	// NoLock says that the bucket has Object Lock, and that the volume did not use it then.
	NoLock bool `json:"no_lock,omitempty"`
	// Unlocked says that the volume has a lock, and that the store has refused it for the copies.
	Unlocked bool `json:"unlocked,omitempty"`
	// Others are the volume's other stores, which stay as they are.
	Others []string `json:"other_stores"`
	// Reconfigured says that the passphrase, the lock or another setting has changed since. The earlier ones hold
	// again, unless there are Rivals: other stores that hold a later configuration, or that could not be asked.
	Reconfigured bool     `json:"reconfigured,omitempty"`
	Rivals       []string `json:"later_configuration_in,omitempty"`
	// LeftOut are the stores that have joined the volume since, and that the rewind takes out of it again. Their objects stay.
	LeftOut []string `json:"stores_left_out,omitempty"`
	// Reshaped says that the key, the parity or the format has changed since. A machine that has seen that must start afresh.
	Reshaped bool `json:"reshaped,omitempty"`
}

func isWrecked(err error) bool {
	return errors.Is(err, anchor.ErrNoVolume) || errors.Is(err, anchor.ErrUnreadable) || errors.Is(err, anchor.ErrNoHead)
}

// Rewind brings a bucket that keeps versions back to an earlier time. It destroys no version, so
// another call can undo it. A volume must open at that time or now. Its other stores stay as they are.
func (h Home) Rewind(ctx context.Context, loc location.Location, opts RewindOptions) (RewindReport, error) {
	report := RewindReport{DryRun: opts.DryRun, AsOf: opts.AsOf, Others: []string{}}
	if known, slot, _ := h.remembered(loc); known != nil { // which adds the endpoint
		loc = known.Stores()[slot]
	}
	store, err := h.dial.Member(ctx, loc)
	if err != nil {
		return report, err
	} else if store.Versions == nil {
		return report, fmt.Errorf("%s is a directory, and keeps no earlier versions", loc.Name())
	}
	job := &rewind.Job{Store: store, AsOf: opts.AsOf, Progress: func(int64) {}}
	count, err := job.Count(ctx)
	switch {
	case err != nil:
		return report, err
	case count.Earliest.IsZero():
		return report, fmt.Errorf("%s has no version of a volume's configuration, or none of a head; only a bucket with versioning keeps what is deleted", loc.Name())
	case opts.AsOf.Before(count.Earliest):
		return report, fmt.Errorf("%s keeps nothing from that time that would open; the earliest is of %s", loc.Name(), count.Earliest.Local().Format(time.RFC3339))
	}
	report.Restored, report.RestoredBytes, report.Hidden, report.Unchanged = count.Revived, count.RevivedBytes, count.Hidden, count.Unchanged
	report.Undo = count.Latest
	m, err := h.checkRewind(ctx, loc, job, opts, &report)
	var later rewind.Later
	if err == nil && report.Head != "" {
		later, report.Rivals, err = h.since(ctx, job, m)
		if report.Reconfigured = later.Any(); err == nil && len(report.Rivals) == 0 {
			report.LeftOut, report.Reshaped = later.Added(), later.Reshaped()
		}
	}
	if err != nil || opts.DryRun {
		return report, err
	}
	states, release, err := h.holdForRewind(ctx, loc, m.Volume)
	if err != nil {
		return report, err
	}
	defer release()
	if !opts.Takeover {
		if err := m.anchorIn(store).CheckFree(ctx, time.Now()); err != nil {
			return report, err
		}
	}
	if lock := m.Lock; lock.Active() && m.Slot >= 0 && m.SlotsAt(lock.Stores).Has(m.Slot) {
		job.Lock = new(lock.ForWrites(time.Now()))
	}
	if opts.Progress != nil {
		job.Progress = func(done int64) { opts.Progress(done, count.Revived+count.Hidden) }
	}
	// Some stores date versions in whole seconds, and the copies must be later than the time that undoes them.
	if err := ctxsync.Sleep(ctx, min(time.Second, time.Until(count.Latest.Add(time.Second)))); err != nil {
		return report, err
	}
	if err = job.Run(ctx); err == nil && report.Reconfigured && len(report.Rivals) == 0 {
		err = job.Outrank(ctx, later)
	}
	if err == nil && report.Head != "" {
		err = m.takeAddress(ctx, store, states)
	}
	if err != nil {
		return report, fmt.Errorf("%w; the rewind is not finished, and goes on when it is run again", err)
	}
	report.Unlocked = job.Unlocked.Load()
	return report, nil
}

// takeAddress clears what would keep the volume out of a store that has been rewound: claims
// under a later key, and this machine's record of another volume that was made there since.
func (m moment) takeAddress(ctx context.Context, store backend.Store, states []*State) error {
	for _, s := range states {
		if s.ID() == m.Volume {
			continue
		} else if err := s.dir.Retire(); err != nil {
			return err
		}
	}
	return m.anchorIn(store).DeleteLaterClaims(ctx)
}

// checkRewind returns the volume of the time that is asked for or, to undo a rewind of a wrecked store, that of now.
func (h Home) checkRewind(ctx context.Context, loc location.Location, job *rewind.Job, opts RewindOptions, report *RewindReport) (moment, error) {
	m, err := h.openMoment(ctx, loc, job.Past(), opts.Secret)
	if isWrecked(err) {
		report.Problem = err.Error()
		if m, err = h.openMoment(ctx, loc, job.Store, opts.Secret); isWrecked(err) {
			err = fmt.Errorf("at that time the volume in %s did not open either (%s); choose an earlier one%s", loc.Name(), report.Problem, anchor.RewindHint(ctx, job.Store))
		}
	} else if err == nil {
		report.Head, report.HeadTime = m.head.Number.String(), m.head.Time
		report.NoLock = !m.Lock.Active() && job.Store.Versions.CanLock(ctx) == nil
		if err = m.checkData(ctx, job.Past()); errors.Is(err, segment.ErrLost) || errors.Is(err, replica.ErrShort) {
			report.Missing, err = err.Error(), nil
		}
	}
	for _, slot := range m.Slots().List() {
		if slot != m.Slot {
			report.Others = append(report.Others, m.Stores[slot])
		}
	}
	return m, err
}

// holdForRewind locks and returns this machine's states of a volume, and of any other that it knows in the same store.
func (h Home) holdForRewind(ctx context.Context, loc location.Location, volume string) (held []*State, release func(), err error) {
	states, err := h.Known()
	if err != nil {
		return nil, nil, err
	}
	var locks []*statedir.Locked
	release = func() {
		for _, lock := range locks {
			lock.Release()
		}
	}
	for _, s := range states {
		if s.ID() != volume && !slices.ContainsFunc(s.Stores(), loc.SamePlace) {
			continue
		}
		lock, err := s.dir.Lock(ctx)
		if err != nil {
			release()
			return nil, nil, fmt.Errorf("%w; unmount the volume before a rewind", err)
		}
		held, locks = append(held, s), append(locks, lock)
	}
	return held, release, nil
}

// RewindHint returns a clause to put after a message, which tells of 'porfs store rewind', if a store
// keeps earlier versions of a volume's objects. Otherwise it returns "".
func (h Home) RewindHint(ctx context.Context, loc location.Location) string {
	store, err := h.dial.Member(ctx, loc)
	if err != nil {
		return ""
	}
	return anchor.RewindHint(ctx, store)
}

// withRewindHint is for a failure to open the volume.
func (s *State) withRewindHint(ctx context.Context, err error) error {
	wrecked := isWrecked(err) || errors.Is(err, ErrRollback) || errors.Is(err, anchor.ErrOtherVolume) || errors.Is(err, segment.ErrLost)
	if !wrecked || errors.Is(err, anchor.ErrAbsent) || errors.Is(err, ErrForked) || errors.Is(err, anchor.ErrDiverged) { // the first has the hint
		return err
	}
	for _, loc := range s.Stores() {
		if hint := s.home.RewindHint(ctx, loc); hint != "" {
			return fmt.Errorf("%w%s", err, hint)
		}
	}
	return err
}
