package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
)

const (
	// commitInterval bounds what a crash takes of changes that nobody fsynced.
	commitInterval = 2 * time.Second
	// Syncing much of the spool would halve the speed of the writes that fill
	// it, and a head is about to make that needless. So while more than
	// bulkUnsynced is waiting and uploads work, the bound is bulkInterval.
	bulkUnsynced = 32 << 20
	bulkInterval = 15 * time.Second
	// packAhead is how much must be waiting in the spool for it to be packed
	// before a flush asks for it.
	packAhead = 8 << 20
	// pollInterval is how often a wait looks whether it is still wanted.
	pollInterval = 50 * time.Millisecond
	// courtesyTime bounds requests that are worth trying, and not worth waiting for.
	courtesyTime = 5 * time.Second
)

// A writer takes a volume's changes to its stores.
type writer struct {
	v       *Volume
	lease   *anchor.Lease
	uploads *uploader
	stages  stages
	trouble trouble
	stall   *stall

	ctx  context.Context // of the work that nobody waits for
	stop context.CancelFunc
	wake chan struct{}

	replaced     chan struct{}
	replacedOnce sync.Once
	replacedErr  error // set before replaced is closed

	configMu sync.Mutex // held while the configuration changes

	gcTurn turn // taken before turn
	turn   turn // guards what follows, and is held while a head is made

	line       string
	sequence   uint64 // of the last head that was begun
	tail       journal.Tail
	checkpoint bool // the next head must not build on the journal

	packed    atomic.Uint64 // the spool has been packed up to here
	lastCut   atomic.Int64  // since when changes may have been waiting
	unsettled atomic.Bool   // the stores may show a head that the database does not hold
	wentBack  atomic.Bool   // the stores have lost the current head, and perhaps its streams

	dropped atomic.Bool              // data was missing from the spool, and no sync has said so yet
	missing atomic.Pointer[[]string] // the stores that the latest sync did without
}

// A turn is a lock that can be waited for with a context.
type turn chan struct{}

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turn) give() { <-t }

// nudge wakes a channel's receiver, unless that is due already.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// becomeWriter takes the lease, and then the newest head: the last holder may
// have written one until then.
func (v *Volume) becomeWriter(ctx context.Context) error {
	go segment.Prepare() // while the stores keep us waiting
	if err := v.checkWhole(ctx); err != nil {
		return err
	}
	if err := v.moveIfVacated(ctx); err != nil {
		return err
	}
	if err := v.connect(ctx); err != nil {
		return err
	}
	before, err := v.look(ctx)
	if err != nil {
		return err
	}
	var intent anchor.Number
	if err := v.getJSON(intentKey, &intent); err != nil {
		return err
	}
	lease, err := v.anchor.Acquire(ctx, v.state.holder(v.lock.ID()), max(before.top[0], intent[0]), v.opts.Takeover, v.opts.now)
	if err != nil {
		return err
	}
	w := &writer{
		v: v, lease: lease, line: journal.NewLine(), trouble: trouble{log: v.opts.Log}, stall: newStall(v.opts.FlushEvery),
		wake: make(chan struct{}, 1), replaced: make(chan struct{}), turn: make(turn, 1), gcTurn: make(turn, 1),
	}
	w.ctx, w.stop = context.WithCancel(v.ctx)
	w.stages.size, w.stages.wanted = uint64(v.opts.stageSize), make(chan struct{}, 1)
	w.uploads = newUploader(w)
	w.uploads.between = func(ctx context.Context) error {
		v.files.NoteUse() // audits give way to a backlog too
		return w.publishStage(ctx)
	}
	w.unsettled.Store(lease.Contested)
	v.writer = w
	v.every(w.ctx, anchor.RenewEvery, func() {
		if w.deposed() == nil {
			w.renew(w.ctx)
		}
	})

	var after sighting
	survey, lineage, err := v.survey(ctx, func() (_ journal.Head, err error) {
		after, err = v.catchUp(ctx)
		return v.current(), err
	})
	if err == nil {
		err = v.move()
	}
	if err != nil {
		return err
	}
	if v.opts.Rollback != RefuseRollback {
		v.standing.accept(survey, lineage)
	}
	// Of two heads with one number, it is chance which a new machine starts from.
	for _, b := range lineage.Branches {
		after.amiss = after.amiss || b.Tip().Number == v.current().Number
	}
	// A head that the volume went back to can have an earlier epoch and a later sequence.
	w.sequence = max(after.top[1], after.head.Number[1], v.current().Number[1], intent[1])
	w.checkpoint = after.unsound || after.amiss && v.opts.Rollback != RefuseRollback
	w.unsettled.Store(lease.Contested || after.amiss)
	return v.sawHead()
}

// start takes up what the last writer on this machine left.
func (w *writer) start(ctx context.Context) error {
	v := w.v
	w.packed.Store(v.head.Placed)
	w.stages.dropUpTo(v.spool.End())
	var err error
	if v.db.Dirty() { // a crash can leave bytes in the spool that no file refers to
		err = v.db.Apply([]meta.Change{setAddress(space.WrittenKey, v.spool.End())}, nil)
	}
	if err == nil {
		err = v.files.ReleaseAll()
	}
	if err == nil && w.checkpoint {
		err = w.sync(ctx, closePatience)
	} else if err == nil && w.unsettled.Load() {
		err = w.repeatHead(ctx)
	}
	if err != nil {
		return err
	}
	if !v.db.Dirty() {
		w.lastCut.Store(time.Now().UnixNano())
	}
	committed := time.Now()
	v.every(w.ctx, commitInterval, func() {
		v.disk.KeepBallast()
		_, failure := w.trouble.get()
		exposed := min(time.Since(committed), time.Since(time.Unix(0, w.lastCut.Load())))
		if v.spool.Unsynced() <= bulkUnsynced || failure != nil || exposed >= bulkInterval {
			committed = time.Now()
			w.commit()
		}
	})
	v.every(w.ctx, time.Second, func() { w.stall.sample(w.due()) })
	v.every(w.ctx, anchor.LeaseTime, func() {
		if w.deposed() == nil {
			_ = w.checkStores(w.ctx, nil) // it is on record
		}
	})
	v.wg.Go(func() {
		select {
		case <-w.replaced:
			_ = w.surveyHeads(w.ctx, v.current) // for the status, which tells a takeover from a fork
		case <-w.ctx.Done():
		}
	})
	v.wg.Go(w.run)
	v.wg.Go(w.keepStages)
	return nil
}

// due reports whether there is a head to make.
func (w *writer) due() bool { return w.v.db.Dirty() || w.unsettled.Load() || w.wentBack.Load() }

// commit is for when nobody waits for the outcome.
func (w *writer) commit() {
	if err := w.v.db.Commit(); err != nil {
		w.trouble.note(err)
	}
}

// run flushes when that is due, and in between packs what has piled up.
func (w *writer) run() {
	v := w.v
	tick := time.NewTicker(min(time.Second, max(v.opts.FlushEvery/10, time.Millisecond)))
	defer tick.Stop()
	for pause := firstPause; ; {
		select {
		case <-tick.C:
		case <-w.wake:
		case <-w.replaced:
			return
		case <-w.ctx.Done():
			return
		}
		var err error
		now, size := time.Now(), v.spool.Size()
		switch {
		case !w.due():
			w.lastCut.Store(now.UnixNano())
		case now.Sub(time.Unix(0, w.lastCut.Load())) >= v.opts.FlushEvery/10*7, size >= v.opts.SpoolSize/2, size > v.disk.Free():
			err = w.flush(w.ctx, nil)
		case v.spool.End()-w.packed.Load() >= packAhead:
			err = w.packAhead(w.ctx)
		}
		if err == nil {
			pause = firstPause
		} else if sleep(w.ctx, pause) == nil {
			w.trouble.note(err)
			w.stall.flushFailed(err)
			pause = min(2*pause, lastPause)
		}
	}
}

// noteReplaced passes an error on, and stops the writer if it says that the lease is gone.
func (w *writer) noteReplaced(err error) error {
	if errors.Is(err, anchor.ErrReplaced) {
		w.replacedOnce.Do(func() {
			w.replacedErr = err
			close(w.replaced)
			w.v.opts.Log.Error().Err(err).Msg("this mount is now read-only; what it has not uploaded stays on this machine")
		})
	}
	return err
}

// deposed returns why the writer may no longer write, if it may not.
func (w *writer) deposed() error {
	select {
	case <-w.replaced:
		return w.replacedErr
	default:
		return nil
	}
}

// Replaced returns a channel that is closed if another writer takes the volume
// over. From then on this one is read-only and out of date.
func (v *Volume) Replaced() <-chan struct{} {
	if v.writer == nil {
		return nil
	}
	return v.writer.replaced
}

func (w *writer) CheckWritable() error {
	if w.deposed() != nil {
		return syscall.EROFS
	}
	return nil
}

func (w *writer) WaitForRoom(ctx context.Context) error {
	v := w.v
	for {
		size, end := v.spool.Size(), v.spool.End()
		if size >= v.opts.SpoolSize/2 || end-w.packed.Load() >= packAhead {
			nudge(w.wake)
		}
		w.stages.note(end)
		if err := w.CheckWritable(); err != nil || size < v.opts.SpoolSize {
			return err
		}
		if err := sleep(ctx, pollInterval/5); err != nil {
			return err
		}
	}
}

func (w *writer) Fsync(ctx context.Context) error {
	if err := cmp.Or(w.v.db.Commit(), w.CheckWritable()); err != nil || !w.v.opts.RemoteFsync {
		return err
	}
	err := w.persevere(ctx, func() bool { return false }, func(ctx context.Context) error {
		return w.flush(ctx, nil)
	})
	if err != nil {
		return err
	}
	return w.acknowledge()
}

func (w *writer) CatchUp(context.Context) {}

// finish ends the writer's work. The lease is given up only if nothing is left
// that another machine would overtake.
func (w *writer) finish(ctx context.Context) error {
	v := w.v
	defer w.stop()
	absent := w.recheck(ctx)
	if err := w.deposed(); err != nil {
		if v.db.Dirty() {
			return errors.Join(fmt.Errorf("%w; %s, and porfs restore --unsynced copies that out", err, v.describePending()), v.db.Commit())
		}
		return v.checkSucceeded(ctx)
	}
	if err := v.files.ReleaseAll(); err != nil {
		return errors.Join(err, v.db.Commit())
	}
	// Whoever waits for a slow upload may well pull the plug.
	v.wg.Go(func() {
		if sleep(w.ctx, commitInterval) == nil {
			w.commit()
		}
	})
	if err := w.sync(ctx, closePatience); err != nil {
		return err
	}
	w.releaseLease()
	return cmp.Or(absent, w.acknowledge())
}

// checkSucceeded fails if the writer that took over is seen not to build on this one's head.
func (v *Volume) checkSucceeded(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, courtesyTime)
	defer cancel()
	listing, err := v.anchor.ListHeads(ctx, v.current().Number)
	if err == nil {
		_, err = v.readNewest(ctx, listing, v.current())
	}
	if errors.Is(err, ErrForked) {
		return err
	}
	return nil
}

// releaseLease first waits for the background work, of which a renewal would undo it.
func (w *writer) releaseLease() {
	w.stop()
	w.v.cancel()
	w.v.wg.Wait()
	if w.unsettled.Load() || w.deposed() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), courtesyTime)
	defer cancel()
	if err := w.lease.Release(ctx); err != nil {
		w.v.opts.Log.Warn().Err(err).Msg("the lease is left to run out")
	}
}
