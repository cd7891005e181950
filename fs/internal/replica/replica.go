// Package replica brings the local copy of a volume to the head that its stores
// show: when the volume opens, after a crash or a rollback, and while another
// machine writes. It only reads from the stores, and knows nothing of files.
package replica

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/standing"
	"github.com/porfs/porfs/internal/ctxsync"
)

// ErrOvertaken is for a reader whose copy only a writer may set aside.
var ErrOvertaken = errors.New("another writer has changed the volume, and this machine holds changes that it never uploaded")

// Options say what a replica is for. fs.Options explains them.
type Options struct {
	Stores   *remote.Stores
	Local    *local.Copy
	Standing *standing.Tracker
	Log      zerolog.Logger
	Now      func() time.Time

	Writer, Follower          bool
	AcceptRollback, KeepLocal bool
	Unsynced                  bool
	// Snapshot is the name of one in format 1, whose tree the copy gets in the place of the head's.
	Snapshot, Head string

	// OnAdvance is told when Refresh has moved the copy to another head.
	OnAdvance func()
	// KeepAsBranch has a writer put the local state into the stores, as a head before an epoch.
	KeepAsBranch func(ctx context.Context, beforeEpoch uint64) error
}

func (o *Options) rollbackChosen() bool { return o.AcceptRollback || o.KeepLocal }

// A Replica is safe for concurrent use once OpenReader or Recover has returned.
type Replica struct {
	opts *Options

	// refreshMu is held while the copy catches up. A survey takes its own lock first.
	refreshMu ctxsync.Mutex
	loader    loader // guarded by refreshMu
	offline   bool   // likewise; a reader has yet to connect to the stores

	leads atomic.Bool // it has followed another writer, and is now the writer itself; is first set under refreshMu
}

// New returns a replica that has made no request yet.
func New(opts Options) *Replica { return &Replica{opts: &opts, loader: loader{Options: &opts}} }

// A Need is what a writer must do before it can rely on the stores' last head being its own.
type Need int

// The needs, from the least to the greatest.
const (
	// NeedNothing means that the stores' last head is the local one.
	NeedNothing Need = iota
	// NeedHead means that another head may come after the local one, or have its
	// number. The writer must put a new one after them all.
	NeedHead
	// NeedCheckpoint means that the streams of the local head may be gone too.
	// The new head must hold all metadata.
	NeedCheckpoint
)

// Recovered says where a writer goes on from.
type Recovered struct {
	Need Need
	// Sequence is the highest that any head has had, as far as this machine knows.
	Sequence uint64
	Survey   standing.Survey
}

// HighestEpoch returns an epoch that a new lease must exceed. Like Recover, it refuses a rollback.
func (r *Replica) HighestEpoch(ctx context.Context) (uint64, error) {
	found, err := finder{Options: r.opts, opening: true}.find(ctx)
	if err != nil {
		return 0, err
	}
	intent, err := r.opts.Local.Intent()
	return max(found.highest[0], intent[0]), err
}

// Recover brings the copy to the newest head when the volume opens. A writer
// takes the lease first, since the last holder may write a head until then.
func (r *Replica) Recover(ctx context.Context) (Recovered, error) {
	run := r.newRecovery(true)
	return r.recover(ctx, run, run.run)
}

// TakeOver is Recover for a standby that has taken the lease. If it succeeds, Refresh does nothing from then on.
func (r *Replica) TakeOver(ctx context.Context) (Recovered, error) {
	run := r.newRecovery(true)
	found, err := r.recover(ctx, run, func(ctx context.Context) error {
		return r.catchUp(ctx, func() error {
			err := run.run(ctx)
			r.leads.Store(err == nil)
			return err
		})
	})
	if err == nil {
		err = r.checkNothingLater(found.Survey)
	}
	r.leads.Store(err == nil)
	return found, err
}

// checkNothingLater fails if the last writer may have acknowledged a head that the copy lacks.
func (r *Replica) checkNothingLater(s standing.Survey) error {
	if !r.opts.Stores.Anchor.Quorum().Overlapping().Survives(backend.StoresOf(slices.Collect(maps.Keys(s.Missed))...)) {
		return s.Incomplete()
	} else if newest := s.Newest(); newest != nil && newest.Number.Compare(s.Main.Number) > 0 {
		return fmt.Errorf("head %v was listed, and could not be loaded", newest.Number)
	}
	return nil
}

// catchUp runs fn alone, unless the replica leads, and tells of a new head.
func (r *Replica) catchUp(ctx context.Context, fn func() error) error {
	if err := r.refreshMu.Lock(ctx); err != nil {
		return err
	}
	defer r.refreshMu.Unlock()
	if r.leads.Load() {
		return nil
	}
	before := r.opts.Local.Head().Number
	err := fn()
	if r.opts.Local.Head().Number != before {
		r.opts.OnAdvance()
	}
	return err
}

// Resume is Recover for a writer that has been taking changes offline. It fails
// with ErrOvertaken unless the newest head has the state that those were made to.
func (r *Replica) Resume(ctx context.Context) (Recovered, error) {
	run := r.newRecovery(true)
	run.inUse = true
	return r.recover(ctx, run, run.run)
}

// recover has do carry out the run, within a survey.
func (r *Replica) recover(ctx context.Context, run *recovery, do func(context.Context) error) (Recovered, error) {
	intent, err := r.opts.Local.Intent() // which loading a head forgets
	if err != nil {
		return Recovered{}, err
	}
	survey, err := r.opts.Standing.SurveyAtOpen(ctx, func() error { return do(ctx) })
	if err == nil && run.branched {
		survey, err = r.opts.Standing.Survey(ctx)
	}
	if err != nil {
		return Recovered{}, err
	}
	need := run.need
	for _, b := range survey.Branches {
		// Of two heads with one number, it is chance which a new machine starts from.
		if b.Tip().Number == survey.Main.Number {
			need = max(need, NeedHead)
		}
	}
	if need == NeedHead && r.opts.rollbackChosen() {
		need = NeedCheckpoint
	}
	// A head that the volume went back to can have an earlier epoch and a later sequence.
	return Recovered{need, max(run.highest[1], run.head.Number[1], survey.Main.Number[1], intent[1]), survey}, nil
}

// OpenReader is Recover for a volume that takes no lease. Except for a follower,
// it makes do with the local copy while the stores give no answer, so that the
// volume's status can be told during an outage.
func (r *Replica) OpenReader(ctx context.Context) error {
	o := r.opts
	if o.Unsynced {
		return nil
	}
	if err := o.Stores.CheckNoCopy(ctx); err != nil {
		o.Standing.NoteMixed(err)
		o.Log.Warn().Msg(err.Error())
	}
	err := o.Stores.Connect(ctx, nil)
	switch {
	case err == nil && o.Head != "":
		return r.loader.loadNamed(ctx)
	case err == nil:
		_, err = r.Recover(ctx)
		return err
	case o.Follower || o.Local.Head().Timeline == "" || !remote.IsOutage(err):
		return err
	}
	o.Standing.NoteFailure(ctx, err)
	o.Log.Warn().Err(err).Msg("going by what this machine last saw of the volume")
	return ctx.Err()
}

// ConnectLater takes the place of OpenReader for a follower whose stores are out of reach.
func (r *Replica) ConnectLater() { r.offline = true }

// Refresh catches a reader up with the stores' newest head, unless it was opened on a state of its choice.
func (r *Replica) Refresh(ctx context.Context) error {
	o := r.opts
	if o.Unsynced || o.rollbackChosen() || o.Head != "" {
		return nil
	}
	return r.catchUp(ctx, func() error { return r.refresh(ctx) })
}

func (r *Replica) refresh(ctx context.Context) error {
	o := r.opts
	if r.offline {
		if err := o.Stores.Connect(ctx, nil); err != nil {
			return err
		}
	}
	generation := o.Stores.Config().Generation
	err := r.newRecovery(r.offline).run(ctx)
	if err != nil && ctx.Err() == nil { // the stores or the key may have changed
		if failure := o.Stores.Connect(ctx, nil); errors.Is(failure, anchor.ErrKeyChanged) {
			err = failure
		} else if failure == nil && o.Stores.Config().Generation != generation {
			err = r.newRecovery(r.offline).run(ctx)
		}
	}
	r.offline = r.offline && err != nil
	if errors.Is(err, history.ErrRollback) {
		o.Standing.NoteFailure(ctx, err)
	}
	return err
}

// CheckHistory has a reader go to the newest head as a new machine would, and
// read the others. The standing records what it finds.
func (r *Replica) CheckHistory(ctx context.Context) {
	var behind error
	_, err := r.opts.Standing.SurveyAround(ctx, func() journal.Head {
		behind = r.Refresh(ctx)
		return r.opts.Local.Head()
	})
	if err == nil && behind != nil {
		r.opts.Standing.NoteFailure(ctx, behind)
	}
}

// CheckSuccessor fails if the writer that has taken over is seen not to build on the local head.
func (r *Replica) CheckSuccessor(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, remote.BriefTimeout)
	defer cancel()
	held := r.opts.Local.Head()
	listing, err := r.opts.Stores.Anchor.ListHeads(ctx, held.Number)
	if err == nil {
		_, err = finder{Options: r.opts}.readNewest(ctx, listing, held)
	}
	if errors.Is(err, history.ErrForked) {
		return err
	}
	return nil
}
