package fs

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/spool"
)

// maxIncrement bounds the changes that are applied in one write. More are
// loaded as a whole new state.
const maxIncrement = 32 << 20

// What a database knows of itself, in JSON.
var (
	writerKey   = meta.Local.Key() + "writer" // its name in the heads made from it
	headKey     = meta.Local.Key() + "head"   // the head that it holds, apart from dirty keys
	intentKey   = meta.Local.Key() + "intent" // the number of the last head that it began to write
	proposalKey = meta.Local.Key() + "proposal"
)

func setJSON(key string, value any) meta.Change {
	data, _ := json.Marshal(value) // plain data
	return meta.Change{Key: key, Value: data}
}

func setAddress(key string, addr uint64) meta.Change {
	return meta.Change{Key: key, Value: meta.Encoder(nil).Uint(addr)}
}

// getJSON leaves value as it is if the key is absent.
func (v *Volume) getJSON(key string, value any) error {
	data, err := v.db.Get(key)
	if data == nil {
		return err
	}
	if err := json.Unmarshal(data, value); err != nil {
		return fmt.Errorf("reading local metadata: %w", err)
	}
	return nil
}

func (v *Volume) openLocal() error {
	if err := v.openDB(filepath.Join(v.dir, localDir)); err != nil || !v.opts.Unsynced || v.db.Dirty() {
		return err
	}
	names, err := v.opts.disk.List(v.state.path(asideDir))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	} else if len(names) == 0 {
		return errors.New("this machine holds no changes that missed the store")
	}
	if err := v.closeDB(); err != nil {
		return err
	}
	return v.openDB(v.state.path(asideDir, slices.Max(names)))
}

func (v *Volume) openDB(dir string) (err error) {
	v.disk = disk.New(v.opts.disk, dir)
	if err := errors.Join(v.disk.MkdirAll(dir, 0o700), v.disk.SyncDir(filepath.Dir(dir))); err != nil {
		return fmt.Errorf("opening local metadata: %w", err)
	}
	barrier := func() error { return v.spool.Sync() } // there is no transaction before the spool is open
	v.db, err = metadb.Open(metadb.Options{Disk: v.disk, Log: v.opts.Log, Barrier: barrier, Fault: v.opts.fault})
	switch {
	case errors.Is(err, syscall.ENOSPC):
		return fmt.Errorf("%w; free some room there", err)
	case errors.Is(err, os.ErrPermission), errors.Is(err, syscall.EROFS), errors.Is(err, syscall.EMFILE):
		return err
	case err != nil:
		return fmt.Errorf("%w; if it is damaged, move %s away to rebuild it from the store, without what was not yet uploaded", err, dir)
	}
	var stored anchor.Head
	v.head, v.writerID = journal.Head{}, newWriterID()
	if err := errors.Join(v.getJSON(writerKey, &v.writerID), v.getJSON(headKey, &stored)); err != nil {
		return err
	}
	// A follower that is told to go back, or to show a snapshot, starts afresh.
	if stored.Body != nil && (v.opts.Mode != Follow || v.opts.Snapshot == "" && !v.opts.fixed()) {
		if v.head, err = journal.Parse(stored, v.client.Layout()); err != nil {
			return err
		}
	}
	return v.loadProposal()
}

// openSpool empties the spool if the head covers the database. What a crash has
// left there may lie at addresses that another machine has used since.
func (v *Volume) openSpool() error {
	written, err := space.Address(v.db, space.WrittenKey)
	if err != nil {
		return err
	}
	if v.spool, err = spool.Open(v.disk, written); err != nil || v.db.Dirty() {
		return err
	}
	return v.spool.Release(v.spool.End())
}

// newWriterID begins with the host's name, for people who read the history.
func newWriterID() string {
	host, _ := os.Hostname() // the random part is enough
	return fmt.Sprintf("%.64s/%.16s", host, rand.Text())
}

// loadProposal takes up the heads that the last writer began and did not finish.
func (v *Volume) loadProposal() error {
	var begun proposal
	covered, err := v.db.Covered()
	if err := errors.Join(err, v.getJSON(proposalKey, &begun)); err != nil {
		return err
	}
	if begun.Number.Compare(v.head.Number) <= 0 {
		begun = proposal{}
	}
	// A head that covers the database may hold more. If this is a copy of the
	// database, the original may have acknowledged that.
	if v.proposal.set(begun); begun.Digest != "" && !covered {
		v.proposal.abandon(begun.Digest)
	}
	return nil
}

func (v *Volume) closeDB() error {
	db := v.db
	v.db = nil
	return db.Close()
}

// setAside keeps a local state whose changes can no longer become a head, and
// starts an empty one.
func (v *Volume) setAside() error {
	local, aside := v.state.path(localDir), v.state.path(asideDir, v.opts.now().UTC().Format("2006-01-02T15-04-05.000Z"))
	err := errors.Join(v.closeDB(), v.disk.MkdirAll(filepath.Dir(aside), 0o700), v.disk.SyncDir(v.state.Dir()))
	if err == nil {
		err = v.disk.Rename(local, aside)
	}
	if err == nil {
		err = v.disk.SyncDir(filepath.Dir(aside))
	}
	if err != nil {
		return fmt.Errorf("setting unsynced changes aside: %w", err)
	}
	v.opts.Log.Warn().Str("folder", aside).
		Msg("the volume has moved on without changes that this machine never uploaded; they are kept, and porfs restore --unsynced copies them out")
	return v.openDB(local)
}

// current returns the head that the database holds.
func (v *Volume) current() journal.Head {
	v.headMu.RLock()
	defer v.headMu.RUnlock()
	return v.head
}

// moveTo makes head the current one, if write brings the database there.
func (v *Volume) moveTo(head journal.Head, write func() error) error {
	v.headMu.Lock()
	defer v.headMu.Unlock()
	if err := write(); err != nil {
		return err
	}
	v.head = head
	return nil
}

// localKeys returns the local keys of a database that holds exactly a head.
func (v *Volume) localKeys(head journal.Head) []meta.Change {
	record := setJSON(headKey, head.Marshal())
	if v.opts.Mode == Follow && (v.opts.Snapshot != "" || v.opts.fixed()) {
		record.Value = nil // the next follower cannot build on this
	}
	return []meta.Change{
		record, setJSON(writerKey, v.writerID),
		setAddress(space.PlacedKey, head.Placed), setAddress(space.WrittenKey, head.Placed),
	}
}

// load brings a database without dirty keys to a head, all at once.
func (v *Volume) load(ctx context.Context, head journal.Head) error {
	streams, ok := head.Since(v.current())
	var size int64
	for _, s := range streams {
		size += s.Size
	}
	if !ok || size > maxIncrement || v.current().Line == "" {
		return v.loadWhole(ctx, head)
	}
	changes, err := v.readChanges(ctx, streams, meta.End)
	if err != nil {
		return err
	}
	if !v.repeats(ctx, changes, head.Replaced(v.current())) {
		return v.loadWhole(ctx, head)
	}
	if v.opts.Snapshot != "" {
		changes = slices.DeleteFunc(changes, func(c meta.Change) bool { return c.Key >= meta.FirstTree })
	}
	return v.moveTo(head, func() error { return v.db.Apply(append(changes, v.localKeys(head)...), nil) })
}

// repeats reports whether changes are seen to cover every key of some entries.
// They may not, if a resumed image of the writer has gone on from a store that
// was rolled back. Applying them would then mix two states.
func (v *Volume) repeats(ctx context.Context, changes []meta.Change, entries []journal.Stream) bool {
	if len(entries) == 0 {
		return true
	}
	keys := map[string]bool{}
	for _, c := range changes {
		keys[c.Key] = true
	}
	replaced, err := v.readChanges(ctx, entries, meta.End)
	return err == nil && !slices.ContainsFunc(replaced, func(c meta.Change) bool { return !keys[c.Key] })
}

// readChanges returns the changes in some streams to the keys before end.
func (v *Volume) readChanges(ctx context.Context, streams []journal.Stream, end string) (changes []meta.Change, err error) {
	err = v.readStreams(ctx, streams, func(key string, value []byte) error {
		if key < end {
			changes = append(changes, meta.Change{Key: key, Value: value})
		}
		return nil
	})
	return changes, err
}

func (v *Volume) readStreams(ctx context.Context, streams []journal.Stream, write func(string, []byte) error) error {
	for _, stream := range streams {
		if err := journal.Read(ctx, v.client, stream)(write); err != nil {
			return streamError{stream, err}
		}
	}
	return nil
}

// loadWhole changes nothing if it fails. It takes headMu only for the swap, so
// that a download which hangs does not hold up the status. Nothing else moves
// the head meanwhile: a writer loads only while it opens.
func (v *Volume) loadWhole(ctx context.Context, head journal.Head) error {
	loaded := false
	err := v.db.Replace(func(write func(string, []byte) error) error {
		if err := v.readWhole(ctx, head, write); err != nil {
			return err
		}
		v.headMu.Lock()
		loaded = true
		return nil
	})
	if !loaded {
		return err
	}
	defer v.headMu.Unlock()
	if err == nil {
		v.head = head
	}
	return err
}

func (v *Volume) readWhole(ctx context.Context, head journal.Head, write func(string, []byte) error) error {
	var shown []byte
	err := v.readStreams(ctx, head.Streams(), func(key string, value []byte) error {
		if v.opts.Snapshot != "" && key >= meta.FirstTree {
			return nil
		} else if key == snapshot.Key(v.opts.Snapshot) {
			shown = value
		}
		return write(key, value)
	})
	if err != nil {
		return err
	}
	for _, c := range v.localKeys(head) {
		if err := write(c.Key, c.Value); err != nil {
			return err
		}
	}
	return v.loadSnapshot(ctx, shown, write)
}

func (v *Volume) loadSnapshot(ctx context.Context, record []byte, write func(string, []byte) error) error {
	if v.opts.Snapshot == "" {
		return nil
	}
	s, err := snapshot.Parse(v.opts.Snapshot, record)
	if err != nil {
		return err
	}
	if v.shown != 0 && v.shown != s.ID {
		return fmt.Errorf("snapshot %q has been replaced", s.Name)
	}
	v.shown = s.ID
	return journal.Read(ctx, v.client, s.Tree)(write)
}
