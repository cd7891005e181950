package spool

import (
	"slices"

	"github.com/porfs/porfs/fs/internal/meta"
)

// sectorSize is the most that a disk writes atomically for certain.
const sectorSize = 512

// The methods here are for a spool that has just been opened, and has one user.

// fileOf returns the file that an address was written to, if that is still there.
func (s *Spool) fileOf(addr uint64) *file {
	for _, f := range slices.Backward(s.files) {
		if f.base <= addr {
			return f
		}
	}
	return nil
}

// LoadChecksums takes up the rows in a database. Bytes that have none are not held.
//
// An earlier release kept no checksums. So a file without any is taken as it is,
// for the addresses between from and to, which are those that may be in use.
func (s *Spool) LoadChecksums(db meta.Reader, from, to uint64) error {
	err := db.Scan(meta.Checksums.Key(), meta.Checksums.Next(), func(key string, value []byte) error {
		r, err := parseRow(key, value)
		if f := s.fileOf(r.start); err == nil && f != nil && r.start < f.end {
			f.enter(&r)
			for len(f.units) > 0 && f.units[len(f.units)-1].end() > f.end { // the file was cut short
				f.units, f.damaged = f.units[:len(f.units)-1], true
			}
		}
		return err
	})
	for _, f := range s.files {
		if err == nil && len(f.units) == 0 && !f.damaged {
			err = f.adopt(max(from, f.base), min(to, f.end))
		}
	}
	return err
}

func (f *file) adopt(from, to uint64) error {
	r := row{start: from, end: from}
	for buf := make([]byte, 256*pageSize); r.end < to; {
		n, err := f.readAt(buf[:min(uint64(len(buf)), to-r.end)], r.end)
		if n == 0 {
			return err
		}
		r.add(buf[:n])
	}
	f.enter(&r)
	return nil
}

// Torn reports whether a power loss has kept some of a row's bytes, from an
// address on, off the disk. The next Sync makes those that are there durable.
//
// Such bytes are missing, or have become zeros up to the bounds of a sector. Any other
// difference is damage to bytes that did arrive, and is left for ReadAt to report.
func (s *Spool) Torn(c meta.Change, from uint64) (bool, error) {
	r, err := parseRow(c.Key, c.Value)
	f := s.fileOf(r.start)
	if err != nil || f == nil || r.end > f.end {
		return true, err
	}
	f.unsynced, s.newFile = int64(f.end-f.base), true
	buf := make([]byte, pageSize)
	for u := range r.units() {
		if u.end() <= from {
			continue
		}
		page := buf[:u.size]
		if n, err := f.readAt(page, u.start); n < len(page) {
			return true, err
		}
		// The bytes before from may have arrived earlier, in the same sector.
		if start := max(u.start, from); !u.matches(page) && hasEmptySector(page[start-u.start:], start-f.base) {
			return f.hasGainedZeros(&r) // the sector may always have been empty
		}
	}
	return false, nil
}

func (f *file) hasGainedZeros(r *row) (bool, error) {
	buf := make([]byte, r.end-r.start)
	_, err := f.readAt(buf, r.start)
	return countZeros(buf) > r.zeros, err
}

// hasEmptySector looks at the bytes from an offset in a file on.
func hasEmptySector(p []byte, off uint64) bool {
	for len(p) > 0 {
		n := min(uint64(len(p)), sectorSize-off%sectorSize)
		if slices.Max(p[:n]) == 0 {
			return true
		}
		p, off = p[n:], off+n
	}
	return false
}
