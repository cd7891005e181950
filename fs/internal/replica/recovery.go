package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
)

// A state is one step of a recovery. docs/architecture.md draws them.
type state int

const (
	stateFind     state = iota // choose the head to go on from
	stateCompare               // tell how the local copy stands to it
	stateComplete              // the copy wrote it, and never heard that it arrived
	stateRenumber              // it only repeats the copy's head, so pending changes can stay
	stateSetAside              // it has overtaken pending changes, which are kept elsewhere
	stateLoad                  // read its streams into the copy
	stateGoBack                // its streams cannot be read, and the user accepts an earlier state
	stateRecord                // remember the head against rollbacks
	stateDone
)

// A recovery is one run from the head that the copy holds to the newest one.
type recovery struct {
	*Options
	finder finder
	loader *loader

	// inUse says that programs are changing the copy, so that it cannot take another state.
	inUse bool

	target
	attempts int
	failure  error         // of the latest attempt
	failed   anchor.Number // the head of that attempt
	wentBack bool
	branched bool
}

func (r *Replica) newRecovery(opening bool) *recovery {
	return &recovery{Options: r.opts, finder: finder{r.opts, opening}, loader: &r.loader}
}

func (r *recovery) run(ctx context.Context) error {
	for s := stateFind; s != stateDone; {
		next, err := r.step(ctx, s)
		if err != nil && s >= stateCompare && s <= stateLoad {
			next, err = r.afterFailure(err)
		}
		if err != nil {
			return err
		}
		s = next
	}
	return nil
}

// step does the work of a state, and returns the next.
func (r *recovery) step(ctx context.Context, s state) (state, error) {
	switch s {
	case stateFind:
		return r.find(ctx)
	case stateCompare:
		return r.compare()
	case stateComplete:
		return stateRecord, r.complete(ctx)
	case stateRenumber:
		return stateRecord, r.Local.Advance(r.head, nil, nil)
	case stateSetAside:
		return stateLoad, r.setAside(ctx)
	case stateLoad:
		r.Local.ClearProposal()
		return stateRecord, r.loader.load(ctx, r.head)
	case stateGoBack:
		r.wentBack = true
		return stateRecord, r.loader.goBack(ctx, r.head, r.failure)
	default:
		if r.AcceptRollback && (r.wentBack || r.head.Number != r.highest) {
			r.loader.logAge()
		}
		return stateDone, r.Local.RecordSeen()
	}
}

// afterFailure looks again if metadata is lost, since the writer may have moved on and deleted it.
func (r *recovery) afterFailure(err error) (state, error) {
	r.failure, r.failed = err, r.head.Number
	if errors.Is(err, segment.ErrLost) && r.attempts < maxAttempts {
		return stateFind, nil
	}
	return r.lastResort()
}

func (r *recovery) lastResort() (state, error) {
	if r.AcceptRollback {
		return stateGoBack, nil
	}
	return stateDone, r.failure
}

func (r *recovery) find(ctx context.Context) (next state, err error) {
	r.attempts++
	r.target, err = r.finder.find(ctx)
	if err == nil && r.failure != nil && r.head.Number == r.failed {
		return r.lastResort()
	}
	return stateCompare, err
}

func (r *recovery) compare() (state, error) {
	held, dirty := r.Local.Head(), r.Local.DB.Dirty() || r.Local.Borrowed()
	intent, err := r.Local.Intent()
	switch {
	case err != nil:
		return stateDone, err
	case r.head.Digest() == held.Digest():
		if intent.Compare(held.Number) > 0 { // a head that was begun may still be on its way
			r.need = NeedHead
		}
		return stateRecord, nil
	case r.begunHere(intent):
		r.need = NeedHead
		if r.head.Number != intent {
			// The copy began a later head, so no sync has acknowledged this one.
			r.Local.Abandon(r.head.Digest())
		} else if r.inUse {
			return stateDone, ErrOvertaken
		} else if r.Writer {
			return stateComplete, nil
		}
		return stateRecord, nil
	case (dirty || r.inUse) && r.head.SameState(held):
		return stateRenumber, nil
	case r.inUse:
		return stateDone, ErrOvertaken
	case !dirty || r.Follower:
		return stateLoad, nil
	case r.Writer:
		return stateSetAside, nil
	}
	return stateDone, ErrOvertaken
}

// setAside first makes a branch of changes that were made offline, as nobody has
// been told of those. A store without room for them must not keep the volume shut.
func (r *recovery) setAside(ctx context.Context) error {
	offline, err := r.Local.WasOffline()
	if err == nil && offline && !r.rollbackChosen() {
		if err = r.Local.OpenSpool(); err == nil {
			err = r.KeepAsBranch(ctx, r.head.Number[0])
		}
		r.branched = err == nil
	}
	if err != nil && !errors.Is(err, backend.ErrFull) {
		return err
	}
	return r.Local.SetAside()
}

// begunHere reports whether this database made the head after the one that it
// holds. A copy of the database has the same name, and counts through the same numbers.
func (r *recovery) begunHere(intent anchor.Number) bool {
	head, proposal := r.head, r.Local.Proposal()
	if head.Writer != r.Local.WriterID() || head.Number.Compare(r.Local.Head().Number) <= 0 || head.Number.Compare(intent) > 0 {
		return false
	}
	recorded := proposal.Number == intent // an earlier release kept no digests
	return !recorded || slices.Contains(proposal.Digests(), head.Digest())
}

// complete takes up the last head that the database began. Going on from the one
// before would be wrong if the database is a copy, taken at that moment: the
// original may have relied on the head, and deleted what it replaced.
func (r *recovery) complete(ctx context.Context) error {
	covered, err := r.Local.DB.Covered()
	if err != nil {
		return err
	}
	if !covered {
		r.Local.Abandon(r.head.Digest()) // in case it cannot be completed
	}
	streams, builds := r.head.Since(r.Local.Head())
	switch {
	case builds && covered:
		err = r.takeAll(ctx, streams)
	case builds:
		err = r.takeSharedTables(ctx, streams)
	case covered:
		err = r.loader.loadWhole(ctx, r.head)
	default:
		r.need = NeedCheckpoint
		return nil
	}
	if errors.Is(err, segment.ErrLost) {
		r.need = NeedCheckpoint
		return nil
	} else if err == nil {
		r.Local.ClearProposal()
	}
	return err
}

// takeAll is for a head that was cut no earlier than the database's state.
//
// A journal leaves out a key that was inserted and soon deleted, and the database may
// have stopped between the two. So a changed key stays only if the journal sets it.
func (r *recovery) takeAll(ctx context.Context, streams []journal.Stream) error {
	cut := r.Local.DB.Cut()
	defer cut.Close()
	var deletions []meta.Change
	err := cut.Changes(meta.FirstShared, meta.End, func(key string, _ []byte) error {
		deletions = append(deletions, meta.Change{Key: key})
		return nil
	})
	if err != nil {
		return err
	}
	changes, err := r.loader.readChanges(ctx, streams, meta.End)
	if err != nil {
		return err
	}
	return r.Local.AdvanceClean(r.head, append(deletions, changes...), cut)
}

// takeSharedTables is for a database whose own tree is later than the head's.
func (r *recovery) takeSharedTables(ctx context.Context, streams []journal.Stream) error {
	changes, err := r.loader.readChanges(ctx, streams, meta.FirstTree)
	if err != nil {
		return err
	}
	return r.Local.Advance(r.head, changes, nil)
}
