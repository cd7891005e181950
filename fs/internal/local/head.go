package local

import (
	"encoding/json"
	"errors"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/metadb"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/statedir"
)

// sharedHeadFile, beside the main database, tells the machine's followers which head that holds.
const sharedHeadFile = "head"

// A headRecord is the value of headKey.
type headRecord struct {
	anchor.Head
	// Logging is left out by a release that keeps no local log. After a crash, that
	// release records a head of its own before it changes any file.
	Logging bool `json:"logging"`
}

func setHead(head journal.Head) meta.Change {
	return setJSON(headKey, headRecord{head.Marshal(), true})
}

// Head returns the head that the database holds. A new database holds the zero Head.
func (c *Copy) Head() journal.Head {
	c.headMu.RLock()
	defer c.headMu.RUnlock()
	return c.head
}

// Freeze returns the head, with a state whose shared tables are that head's.
func (c *Copy) Freeze() (journal.Head, meta.Snapshot) {
	c.headMu.RLock()
	defer c.headMu.RUnlock()
	return c.head, c.DB.Snapshot()
}

// Advance moves the database to a head, with changes that it lacks. If the head
// was made from a cut, the keys in that are no longer dirty. cut may be nil.
func (c *Copy) Advance(head journal.Head, changes []meta.Change, cut *metadb.Cut) error {
	if cut != nil {
		changes = append(changes, meta.Change{Key: offlineKey})
	}
	return c.apply(head, append(changes, setAddress(space.PlacedKey, head.Placed), c.recordOf(head, c.Borrowed())), cut)
}

// AdvanceClean is Advance for changes after which the database holds exactly the head.
func (c *Copy) AdvanceClean(head journal.Head, changes []meta.Change, cut *metadb.Cut) error {
	return c.apply(head, append(changes, c.cleanKeys(head, false)...), cut)
}

func (c *Copy) apply(head journal.Head, changes []meta.Change, cut *metadb.Cut) error {
	if cut != nil && c.Spool != nil {
		cut.MakesObsolete(meta.Checksums.Key(), meta.Checksums.Key(c.Spool.KeptFrom(head.Placed)))
	}
	c.headMu.Lock()
	defer c.headMu.Unlock()
	c.index.invalidate(changes)
	if err := c.DB.Apply(changes, cut); err != nil {
		return err
	}
	c.head = head
	return nil
}

// recordOf leaves the head out if the next process must not build on the database.
func (c *Copy) recordOf(head journal.Head, borrowed bool) meta.Change {
	if c.opts.Scratch || borrowed {
		return meta.Change{Key: headKey}
	}
	return setHead(head)
}

// cleanKeys returns the local keys of a database that has no dirty keys.
func (c *Copy) cleanKeys(head journal.Head, borrowed bool) []meta.Change {
	return []meta.Change{
		c.recordOf(head, borrowed), setJSON(writerKey, c.writerID), {Key: offlineKey},
		setAddress(space.PlacedKey, head.Placed), setAddress(space.WrittenKey, head.Placed),
	}
}

// Replace swaps the whole state for a head's, and changes nothing if it fails.
// It takes headMu only for the swap, so that a download which hangs does not
// hold up the status. Nothing else may move the head meanwhile.
func (c *Copy) Replace(head journal.Head, state journal.Source) error {
	return c.replace(head, false, state)
}

func (c *Copy) replace(head journal.Head, borrowed bool, state journal.Source) error {
	locked := false
	defer func() {
		if locked {
			c.headMu.Unlock()
		}
	}()
	err := c.DB.Replace(func(write func(string, []byte) error) error {
		if err := state(write); err != nil {
			return err
		}
		for _, change := range c.cleanKeys(head, borrowed) {
			if err := write(change.Key, change.Value); err != nil {
				return err
			}
		}
		c.headMu.Lock()
		locked = true
		c.index.reset()
		return nil
	})
	if err == nil {
		c.head, c.borrowed = head, borrowed
	}
	return err
}

// RecordSeen records the head against rollbacks. Stores at another address than
// the one on record may be a copy, whose heads say nothing of the original.
func (c *Copy) RecordSeen() error {
	if c.opts.State.Visiting() {
		return nil
	}
	head := c.Head()
	if !c.opts.Follower && head.Timeline != "" {
		_ = c.shareHead(head) // followers then go by an earlier one, and by the keystore's number
	}
	return c.opts.Keys.SawHead(head.Number)
}

// shareHead does not wait for the disk, since the file is only a hint. It goes
// through the database's filesystem, which tests simulate.
func (c *Copy) shareHead(head journal.Head) error {
	name := c.Disk.Path(sharedHeadFile)
	f, err := c.opts.FS.Create(name+".new", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(f).Encode(head.Marshal()), f.Close()); err != nil {
		return err
	}
	return c.opts.FS.Rename(name+".new", name)
}

// NewestSeen returns the number of the newest head that this machine has seen.
func (c *Copy) NewestSeen() (anchor.Number, error) {
	seen, err := c.opts.Keys.NewestHead()
	if held := c.Head().Number; held.Compare(seen) > 0 {
		return held, err
	}
	return seen, err
}

// SharedHead returns the head that the machine's main database holds, or the zero Head.
func (c *Copy) SharedHead() (head journal.Head) {
	f, err := c.opts.FS.Open(c.opts.State.Path(statedir.LocalDir, sharedHeadFile))
	if err != nil {
		return head
	}
	defer f.Close()
	var stored anchor.Head
	if data, err := io.ReadAll(f); err == nil && json.Unmarshal(data, &stored) == nil {
		head, _ = journal.Parse(stored, c.opts.State.Shapes()) // a power loss can spoil it
	}
	return head
}
