// Package kept has the snapshots of format 2, which copy nothing. Taking one writes
// its record. When a row of the tree first changes after that, the same transaction
// keeps the row's old value under the snapshot's id. So a snapshot's value of a key
// is the first that is kept under its id or a later one, or else the tree's own.
//
// The package works on tables alone, and does not know how they reach a store.
package kept

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

// MaxID leaves room for a snapshot's id and an inode's number in one number of a mount.
const MaxID = 1<<23 - 1

// The flags of a record.
const (
	flagScheduled = 1 << iota
	flagHidden
)

// A Snapshot is the record of one kept state.
type Snapshot struct {
	ID        uint64 // rises in the order in which they were taken
	Name      string
	Time      time.Time
	Scheduled bool // the schedule has taken it, and may delete it

	Totals  tree.Totals
	Written uint64 // its data lies before this address

	// hidden says that it is being deleted, or not yet complete. It has no name then.
	hidden bool
}

func nameKey(name string) string { return meta.KeptNames.Key() + name }

func (s Snapshot) encode() []byte {
	var flags uint64
	if s.Scheduled {
		flags |= flagScheduled
	}
	if s.hidden {
		flags |= flagHidden
	}
	return append(meta.Encoder(nil).Uint(flags, s.Totals.Inodes, s.Totals.Allocated, s.Totals.Made, s.Written).Time(s.Time), s.Name...)
}

func parse(id uint64, value []byte) (Snapshot, error) {
	d := meta.Decode(value)
	flags := d.Uint(math.MaxUint64)
	s := Snapshot{
		ID: id, Scheduled: flags&flagScheduled != 0, hidden: flags&flagHidden != 0,
		Totals:  tree.Totals{Inodes: d.Uint(tree.MaxSize), Allocated: d.Uint(math.MaxUint64), Made: d.Uint(tree.MaxSize)},
		Written: d.Uint(math.MaxInt64), Time: d.Time().UTC(),
	}
	name, err := d.Rest()
	if s.Name = string(name); err != nil || id == 0 || id > MaxID {
		return s, fmt.Errorf("snapshot %d: %w", id, meta.ErrMalformed)
	}
	return s, nil
}

// records calls fn for the snapshots after an id, hidden ones too.
func records(r meta.Reader, after uint64, fn func(Snapshot) error) error {
	return r.Scan(meta.KeptRecords.Key(min(after, MaxID)+1), meta.KeptRecords.Next(), func(key string, value []byte) error {
		s, err := parse(meta.Number(key, 0), value)
		if err != nil {
			return err
		}
		return fn(s)
	})
}

// Each calls fn for the snapshots after an id, oldest first, until it fails or returns meta.Stop.
func Each(r meta.Reader, after uint64, fn func(Snapshot) error) error {
	return records(r, after, func(s Snapshot) error {
		if s.hidden {
			return nil
		}
		return fn(s)
	})
}

// All returns the snapshots, oldest first.
func All(r meta.Reader) (all []Snapshot, err error) {
	err = Each(r, 0, func(s Snapshot) error {
		all = append(all, s)
		return nil
	})
	return all, err
}

// ByID returns the snapshot that has an id, if there is one.
func ByID(r meta.Getter, id uint64) (s Snapshot, ok bool, err error) {
	value, err := r.Get(meta.KeptRecords.Key(id))
	if value == nil {
		return s, false, err
	}
	s, err = parse(id, value)
	return s, err == nil && !s.hidden, err
}

// Find returns the snapshot that has a name, if there is one.
func Find(r meta.Getter, name string) (s Snapshot, ok bool, err error) {
	id, err := number(r, nameKey(name))
	if err != nil || name == "" {
		return s, false, err
	}
	return ByID(r, id)
}

// number returns 0 for a key that is absent.
func number(r meta.Getter, key string) (uint64, error) {
	value, err := r.Get(key)
	if value == nil {
		return 0, err
	}
	d := meta.Decode(value)
	n := d.Uint(MaxID)
	_, err = d.Rest()
	return n, err
}

// Take enters the tree as it is under the name and time of s, whose other fields it
// fills in. The name must be free. The first so many ids are left for Import.
func Take(tx meta.Tx, s *Snapshot, reserved int) error {
	last, err := number(tx, meta.KeptRecords.Key())
	if err != nil {
		return err
	}
	if s.ID = max(last, uint64(reserved)) + 1; s.ID > MaxID {
		return fmt.Errorf("the volume has taken all of its %d snapshots", MaxID)
	}
	var totalsErr error
	s.Totals, totalsErr = tree.Reader{Reader: tx}.Totals()
	s.Written, err = space.Address(tx, space.WrittenKey)
	tx.Set(meta.KeptRecords.Key(), meta.Encoder(nil).Uint(s.ID))
	s.publish(tx)
	return errors.Join(totalsErr, err)
}

func (s Snapshot) publish(tx meta.Tx) {
	tx.Set(meta.KeptRecords.Key(s.ID), s.encode())
	tx.Set(nameKey(s.Name), meta.Encoder(nil).Uint(s.ID))
}

// Among reports whether the snapshot's record is among the rows that scan gives.
func (s Snapshot) Among(scan func(lo, hi string, fn func(string, []byte) error) error) (found bool, err error) {
	err = scan(meta.KeptRecords.Key(s.ID), meta.KeptRecords.Key(s.ID+1), func(string, []byte) error {
		found = true
		return nil
	})
	return found, err
}

// ChangedSince reports whether the tree has changed since a snapshot was taken. Whatever
// is made anew changes a folder that the snapshot has, so some row is then kept.
func ChangedSince(r meta.Reader, s Snapshot) (changed bool, err error) {
	err = r.Scan(meta.KeptKeys.Key(s.ID), meta.KeptKeys.Next(), func(string, []byte) error {
		changed = true
		return meta.Stop
	})
	return changed, err
}

// ChangedInodes returns those that a snapshot has, and that may differ in a later one.
// The id of the tree as it is now is above MaxID.
func ChangedInodes(r meta.Reader, from, to uint64) (map[uint64]bool, error) {
	inos := map[uint64]bool{}
	return inos, r.Scan(meta.KeptKeys.Key(from), meta.KeptKeys.Key(to), func(index string, _ []byte) error {
		if key := index[min(len(index), indexPrefixSize):]; key != "" && meta.Table(key[0]) == meta.Inodes {
			inos[meta.Number(key, 0)] = true
		}
		return nil
	})
}
