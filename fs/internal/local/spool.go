package local

import (
	"errors"
	"strings"

	"github.com/porfs/porfs/fs/internal/locallog"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/spool"
)

// replayLog takes the longest run of logged transactions whose data is in the spool.
func (c *Copy) replayLog() error {
	defer c.closeSpool()
	written, err := space.Address(c.DB, space.WrittenKey)
	if err != nil {
		return err
	}
	dropped, err := c.DB.Replay(func(changes []meta.Change) (ok bool, err error) {
		if c.Spool == nil {
			if c.Spool, err = spool.Open(c.Disk, written); err != nil {
				return false, err
			}
		}
		before := written
		for _, change := range changes {
			torn := false
			if change.Key == space.WrittenKey {
				written, err = space.ParseAddress(change.Value)
			} else if strings.HasPrefix(change.Key, meta.Checksums.Key()) {
				torn, err = c.Spool.Torn(change, before)
			}
			if torn || err != nil {
				return false, err
			}
		}
		return true, nil
	})
	if dropped {
		c.opts.Log.Warn().Msg("the last changes before porfs stopped are gone: they had not reached the disk, or were damaged there")
	}
	return err
}

// dropLog is for a database whose head was recorded by a release that kept no log
// and no checksums. If there are any, that release has since changed what they describe.
func (c *Copy) dropLog() error {
	if c.head.Timeline != "" {
		locallog.ClearMark(c.Disk)
	}
	if _, err := c.DB.Replay(func([]meta.Change) (bool, error) { return false, nil }); err != nil || c.head.Timeline == "" {
		return err
	}
	if err := c.dropChecksums(); err != nil {
		return err
	}
	return c.DB.Apply([]meta.Change{setHead(c.head)}, nil)
}

func (c *Copy) dropChecksums() error {
	var rows []meta.Change
	err := c.DB.View(func(r meta.Reader) error {
		return r.Scan(meta.Checksums.Key(), meta.Checksums.Next(), func(key string, _ []byte) error {
			rows = append(rows, meta.Change{Key: key})
			return nil
		})
	})
	if err != nil || len(rows) == 0 {
		return err
	}
	return c.DB.Apply(rows, nil)
}

// syncSpool is the database's barrier. Without a spool, no transaction has ended.
func (c *Copy) syncSpool() error {
	if c.Spool == nil {
		return nil
	}
	return c.Spool.Sync()
}

// OpenSpool empties the spool if the head covers the database. What a crash has
// left there may lie at addresses that another machine has used since.
func (c *Copy) OpenSpool() error {
	if c.Spool != nil {
		return nil
	}
	written, err := space.Address(c.DB, space.WrittenKey)
	if err != nil {
		return err
	}
	if c.Spool, err = spool.Open(c.Disk, written); err != nil {
		return err
	}
	if !c.DB.Dirty() {
		return errors.Join(c.dropChecksums(), c.Spool.Release(c.Spool.End()))
	}
	return c.DB.View(func(r meta.Reader) error { return c.Spool.LoadChecksums(r, c.head.Placed, written) })
}

// ClaimSpool counts all of the spool as written, if anything is pending. A crash
// can leave bytes there that no file refers to, which no head would otherwise free.
func (c *Copy) ClaimSpool() error {
	if !c.DB.Dirty() {
		return nil
	}
	return c.DB.Apply([]meta.Change{setAddress(space.WrittenKey, c.Spool.End())}, nil)
}

// SpoolGaps returns the current state, and the addresses that it takes to be in the
// spool although they are not. Files need not refer to them.
func (c *Copy) SpoolGaps() (meta.Snapshot, []space.Range, error) {
	c.headMu.RLock() // the spool lets go only after the head has moved
	defer c.headMu.RUnlock()
	state := c.DB.Snapshot()
	written, err := space.Address(state, space.WrittenKey)
	if err != nil {
		state.Close()
		return nil, nil, err
	}
	return state, space.Gaps(c.Spool, space.Range{Start: c.head.Placed, End: written}), nil
}

func (c *Copy) closeSpool() {
	if c.Spool != nil {
		c.Spool.Close()
	}
	c.Spool = nil
}
