package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/internal/pace"
)

// What Options fall back on.
const (
	DefaultCacheSize  = 10 << 30
	DefaultSpoolSize  = 2 << 30
	DefaultFlushEvery = 30 * time.Second
)

// MinLimit is the lowest limit on traffic, in bytes a second. Below it, audits would run out of time.
const MinLimit = 50_000

// A Mode says what a Volume is opened for.
type Mode int

const (
	// Inspect reads the volume as this machine's writer left it, brought up to
	// date if the stores answer. It takes no lease.
	Inspect Mode = iota
	// Write takes the lease, and accepts changes.
	Write
	// Follow reads what the stores show. It moves on to their newest head at
	// Refresh, and all the time once it is mounted. Any number of followers can
	// run beside a writer.
	Follow
)

// A Rollback says what to do if the stores show an older state than this
// machine has seen.
type Rollback int

const (
	// RefuseRollback fails with ErrRollback.
	RefuseRollback Rollback = iota
	// AcceptRollback goes on from the newest state that can be read from the stores.
	AcceptRollback
	// KeepLocal goes on from this machine's state. A writer makes it the newest head.
	KeepLocal
)

// Options say how to open a volume. The zero value inspects it.
type Options struct {
	Mode     Mode
	Rollback Rollback
	Takeover bool // take a lease that has not run out
	// Wait, with Write, opens a standby if another machine has the lease. That follows the
	// volume, and becomes the writer once the lease is released or no longer renewed; see
	// Volume.Writing. As the writer it expects a standby in turn: while its lease has run out, fsync waits.
	Wait bool
	// Offline, with Write or Follow, opens this machine's copy if the stores are out
	// of reach, and connects once they are back. Until then a writer's changes wait
	// here. If another machine writes meanwhile, they become a branch.
	Offline bool
	// Snapshot, with Follow or Inspect, shows that snapshot's files.
	Snapshot string
	// Unsynced, with Inspect, shows the latest local state that holds changes
	// which never reached the stores.
	Unsynced bool
	// Head, with Follow, shows the state of one head, by its name in State.History.
	Head string

	CacheDir    string // gets a folder for each volume; by default, the cache is with the state
	CacheSize   int64  // negative for none; a repair still looks there for lost data
	SpoolSize   int64
	FlushEvery  time.Duration
	RemoteFsync bool // fsync waits for the stores
	// LimitUpload and LimitDownload are the bytes a second that all traffic with the
	// stores may take together. Each is 0 for no limit, or at least MinLimit.
	LimitUpload, LimitDownload int64

	// NewSecret, if set, is asked for the passphrase or recovery key if another machine has changed the volume's key.
	NewSecret func() (string, error)

	Log      zerolog.Logger
	OnHead   func()             // is told of each new head, and must not block
	OnDamage func(segment.Info) // is told of a segment that was found damaged, and must not block
	Fallback segment.Fallback   // gets records that the stores will not serve
	// Damaged, if set, reports whether a segment is known or suspected to be degraded or
	// lost, and must not block. New data is then stored again, and does not share that segment's.
	Damaged func(segment.ID) bool

	limits remote.Limits // a snapshot that is read for a volume shares that volume's
	// loadsCopy says that Snapshot is taken for one of format 1, whose tree is loaded in the place of the volume's.
	loadsCopy bool

	// For tests.
	disk    vfs.FS
	now     func() time.Time
	fault   func() error
	timeout time.Duration

	stageSize   int64
	segmentSize int
	noInline    bool
	gcLimit     int
	gcLarge     bool
}

func (o Options) check() error {
	switch {
	case o.Snapshot != "" && (o.Mode == Write || o.Unsynced), o.Head != "" && o.Mode != Follow:
		return errors.New("a snapshot or an earlier head can only be opened for following")
	case o.Unsynced && o.Mode != Inspect:
		return errors.New("unsynced changes can only be opened for inspecting")
	case o.Wait && (o.Mode != Write || o.Takeover || o.Offline || o.Rollback != RefuseRollback):
		return errors.New("only a writer can wait for the lease, and it can then neither take over, open offline nor go on from a rollback")
	case o.LimitUpload != 0 && o.LimitUpload < MinLimit, o.LimitDownload != 0 && o.LimitDownload < MinLimit:
		return fmt.Errorf("a limit on traffic must be at least %d bytes a second", MinLimit)
	}
	return nil
}

// copyToLoad returns the name of the snapshot whose tree is to be loaded, if there is one.
func (o Options) copyToLoad() string {
	if !o.loadsCopy {
		return ""
	}
	return o.Snapshot
}

// complete fills in the defaults, and guards the callbacks, which any goroutine may call.
func (o Options) complete(s *State, guard *failstop.Guard) Options {
	o.CacheDir = filepath.Join(cmp.Or(o.CacheDir, s.dir.Path(statedir.CacheDir)), s.ID())
	// What came from the original must not make a copy look whole.
	if visit := s.dir.VisitName(); visit != "" && o.Mode != Write {
		o.CacheDir += "-" + visit
	}
	o.CacheSize = max(0, cmp.Or(o.CacheSize, DefaultCacheSize))
	o.SpoolSize = cmp.Or(o.SpoolSize, DefaultSpoolSize)
	o.FlushEvery = cmp.Or(o.FlushEvery, DefaultFlushEvery)
	o.limits = cmp.Or(o.limits, remote.Limits{Upload: pace.New(o.LimitUpload), Download: pace.New(o.LimitDownload)})
	o.disk = cmp.Or(o.disk, vfs.Default)
	if o.now == nil {
		o.now = time.Now
	}
	onHead, onDamage, fallback := o.OnHead, o.OnDamage, o.Fallback
	o.OnHead, o.OnDamage = func() {}, func(segment.Info) {}
	if onHead != nil {
		o.OnHead = func() { guard.Run(onHead) }
	}
	if onDamage != nil {
		o.OnDamage = func(info segment.Info) { guard.Run(func() { onDamage(info) }) }
	}
	damaged := o.Damaged
	o.Damaged = func(id segment.ID) (is bool) {
		if damaged != nil {
			guard.Run(func() { is = damaged(id) })
		}
		return is
	}
	if fallback != nil {
		o.Fallback = func(ctx context.Context, info segment.Info, missing []int, deliver func(int, []byte) bool) error {
			return guard.Do(func() error { return fallback(ctx, info, missing, deliver) })
		}
	}
	return o
}
