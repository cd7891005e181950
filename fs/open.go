package fs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/gc"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/locks"
	"github.com/porfs/porfs/fs/internal/pathfs"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/replica"
	"github.com/porfs/porfs/fs/internal/rescue"
	"github.com/porfs/porfs/fs/internal/reshape"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/standing"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/fs/internal/vfs"
	"github.com/porfs/porfs/internal/ctxsync"
)

// Open opens a volume, and brings the local state up to date with its stores.
func Open(ctx context.Context, state *State, opts Options) (*Volume, error) {
	opts.loadsCopy = opts.Snapshot != "" && state.Config().FormatNumber() < 2
	v, err := open(ctx, state, opts)
	if opts.triesOtherKind(err) {
		opts.loadsCopy = !opts.loadsCopy
		v, err = open(ctx, state, opts)
	}
	return v, state.withRewindHint(ctx, err)
}

func open(ctx context.Context, state *State, opts Options) (*Volume, error) {
	if opts.Mode == Inspect && (opts.Rollback == AcceptRollback || state.dir.Visiting() || opts.loadsCopy) && !opts.Unsynced {
		opts.Mode = Follow // only a writer may discard the writer's state, or take it elsewhere
	}
	if err := opts.check(); err != nil {
		return nil, err
	}
	guard := failstop.New(ctx, opts.Log)
	v := &Volume{
		state: state, opts: opts.complete(state, guard), guard: guard, calls: guard.NewCalls(), background: guard.NewGroup(),
		rescheduled: make(chan struct{}, 1),
	}
	failure := guard.Do(func() error { return v.open(ctx) })
	if failure == nil {
		return v, nil
	}
	err := v.closeAfter(func() error {
		guard.Run(func() { v.undoOpen(ctx, failure) })
		return failure
	})
	if opts.Mode == Inspect && errors.Is(err, replica.ErrOvertaken) {
		opts.Mode = Follow
		return open(ctx, state, opts)
	}
	return nil, err
}

func (v *Volume) open(ctx context.Context) error {
	if err := v.openLocal(ctx); err != nil {
		return err
	}
	var err error
	if outage := v.outage(ctx); outage != nil {
		err = v.openOffline(ctx, outage)
	} else if v.opts.Mode == Write {
		err = v.openOnline(ctx)
	} else {
		err = v.replica.OpenReader(ctx)
	}
	if err != nil {
		return err
	}
	if err := v.local.OpenSpool(); err != nil {
		return err
	}
	v.local.Spool.OnDamage = func(err error) {
		v.opts.Log.Error().Err(err).Msg("the local disk has lost data that was waiting for upload; porfs audit run names the files")
		v.standing.AddSetback()
	}
	if err := v.openFiles(); err != nil || v.writer == nil {
		return err
	}
	if v.standby != nil {
		v.standBy()
		return nil
	}
	if err := v.startWriter(ctx); err != nil {
		return err
	}
	return v.finishDeletions(ctx)
}

// startWriter makes the first head, if one is needed. No file may change before that, since it settles what became of the last one.
func (v *Volume) startWriter(ctx context.Context) error {
	if err := v.local.ClaimSpool(); err != nil {
		return err
	}
	// The first head gives every store the newest configuration, after which none shows that it has gone back.
	if err := v.locks.Review(ctx, v.moved); err != nil {
		_ = v.state.dir.SetLockProblem("a store may hold objects that the last extension did not lock") // otherwise audits come upon it
	}
	return v.writer.Start(ctx)
}

// finishDeletions frees what the last writer had deleted, and was still holding when it stopped.
func (v *Volume) finishDeletions(ctx context.Context) error {
	if err := v.snapshots.Recover(ctx); err != nil {
		v.opts.Log.Warn().Err(err).Msg("a deleted snapshot keeps its room until the next one is deleted")
	}
	return v.files.ReleaseOrphans()
}

func (v *Volume) undoOpen(ctx context.Context, failure error) {
	if v.writer != nil {
		v.writer.ReleaseLease()
	}
	if errors.Is(failure, ErrRollback) {
		v.standing.NoteFailure(ctx, failure) // whatever comes back must be listed before it is believed
	}
}

// openLocal opens all that needs no request to a store.
func (v *Volume) openLocal(ctx context.Context) (err error) {
	o, dir := v.opts, v.state.dir
	writer, follower := o.Mode == Write, o.Mode == Follow
	if v.stores, err = remote.Open(ctx, v.state.home.dial, dir, o.limits, segment.Options{OnDamage: o.OnDamage, Fallback: o.Fallback}); err != nil {
		return err
	}
	v.stores.Secret, v.stores.Now = o.NewSecret, o.now
	if follower {
		v.lock, err = dir.LockView()
	} else {
		v.lock, err = dir.Lock(ctx)
	}
	if err != nil {
		return err
	}
	own := v.localOptions(v.lock)
	own.Follower, own.Unsynced, own.Scratch = follower, o.Unsynced, follower && (o.copyToLoad()+o.Head != "" || o.Rollback != RefuseRollback)
	if v.local, err = local.Open(own); err != nil {
		return err
	}
	v.cache = cache.Open(o.CacheDir, o.CacheSize)
	v.standing = standing.New(standing.Options{
		State: dir, Stores: v.stores, Local: v.local, Log: o.Log,
		Writer: writer, Follower: follower, RollbackChosen: o.Rollback != RefuseRollback,
	})
	v.replica = replica.New(replica.Options{
		Stores: v.stores, Local: v.local, Standing: v.standing, Log: o.Log, Now: o.now,
		Writer: writer, Follower: follower, AcceptRollback: o.Rollback == AcceptRollback, KeepLocal: o.Rollback == KeepLocal,
		Unsynced: o.Unsynced, Snapshot: o.copyToLoad(), Head: o.Head,
		OnAdvance: func() {
			v.files.Advanced()
			if v.standby != nil {
				ctxsync.Notify(v.standby.advanced)
			}
			o.OnHead()
		},
		KeepAsBranch: func(ctx context.Context, epoch uint64) error { return v.writer.KeepAsBranch(ctx, epoch) },
	})
	return nil
}

func (v *Volume) localOptions(lock *statedir.Locked) local.Options {
	o := v.opts
	return local.Options{State: v.state.dir, Keys: v.stores.Keys, Dir: lock.Path, FS: o.disk, Guard: v.guard, Log: o.Log, Now: o.now, Fault: o.fault}
}

func (v *Volume) writerOptions() commit.Options {
	o := v.opts
	return commit.Options{
		Stores: v.stores, Local: v.local, Cache: v.cache, Standing: v.standing, Guard: v.guard, Log: o.Log, Now: o.now, OnHead: o.OnHead,
		Damaged: o.Damaged, Compress: v.state.dir.Compress, Dedup: v.state.dir.Dedup,
		SpoolSize: o.SpoolSize, FlushEvery: o.FlushEvery, RemoteFsync: o.RemoteFsync, HasStandby: o.Wait,
		Timeout: o.timeout, StageSize: o.stageSize, SegmentSize: o.segmentSize, NoInline: o.noInline,
	}
}

// openOnline opens a writer or a standby whose stores may answer.
func (v *Volume) openOnline(ctx context.Context) error {
	v.background.Go(segment.Prepare) // while the stores keep us waiting
	if err := v.connectWriter(ctx); err != nil {
		return err
	} else if v.opts.Wait {
		return v.openWaiting(ctx)
	}
	return v.openWriter(ctx, v.acquirer(v.opts.Takeover))
}

// openWriter takes the lease, and then the newest head.
func (v *Volume) openWriter(ctx context.Context, acquire acquirer) error {
	o := v.opts
	lease, err := v.acquireLease(ctx, acquire)
	if err != nil {
		return err
	}
	v.writer = commit.NewWriter(v.writerOptions(), lease)

	found, err := v.replica.Recover(ctx)
	if err != nil {
		return err
	}
	if err := v.move(); err != nil {
		return err
	}
	if o.Rollback != RefuseRollback {
		v.standing.Accept(found.Survey)
	}
	v.goOnFrom(found)
	return v.local.RecordSeen()
}

func (v *Volume) goOnFrom(found replica.Recovered) {
	v.writer.GoOnFrom(found.Sequence, found.Need >= replica.NeedHead, found.Need == replica.NeedCheckpoint)
}

// An acquirer takes the lease, with a later epoch than the one that it is given.
type acquirer func(ctx context.Context, after uint64) (*anchor.Lease, error)

func (v *Volume) acquirer(takeover bool) acquirer {
	return func(ctx context.Context, after uint64) (*anchor.Lease, error) {
		return v.stores.Anchor.Acquire(ctx, v.state.dir.Holder(v.lock), after, takeover, v.opts.now)
	}
}

func (v *Volume) acquireLease(ctx context.Context, acquire acquirer) (lease *anchor.Lease, err error) {
	epoch, err := v.replica.HighestEpoch(ctx)
	if err != nil {
		return nil, err
	}
	err = v.stores.WithReserve(ctx, func() (err error) {
		lease, err = acquire(ctx, epoch)
		return err
	})
	return lease, err
}

func (v *Volume) connectWriter(ctx context.Context) error {
	if err := v.stores.CheckNoCopy(ctx); err != nil {
		return err
	}
	// When all of several stores have moved, the volume opens only once enough of them have been named.
	if v.stores.Vacated(ctx) {
		if err := v.move(); err != nil {
			return err
		}
	}
	var refill *anchor.Head
	if held := v.local.Head(); v.opts.Rollback == KeepLocal && held.Timeline != "" {
		refill = new(held.Marshal())
	}
	err := v.stores.Connect(ctx, refill)
	if remote.IsOutage(err) && !errors.Is(err, ErrRollback) && ctx.Err() == nil && !v.opts.Offline && v.local.Head().Timeline != "" {
		return fmt.Errorf("%w; meanwhile 'porfs mount --offline' goes on from what this machine holds", err)
	}
	return err
}

// move makes the address that is being visited the one on record.
func (v *Volume) move() error {
	named, recorded, elsewhere := v.state.Elsewhere()
	if err := v.state.dir.Move(); err != nil || !elsewhere {
		return err
	}
	v.moved = true
	v.opts.Log.Warn().Msgf("on this machine the volume has moved from %s to %s, where it is unproven until it has been audited",
		recorded.Place(), named.Place())
	return nil
}

// openFiles puts together what works on the head that the volume has found.
func (v *Volume) openFiles() error {
	o, dir := v.opts, v.state.dir
	shown, err := v.showSnapshot()
	if err != nil {
		return err
	}
	db := kept.NewDB(shown)
	if o.CacheSize > 0 {
		dir.RememberCache(o.CacheDir)
	}
	caches := []string{o.CacheDir}
	if !dir.Visiting() {
		caches = append(dir.Caches(), o.CacheDir)
	}
	v.finder = rescue.New(v.stores, v.local, caches)
	v.data = space.NewReader(v.guard, v.stores.Client, v.local.Spool, v.cache)
	v.data.Elsewhere = v.finder.Read
	v.background.Every(v.guard.Context(), time.Second, v.data.Trim)

	var policy vfs.CommitPolicy = replica.ReadOnly{Replica: v.replica}
	if v.standby != nil {
		policy = standbyPolicy{v.writer, replica.ReadOnly{Replica: v.replica}}
	} else if v.writer != nil {
		policy = v.writer
	}
	v.files = vfs.New(vfs.Parts{DB: db, Disk: v.local.Disk, Spool: v.local.Spool, Data: v.data, Policy: policy, Now: o.now, Damaged: o.Damaged})
	v.paths = pathfs.New(v.files, v.calls)
	v.collector = gc.New(gc.Parts{
		Stores: v.stores, Local: v.local, Standing: v.standing, Finder: v.finder, Replica: v.replica, Writer: v.writer,
		OnDamage: o.OnDamage, Damaged: o.Damaged, Now: o.now, Limit: o.gcLimit, AlwaysLarge: o.gcLarge,
	})
	v.changer = reshape.New(reshape.Parts{State: dir, Stores: v.stores, Local: v.local, Standing: v.standing, Collector: v.collector, Writer: v.writer})
	v.snapshots = snapshot.NewManager(snapshot.Parts{DB: db, Local: v.local, Stores: v.stores, Writer: v.writer, Collector: v.collector, Now: o.now})
	v.locks = locks.New(locks.Parts{State: dir, Stores: v.stores, Local: v.local, Collector: v.collector, Writer: v.writer, Now: o.now})
	return nil
}
