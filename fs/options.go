package fs

import (
	"cmp"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"

	"github.com/porfs/porfs/backend/segment"
)

// What Options fall back on.
const (
	DefaultCacheSize  = 10 << 30
	DefaultSpoolSize  = 2 << 30
	DefaultFlushEvery = 30 * time.Second
)

// A Mode says what a Volume is opened for.
type Mode int

const (
	// Inspect reads the volume as this machine's writer left it, brought up to
	// date if the stores answer. It takes no lease.
	Inspect Mode = iota
	// Write takes the lease, and accepts changes.
	Write
	// Follow reads what the stores show, and keeps up with their heads. Any
	// number of followers can run beside a writer.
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
	Takeover bool   // take a lease that has not run out
	Snapshot string // with Follow: show this snapshot's files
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

	Log      zerolog.Logger
	OnHead   func() // is told of each new head, and must not block
	OnDamage func(segment.Info)
	Fallback segment.Fallback

	// For tests.
	disk     vfs.FS
	now      func() time.Time
	fault    func() error
	patience time.Duration

	stageSize   int64
	segmentSize int
}

// fixed reports whether a reader stays with the state that it was opened on.
func (o Options) fixed() bool { return o.Rollback != RefuseRollback || o.Head != "" }

func (o Options) withDefaults(s *State) Options {
	o.CacheDir = filepath.Join(cmp.Or(o.CacheDir, s.path("cache")), s.id)
	o.CacheSize = max(0, cmp.Or(o.CacheSize, DefaultCacheSize))
	o.SpoolSize = cmp.Or(o.SpoolSize, DefaultSpoolSize)
	o.stageSize = cmp.Or(o.stageSize, max(minStageSize, o.SpoolSize/maxStages))
	o.FlushEvery = cmp.Or(o.FlushEvery, DefaultFlushEvery)
	o.disk = cmp.Or(o.disk, vfs.Default)
	if o.now == nil {
		o.now = time.Now
	}
	if o.OnHead == nil {
		o.OnHead = func() {}
	}
	return o
}
