// Package local is this machine's copy of a volume: the database, the spool, and
// the head that the database holds apart from its dirty keys. It keeps those in
// step. It makes no request to a store, and does not choose which head to hold.
package local

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/spool"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/keystore"
)

// What a database knows of itself, in JSON.
var (
	writerKey   = meta.Local.Key() + "writer"   // its name in the heads made from it
	headKey     = meta.Local.Key() + "head"     // the head that it holds, apart from dirty keys
	intentKey   = meta.Local.Key() + "intent"   // the number of the last head that it began to write
	proposalKey = meta.Local.Key() + "proposal" // the heads that it began since the one that it holds
)

// Options say where a copy is, and what it is for.
type Options struct {
	State *statedir.Dir
	Keys  *keystore.Keystore
	Dir   string // is locked, and is State's own folder unless this is a follower

	Follower bool // the machine's other processes do not go by this copy
	// Scratch says that the copy shows a snapshot or an earlier state. It starts
	// afresh, and the next follower cannot build on it.
	Scratch bool
	// Unsynced opens the latest copy that holds changes which never reached the stores.
	Unsynced bool

	FS    vfs.FS
	Guard *failstop.Guard
	Log   zerolog.Logger
	Now   func() time.Time
	Fault func() error // for tests; see metadb.Options
}

// A Copy is safe for concurrent use once OpenSpool has returned. Until then,
// SetAside can replace its parts.
type Copy struct {
	DB    *metadb.DB
	Disk  *disk.Disk
	Spool *spool.Spool

	opts     Options
	writerID string

	// headMu is held alone while the database moves to another head. It is taken
	// before the database's locks, except by Replace, which never runs beside Advance.
	headMu   sync.RWMutex
	head     journal.Head // guarded by headMu
	borrowed bool         // likewise; see Borrowed
	index    index        // likewise

	proposalMu sync.Mutex
	proposal   Proposal // guarded by proposalMu
}

// Open opens or makes the database. The spool follows with OpenSpool.
func Open(opts Options) (*Copy, error) {
	c := &Copy{opts: opts}
	err := c.openDB(filepath.Join(opts.Dir, statedir.LocalDir))
	if err == nil && opts.Unsynced && !c.DB.Dirty() {
		err = c.openAside()
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// openAside changes to the database that was last set aside.
func (c *Copy) openAside() error {
	names, err := c.opts.FS.List(c.opts.State.Path(statedir.AsideDir))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	} else if len(names) == 0 {
		return errors.New("this machine holds no changes that missed the store")
	}
	if err := c.closeDB(); err != nil {
		return err
	}
	return c.openDB(c.opts.State.Path(statedir.AsideDir, slices.Max(names)))
}

func (c *Copy) openDB(dir string) (err error) {
	c.Disk = disk.New(c.opts.FS, dir)
	if err := errors.Join(c.Disk.MkdirAll(dir, 0o700), c.Disk.SyncDir(filepath.Dir(dir))); err != nil {
		return fmt.Errorf("opening local metadata: %w", err)
	}
	c.DB, err = metadb.Open(metadb.Options{Disk: c.Disk, Log: c.opts.Log, Barrier: c.syncSpool, Guard: c.opts.Guard, Fault: c.opts.Fault})
	if err != nil {
		return err
	}
	var stored headRecord
	c.index.reset()
	c.head, c.writerID = journal.Head{}, newWriterID()
	if err := errors.Join(c.getJSON(writerKey, &c.writerID), c.getJSON(headKey, &stored)); err != nil {
		return err
	}
	if stored.Body != nil && !c.opts.Scratch {
		if c.head, err = journal.Parse(stored.Head, c.opts.State.Shapes()); err != nil {
			return err
		}
	}
	recoverLog := c.dropLog
	if stored.Logging {
		recoverLog = c.replayLog
	}
	if err := recoverLog(); err != nil {
		return err
	}
	return c.loadProposal()
}

// newWriterID begins with the host's name, for people who read the history.
func newWriterID() string {
	host, _ := os.Hostname() // the random part is enough
	return fmt.Sprintf("%.64s/%.16s", host, rand.Text())
}

// WriterID returns the database's name in the heads that are made from it.
func (c *Copy) WriterID() string { return c.writerID }

// Dir returns the locked folder that the copy lies in.
func (c *Copy) Dir() string { return c.opts.Dir }

// SetAside keeps a database whose changes can no longer become a head, and starts an empty one.
func (c *Copy) SetAside() error {
	state := c.opts.State
	dir, aside := state.Path(statedir.LocalDir), state.Path(statedir.AsideDir, c.opts.Now().UTC().Format("2006-01-02T15-04-05.000Z"))
	c.closeSpool()
	err := errors.Join(c.closeDB(), c.Disk.MkdirAll(filepath.Dir(aside), 0o700), c.Disk.SyncDir(state.Path()))
	if err == nil {
		err = c.Disk.Rename(dir, aside)
	}
	if err == nil {
		err = c.Disk.SyncDir(filepath.Dir(aside))
	}
	if err != nil {
		return fmt.Errorf("setting unsynced changes aside: %w", err)
	}
	c.opts.Log.Warn().Str("folder", aside).
		Msg("the volume has moved on without changes that this machine never uploaded; they are kept, and porfs restore --unsynced copies them out")
	return c.openDB(dir)
}

func (c *Copy) closeDB() error {
	db := c.DB
	c.DB = nil
	return db.Close()
}

// Close saves nothing.
func (c *Copy) Close() error {
	if c.Spool != nil {
		c.Spool.Close()
	}
	if c.DB == nil {
		return nil
	}
	if err := c.DB.Close(); err != nil {
		return fmt.Errorf("closing local metadata: %w", err)
	}
	return nil
}

func setJSON(key string, value any) meta.Change {
	data, _ := json.Marshal(value) // plain data
	return meta.Change{Key: key, Value: data}
}

func setAddress(key string, addr uint64) meta.Change {
	return meta.Change{Key: key, Value: meta.Encoder(nil).Uint(addr)}
}

// getJSON leaves value as it is if the key is absent.
func (c *Copy) getJSON(key string, value any) error {
	data, err := c.DB.Get(key)
	if data == nil {
		return err
	}
	if err := json.Unmarshal(data, value); err != nil {
		return fmt.Errorf("reading local metadata: %w", err)
	}
	return nil
}
