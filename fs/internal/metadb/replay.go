package metadb

import (
	"errors"
	"math"

	"github.com/porfs/porfs/fs/internal/locallog"
	"github.com/porfs/porfs/fs/internal/meta"
)

// loggedKey has the number of the last record of the log that Pebble holds.
var loggedKey = meta.Local.Key() + "logged"

// replayGap is how many numbers the log skips after a replay. The records that
// were not taken then stay dead, even if a power loss brings their files back.
const replayGap = 1 << 32

func setNumber(key string, n uint64) meta.Change {
	return meta.Change{Key: key, Value: meta.Encoder(nil).Uint(n)}
}

// number returns 0 for a key that is absent or empty.
func (db *DB) number(key string) (uint64, error) {
	value, err := db.Get(key)
	if len(value) == 0 {
		return 0, err
	}
	d := meta.Decode(value)
	n := d.Uint(math.MaxUint64)
	_, err = d.Rest()
	return n, err
}

// Replay commits the transactions that a crash has left in the log, up to the first
// that accept refuses. It drops the rest, and reports whether there were any. It comes
// before any other use, and fails if the database has lost what it once committed.
func (db *DB) Replay(accept func([]meta.Change) (bool, error)) (dropped bool, err error) {
	left, err := locallog.Find(db.opts.Disk)
	if err != nil {
		return false, err
	}
	last := db.logged
	for changes, err := range left.Records(last) {
		ok := false
		if err == nil {
			ok, err = accept(changes)
		}
		if err != nil && !errors.Is(err, locallog.ErrBrokenOff) {
			return false, err
		} else if dropped = !ok; dropped {
			break
		}
		db.redo(changes)
		last++
	}
	if mark, err := locallog.Mark(db.opts.Disk); err != nil {
		return false, err
	} else if last < mark {
		return false, db.opts.advise(errors.New("the local metadata has lost changes that were synced"))
	} else if left.Empty() {
		return false, nil
	}
	return dropped, db.endReplay(left, last)
}

func (db *DB) endReplay(left locallog.Leftovers, last uint64) error {
	// After a power loss the log can end before the cut that was last proposed.
	// That cut's head then still covers the database.
	cutAt, err := db.number(coveredKey)
	if err != nil {
		return err
	}
	stillCovered := last == db.logged || last < cutAt
	db.log = locallog.New(db.opts.Disk, last+replayGap)
	if err := db.commit(stillCovered); err != nil {
		return err
	}
	return left.Remove()
}

func (db *DB) redo(changes []meta.Change) {
	db.mu.Lock()
	defer db.mu.Unlock()
	defer db.tx.clear()
	for _, c := range changes {
		db.tx.change(c.Key, c.Value, false)
	}
	db.count(changes)
}
