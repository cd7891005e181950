// Package spool keeps written bytes on local disk until a head says that they
// are in the store. Each byte gets an address, which is never used again.
// Reads are checked against checksums, which the database keeps for the spool.
// The spool does not know what a file is.
package spool

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/meta"
)

// maxFileSize is the unit in which disk space comes back.
const maxFileSize = 64 << 20

// A file holds the addresses from base up to end, and is named after base.
type file struct {
	vfs.File
	base, end uint64
	unsynced  int64  // bytes
	units     []unit // by address
	damaged   bool   // some of them are
}

// A Spool is an append-only log of file data.
type Spool struct {
	// OnDamage, if set before the first read, is told of damage that a read has found.
	OnDamage func(error)

	disk *disk.Disk
	dir  string

	// The locks are taken in the order in which they stand here.
	appendMu sync.Mutex // held during an append, and to end the open file
	row      row        // of the last append; guarded by appendMu
	owner    uint64     // likewise
	syncMu   sync.Mutex
	syncErr  error // guarded by syncMu
	// inUse is held shared during any I/O on a file, and alone to remove one from files.
	inUse   sync.RWMutex
	freeing sync.WaitGroup

	mu      sync.Mutex // guards the fields below, and all that changes in a file
	files   []*file    // by address
	open    *file      // the one that grows, if any; changed only under appendMu
	end     uint64
	newFile bool // the folder has changed since the last Sync
}

// Open opens the folder "spool" of d. New addresses start at or after end.
func Open(d *disk.Disk, end uint64) (*Spool, error) {
	s := &Spool{disk: d, dir: d.Path("spool"), end: end}
	if err := s.load(); err != nil {
		s.Close()
		return nil, fmt.Errorf("opening the spool: %w", err)
	}
	return s, nil
}

func (s *Spool) load() error {
	if err := s.disk.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	names, err := s.disk.List(s.dir)
	if err != nil {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		base, err := strconv.ParseUint(name, 16, 63)
		if err != nil || s.path(base) != s.disk.PathJoin(s.dir, name) {
			continue
		}
		f, err := s.disk.Open(s.path(base))
		if err != nil {
			return err
		}
		s.files = append(s.files, &file{File: f, base: base})
		info, err := f.Stat()
		if err != nil {
			return err
		}
		s.files[len(s.files)-1].end = base + uint64(info.Size())
		s.end = max(s.end, base+uint64(info.Size())+1) // even an empty file keeps its name to itself
	}
	// The addresses of a deleted file can be used again, so a power loss must not bring it back.
	return errors.Join(s.disk.SyncDir(s.dir), s.disk.SyncDir(s.disk.Path("")))
}

func (s *Spool) path(base uint64) string { return s.disk.PathJoin(s.dir, fmt.Sprintf("%016x", base)) }

// Close closes the files, without syncing them.
func (s *Spool) Close() {
	s.freeing.Wait()
	closeAll(s.files)
}

func closeAll(files []*file) {
	for _, f := range files {
		_ = f.Close()
	}
}

// End returns an address after all that were handed out.
func (s *Spool) End() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.end
}

// SkipTo has new addresses start at or after end. It is for a spool that has had no
// append, while another machine has used addresses.
func (s *Spool) SkipTo(end uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end = max(s.end, end)
}

// Size returns the bytes on disk.
func (s *Spool) Size() (size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files {
		size += int64(f.end - f.base)
	}
	return size
}

// Unsynced returns the bytes that Sync would have to make durable.
func (s *Spool) Unsynced() (size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files {
		size += f.unsynced
	}
	return size
}

// Append stores p, which is not empty, at the next address that is a multiple of
// align. The checksums must go into the database with whatever refers to p. No
// checksum covers two owners' bytes, so that damage to one spares the other.
func (s *Spool) Append(p []byte, align, owner uint64) (addr uint64, checksums meta.Change, err error) {
	if err := s.disk.Need(int64(len(p)) + disk.Reserve); err != nil {
		return 0, checksums, err
	}
	s.appendMu.Lock()
	defer s.appendMu.Unlock()
	s.inUse.RLock()
	defer s.inUse.RUnlock()

	end := s.End()
	addr = (end + align - 1) / align * align
	f := s.open
	if f == nil || addr-f.base >= maxFileSize {
		created, err := s.disk.Create(s.path(addr), vfs.WriteCategoryUnspecified)
		if err != nil {
			return 0, checksums, fmt.Errorf("writing to the spool: %w", err)
		}
		f = &file{File: created, base: addr, end: addr}
		s.mu.Lock()
		s.files, s.open, s.newFile = append(s.files, f), f, true
		s.mu.Unlock()
	}
	n, err := f.WriteAt(p, int64(addr-f.base))
	if err == nil {
		s.prepareRow(max(end, f.base), addr == f.base, owner)
		s.row.add(make([]byte, addr-s.row.end)) // the gap reads as zeros
		s.row.add(p)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if n > 0 {
		f.end, f.unsynced = addr+uint64(n), f.unsynced+int64(n)
	}
	s.end = addr + uint64(len(p))
	if err != nil {
		return 0, checksums, fmt.Errorf("writing to the spool: %w", err)
	}
	f.enter(&s.row)
	return addr, s.row.change(), nil
}

// prepareRow makes s.row end at an address, by starting a new one if need be. s.appendMu is held.
func (s *Spool) prepareRow(addr uint64, newFile bool, owner uint64) {
	if r := &s.row; newFile || r.end != addr || owner != s.owner || r.end-r.start >= maxJoined {
		s.row, s.owner = row{start: addr, end: addr, sums: r.sums[:0]}, owner
	}
}

// Rotate ends the current file, so that all of it can be released, and
// returns End.
func (s *Spool) Rotate() uint64 {
	s.appendMu.Lock()
	defer s.appendMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open = nil
	return s.end
}
