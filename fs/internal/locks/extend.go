package locks

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/internal/parallel"
)

const (
	parallelRequests = 16
	// batchObjects is about how many are locked between two records of how far that has come.
	batchObjects = 1024
)

// An object is one in one store.
type object struct {
	slot int
	name string
}

func (k *Keeper) piecesOf(s segment.Info, slots backend.StoreSet) (objects []object) {
	for nth := range s.Objects() {
		if slot := s.Slot(nth, k.Stores.Pool().Len()); slots.Has(slot) {
			objects = append(objects, object{slot, s.ObjectName(nth)})
		}
	}
	return objects
}

func smallObjects(head anchor.Number, slots backend.StoreSet) (objects []object) {
	for _, slot := range slots.List() {
		for _, name := range anchor.ObjectNames(head) {
			objects = append(objects, object{slot, name})
		}
	}
	return objects
}

// extend locks all that the head needs, and then records until when. k.mu is held.
func (k *Keeper) extend(ctx context.Context, p Plan, progress func(done, total int64)) (err error) {
	k.extending.Store(true)
	defer k.extending.Store(false)
	config, problem := k.Stores.Config(), k.State.LockProblem()
	at, fresh := k.Local.Extension(), local.Extension{Retention: p.ForExtension(k.Now()), Generation: config.Generation}
	if problem != "" || at.Generation != fresh.Generation || !fresh.Covers(at.Retention) || at.Until.Sub(k.Now()) < p.Period() {
		at = fresh
	}
	slots, refusedSince := config.SlotsAt(p.Stores), k.Stores.RetryLocks()
	show := func(done int64) { progress(min(done, p.Objects), p.Objects) }
	// What was hidden during an earlier attempt has kept its old lock, and may be on top again.
	// Starting over waits until nothing is hidden, so that attempts are cheap meanwhile.
	startOver := at.Incomplete
	if err = k.pass(ctx, slots, &at, show); err == nil && startOver {
		at = fresh
		err = k.pass(ctx, slots, &at, show)
	}
	if err != nil {
		return err
	}
	if problem != "" && !refusedSince() {
		if err := k.State.SetLockProblem(""); err != nil {
			return err
		}
	}
	p.Covered, p.Until = p.Stores, at.Until
	return k.record(ctx, p.Lock)
}

// pass locks what is on top, from where an extension has come to, and checks that it is what the volume needs.
func (k *Keeper) pass(ctx context.Context, slots backend.StoreSet, at *local.Extension, progress func(done int64)) error {
	err := k.lockAll(ctx, slots, at, progress)
	if errors.Is(err, backend.ErrNoLocks) {
		_ = k.State.SetLockProblem(err.Error()) // otherwise audits come upon it
	} else if err == nil {
		err = k.Collector.SecureHead(ctx, slots) // a head that has been hidden is written again, and that locks it
	}
	if err != nil {
		return fmt.Errorf("extending the locks: %w", err)
	}
	if err = k.checkHidden(ctx, slots); errors.Is(err, segment.ErrDamaged) {
		at.Incomplete = true
		return errors.Join(err, k.Local.SetExtension(*at))
	}
	return err
}

func (k *Keeper) lockAll(ctx context.Context, slots backend.StoreSet, at *local.Extension, progress func(done int64)) error {
	// Whatever is written from now on is locked for long enough. All that was written before is in this head, or garbage.
	var head anchor.Number
	err := k.Collector.Exclusively(ctx, func(ctx context.Context) error {
		err := k.Writer.Committer.Flush(ctx, nil)
		head = k.Local.Head().Number
		return err
	})
	if err != nil {
		return err
	}
	batch, done := smallObjects(head, slots), int64(0)
	var unconfirmed error // which must not keep all later objects from their locks
	lockBatch := func() error {
		progress(done)
		missing, doubt, err := k.retain(ctx, batch, at.Retention)
		unconfirmed = cmp.Or(unconfirmed, doubt)
		if batch, done = nil, done+int64(len(batch)); err != nil {
			return err
		}
		at.Incomplete = at.Incomplete || missing
		return k.Local.SetExtension(*at)
	}
	skipTo := at.Done
	err = k.Local.Segments(func(e segment.Entry) error {
		pieces := k.piecesOf(e.Info, slots)
		if bytes.Compare(e.ID[:], skipTo[:]) <= 0 {
			done += int64(len(pieces))
			return nil
		} else if batch, at.Done = append(batch, pieces...), e.ID; len(batch) < batchObjects {
			return nil
		}
		return lockBatch()
	})
	if err != nil {
		return err
	}
	err = lockBatch()
	return cmp.Or(err, unconfirmed)
}

// retain passes over an object that is missing, and reports whether any was. Whatever repairs it, locks it, and checkHidden minds the rest.
// It also passes over one that may be missing, and returns that doubt.
func (k *Keeper) retain(ctx context.Context, objects []object, want backend.Retention) (anyMissing bool, doubt, err error) {
	var mu sync.Mutex // guards anyMissing and doubt
	err = k.each(ctx, objects, func(ctx context.Context, store backend.Versioned, o object) error {
		err := store.Retain(ctx, o.name, want)
		mu.Lock()
		defer mu.Unlock()
		if errors.Is(err, backend.ErrUnconfirmed) {
			anyMissing, doubt = true, err
			return nil
		}
		anyMissing = anyMissing || errors.Is(err, backend.ErrNotFound)
		return err
	})
	return anyMissing, doubt, err
}

func (k *Keeper) each(ctx context.Context, objects []object, request func(context.Context, backend.Versioned, object) error) error {
	g, ctx := parallel.WithContext(ctx)
	g.SetLimit(parallelRequests)
	for _, o := range objects {
		g.Go(func() error {
			m := k.Stores.Pool().At(o.slot)
			if m.Versions == nil {
				return fmt.Errorf("%w in %s", backend.ErrNoLocks, m.Name)
			} else if err := k.Stores.AwaitTurn(ctx, 0); err != nil {
				return err
			} else if err := request(ctx, m.Versions, o); !errors.Is(err, backend.ErrNotFound) {
				return m.Blame(err)
			}
			return nil
		})
	}
	return g.Wait()
}
