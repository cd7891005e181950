package spool

import (
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// SyncAhead does most of the work of a long Sync, which then tells of any failure.
// It takes one finished file at a time, and so holds up nobody for longer. It
// begins with the newest, since the oldest may be released meanwhile.
func (s *Spool) SyncAhead() {
	s.mu.Lock()
	due := slices.DeleteFunc(slices.Clone(s.files), func(f *file) bool { return f.unsynced == 0 || f == s.open })
	s.mu.Unlock()
	for _, next := range slices.Backward(due) {
		_ = s.sync(func(f *file) bool { return f == next }) // a failure stays
	}
}

// Sync makes all that was appended durable. After one failure it always fails,
// since the kernel may have dropped the pages and would not say so again.
func (s *Spool) Sync() error { return s.sync(func(*file) bool { return true }) }

// sync is Sync for the files that are wanted.
func (s *Spool) sync(wanted func(*file) bool) error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.inUse.RLock()
	defer s.inUse.RUnlock()

	s.mu.Lock()
	var due []*file
	for _, f := range s.files {
		if f.unsynced > 0 && wanted(f) {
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
