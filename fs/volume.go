// Package fs is the filesystem: a volume's files, kept in a local database and
// spool and in segments in its stores. A Volume works without FUSE, and Mount
// shows it to the kernel. The package does not know when a segment should be
// tested, nor how to repair one.
package fs

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/cache"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/flock"
	"github.com/porfs/porfs/fs/internal/history"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/spool"
	"github.com/porfs/porfs/fs/internal/vfs"
	"github.com/porfs/porfs/keystore"
)

// lockPatience is how long Open waits for another process to close the volume.
const lockPatience = time.Second

// Why a volume cannot be opened or changed.
var (
	ErrRollback = errors.New("rollback refused")
	ErrBusy     = flock.ErrHeld
	ErrReadOnly = errors.New("the volume is open for reading only")
)

// A Volume is an open filesystem. It is safe for concurrent use.
type Volume struct {
	state *State
	opts  Options

	keys   *keystore.Keystore
	anchor *anchor.Anchor
	client *segment.Client
	heads  *history.Reader

	standing standing
	proposal proposals
	older    olderCopies

	dir      string // that is locked
	lock     *flock.Lock
	disk     *disk.Disk
	db       *metadb.DB
	spool    *spool.Spool
	data     *space.Reader
	files    *vfs.FS
	writerID string  // names the database in the heads made from it
	moved    bool    // opening has taken the volume to a new address
	writer   *writer // nil unless the mode is Write

	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	failstop *failstop.Guard
	wg       sync.WaitGroup

	refreshTurn turn
	shown       uint64 // the id of the snapshot that is shown; guarded by refreshTurn

	headMu sync.RWMutex // held alone while the database moves to another head
	head   journal.Head
}

// Open opens a volume, and brings the local state up to date with its stores.
func Open(ctx context.Context, state *State, opts Options) (*Volume, error) {
	if opts.Mode == Inspect && (opts.Rollback == AcceptRollback || state.visiting()) && !opts.Unsynced {
		opts.Mode = Follow // only a writer may discard the writer's state, or take it elsewhere
	}
	v := newVolume(ctx, state, opts)
	err := v.open(ctx)
	if err == nil {
		return v, nil
	}
	if v.writer != nil {
		v.writer.releaseLease()
	}
	if errors.Is(err, ErrRollback) {
		v.standing.fail(ctx, err) // whatever comes back must be listed before it is believed
	}
	err = errors.Join(err, v.shut())
	if opts.Mode == Inspect && errors.Is(err, errOvertaken) {
		opts.Mode = Follow
		return Open(ctx, state, opts)
	}
	return nil, err
}

func newVolume(ctx context.Context, state *State, opts Options) *Volume {
	v := &Volume{state: state, opts: opts.withDefaults(state)}
	v.failstop = failstop.New(ctx, v.opts.Log)
	v.ctx, v.cancel = v.failstop.Context(), v.failstop.Cancel
	v.standing.turn, v.standing.stores = make(turn, 1), make([]storeState, len(state.Stores()))
	v.standing.share = v.shareSetbackOf
	v.older.turn, v.refreshTurn = make(turn, 1), make(turn, 1)
	return v
}

func (v *Volume) open(ctx context.Context) (err error) {
	if v.opts.Snapshot+v.opts.Head != "" && v.opts.Mode != Follow {
		return errors.New("a snapshot or an earlier head can only be opened for following")
	}
	if v.opts.Unsynced && v.opts.Mode != Inspect {
		return errors.New("unsynced changes can only be opened for inspecting")
	}
	if err := v.openStores(ctx); err != nil {
		return err
	}
	if err := v.takeLock(ctx); err != nil {
		return err
	}
	if err := v.openLocal(); err != nil {
		return err
	}
	var keeper vfs.CommitPolicy = follower{v}
	if v.opts.Mode == Write {
		err = v.becomeWriter(ctx)
		keeper = v.writer
	} else {
		err = v.becomeReader(ctx)
	}
	if err != nil {
		return err
	}

	if err := v.openSpool(); err != nil {
		return err
	}
	v.data = space.NewReader(v.failstop, v.client, v.spool, cache.Open(v.opts.CacheDir, v.opts.CacheSize))
	v.data.Elsewhere = v.readElsewhere
	if v.opts.CacheSize > 0 {
		v.state.rememberCache(v.opts.CacheDir)
	}
	v.files = vfs.New(vfs.Parts{DB: v.db, Disk: v.disk, Spool: v.spool, Data: v.data, Policy: keeper, Now: v.opts.now})
	if v.writer != nil {
		if err := v.writer.start(ctx); err != nil {
			return err
		}
	}
	v.every(v.ctx, time.Second, v.data.Trim)
	return nil
}

func (v *Volume) openStores(ctx context.Context) (err error) {
	if v.keys, err = v.state.Keystore(); err != nil {
		return err
	}
	master, ok := v.keys.Master()
	if !ok {
		return errors.New("an audit-only key cannot open a volume's files")
	}
	pool, err := v.state.Pool(ctx)
	if err != nil {
		return err
	}
	config := v.state.Config()
	v.anchor = anchor.New(pool, master, config)
	for slot := range pool.Len() {
		pool.Replace(slot, v.guard(pool.At(slot), v.state.Stores()[slot]))
	}
	v.heads = history.NewReader(v.anchor, config.Layout)
	v.client = segment.NewClient(pool, config.Layout, v.keys, segment.Options{OnDamage: v.opts.OnDamage, Fallback: v.opts.Fallback})
	return nil
}

// guard keeps an empty place at a store's address from being taken for the
// store. A directory is cheap to look at, and its disk can go at any moment.
func (v *Volume) guard(m *backend.Member, loc location.Location) *backend.Member {
	trust := time.Second
	if _, isDir := loc.Dir(); isDir {
		trust = 0
	}
	return v.anchor.Guard(m, trust)
}

// takeLock takes the state's own folder or, for a follower, the first free view.
func (v *Volume) takeLock(ctx context.Context) (err error) {
	if v.opts.Mode != Follow {
		v.dir = v.state.Dir()
		v.lock, err = flock.Take(ctx, v.dir, lockPatience)
		return err
	}
	for n := 0; v.lock == nil; n++ {
		v.dir = filepath.Join(v.state.viewsPath(), strconv.Itoa(n))
		if v.lock, err = flock.Take(ctx, v.dir, 0); err != nil && !errors.Is(err, flock.ErrHeld) {
			return err
		}
	}
	return nil
}

// every calls fn at intervals until ctx ends.
func (v *Volume) every(ctx context.Context, interval time.Duration, fn func()) {
	v.wg.Go(func() {
		for sleep(ctx, interval) == nil {
			fn()
		}
	})
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close uploads what is pending and closes the volume, which must not be
// mounted. If the stores fail for half a minute it gives up, and says what
// stays in the spool for the next writer on this machine.
func (v *Volume) Close(ctx context.Context) error {
	var err error
	if v.writer != nil {
		err = v.writer.finish(ctx)
	}
	return errors.Join(err, v.shut())
}

// shut closes whatever is open, and saves nothing.
func (v *Volume) shut() (err error) {
	v.cancel()
	v.wg.Wait()
	if v.writer != nil {
		v.writer.uploads.close()
		v.writer.stages.dropUpTo(space.Everything.End)
	}
	if v.files != nil {
		v.files.Close()
		v.data.Close()
	}
	if v.client != nil {
		v.client.Close()
	}
	if v.spool != nil {
		v.spool.Close()
	}
	if v.db != nil {
		if err = v.db.Close(); err != nil {
			err = fmt.Errorf("closing local metadata: %w", err)
		}
	}
	if v.lock != nil {
		v.lock.Release()
	}
	return err
}

// State returns what this machine keeps of the volume.
func (v *Volume) State() *State { return v.state }

// Keystore returns the volume's keys.
func (v *Volume) Keystore() *keystore.Keystore { return v.keys }

// Anchor returns the volume's configuration and heads.
func (v *Volume) Anchor() *anchor.Anchor { return v.anchor }

// Client returns the reader and writer of the volume's segments.
func (v *Volume) Client() *segment.Client { return v.client }

// AuditDir returns a folder for an auditor's records, which is this Volume's
// alone while it is open. It may not exist yet.
func (v *Volume) AuditDir() string { return v.disk.PathJoin(v.dir, auditDir) }
