// Package spool keeps written bytes on local disk until a head says that they
// are in the store. Each byte gets an address, which is never used again.
// The spool does not know whose bytes they are.
package spool

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sort"
	"strconv"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/fs/internal/disk"
)

// maxFileSize is the unit in which disk space comes back.
const maxFileSize = 64 << 20

// ErrAbsent means that the spool does not hold an address.
var ErrAbsent = errors.New("not in the spool")

// A file holds the addresses from base up to end, and is named after base.
type file struct {
	vfs.File
	base, end uint64
	unsynced  int64 // bytes
}

// A Spool is an append-only log of file data.
type Spool struct {
	disk *disk.Disk
	dir  string

	// The locks are taken in the order in which they stand here.
	appendMu sync.Mutex // held during an append, and to end the open file
	syncMu   sync.Mutex
	syncErr  error // guarded by syncMu
	// inUse is held shared during any I/O on a file, and alone to remove one from files.
	inUse   sync.RWMutex
	freeing sync.WaitGroup

	mu      sync.Mutex // guards the fields below, and the end and unsynced of each file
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
	return s.disk.SyncDir(s.disk.Path(""))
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

// Append stores p at the next address that is a multiple of align.
func (s *Spool) Append(p []byte, align uint64) (uint64, error) {
	if err := s.disk.Need(int64(len(p)) + disk.Reserve); err != nil {
		return 0, err
	}
	s.appendMu.Lock()
	defer s.appendMu.Unlock()
	s.inUse.RLock()
	defer s.inUse.RUnlock()

	addr := (s.End() + align - 1) / align * align
	f := s.open
	if f == nil || addr-f.base >= maxFileSize {
		created, err := s.disk.Create(s.path(addr), vfs.WriteCategoryUnspecified)
		if err != nil {
			return 0, fmt.Errorf("writing to the spool: %w", err)
		}
		f = &file{File: created, base: addr, end: addr}
		s.mu.Lock()
		s.files, s.open, s.newFile = append(s.files, f), f, true
		s.mu.Unlock()
	}
	n, err := f.WriteAt(p, int64(addr-f.base))

	s.mu.Lock()
	defer s.mu.Unlock()
	if n > 0 {
		f.end, f.unsynced = addr+uint64(n), f.unsynced+int64(n)
	}
	s.end = addr + uint64(len(p))
	if err != nil {
		return 0, fmt.Errorf("writing to the spool: %w", err)
	}
	return addr, nil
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

// Sync makes all that was appended durable. After one failure it always fails,
// since the kernel may have dropped the pages and would not say so again.
func (s *Spool) Sync() error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.inUse.RLock()
	defer s.inUse.RUnlock()

	s.mu.Lock()
	var due []*file
	for _, f := range s.files {
		if f.unsynced > 0 {
			due, f.unsynced = append(due, f), 0
		}
	}
	newFile := s.newFile
	s.newFile = false
	s.mu.Unlock()

	for _, f := range due {
		if s.syncErr == nil {
			s.syncErr = f.SyncData()
		}
	}
	if newFile && s.syncErr == nil {
		s.syncErr = s.disk.SyncDir(s.dir)
	}
	if s.syncErr != nil {
		return fmt.Errorf("syncing the spool: %w", s.syncErr)
	}
	return nil
}

// Check fails if the kernel could not write some of the spool to disk, since
// it may have dropped those pages and read back others.
func (s *Spool) Check() error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.inUse.RLock()
	defer s.inUse.RUnlock()
	s.mu.Lock()
	files := slices.Clone(s.files)
	s.mu.Unlock()
	for _, f := range files {
		if s.syncErr == nil && f.Fd() != vfs.InvalidFd {
			s.syncErr = writebackError(f.Fd())
		}
	}
	if s.syncErr != nil {
		return fmt.Errorf("writing the spool to disk: %w", s.syncErr)
	}
	return nil
}

// Held returns the first run of addresses from addr on that the spool holds.
// If there is none, start and end are both End.
func (s *Spool) Held(addr uint64) (start, end uint64) {
	_, start, end = s.find(addr)
	return start, end
}

func (s *Spool) find(addr uint64) (f *file, start, end uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files[sort.Search(len(s.files), func(i int) bool { return s.files[i].end > addr }):] {
		if f.end > f.base {
			return f, max(addr, f.base), f.end
		}
	}
	return nil, s.end, s.end
}

// ReadAt fills p with the bytes from addr on.
func (s *Spool) ReadAt(p []byte, addr uint64) error {
	s.inUse.RLock()
	defer s.inUse.RUnlock()
	for len(p) > 0 {
		f, start, end := s.find(addr)
		if f == nil || start != addr {
			return fmt.Errorf("address %d is %w", addr, ErrAbsent)
		}
		part := p[:min(uint64(len(p)), end-addr)]
		if n, err := f.ReadAt(part, int64(addr-f.base)); n < len(part) {
			if errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
			return fmt.Errorf("reading the spool: %w", err)
		}
		p, addr = p[len(part):], addr+uint64(len(part))
	}
	return nil
}
