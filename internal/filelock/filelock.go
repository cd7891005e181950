// Package filelock gives a file or a folder to one holder at a time. Each call
// opens the file anew, so a lock excludes goroutines as well as processes. It
// lasts until it is released or its process ends.
package filelock

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/gofrs/flock"
)

// ErrHeld means that someone else has the lock.
var ErrHeld = errors.New("in use by another porfs process")

// A Lock is held.
type Lock struct{ flock *flock.Flock }

// newFlock makes a missing file. It opens a file for writing, as NFS requires.
func newFlock(path string) *flock.Flock {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return flock.New(path, flock.SetFlag(os.O_RDONLY))
	}
	return flock.New(path, flock.SetFlag(os.O_RDWR|os.O_CREATE))
}

// Try takes a lock that is free, and otherwise returns ErrHeld.
func Try(path string) (*Lock, error) {
	f := newFlock(path)
	if ok, err := f.TryLock(); err != nil {
		return nil, fmt.Errorf("locking %s: %w", path, err)
	} else if !ok {
		return nil, ErrHeld
	}
	return &Lock{f}, nil
}

// Wait takes a lock as soon as it is free.
func Wait(path string) (*Lock, error) {
	f := newFlock(path)
	for {
		if err := f.Lock(); err == nil {
			return &Lock{f}, nil
		} else if !errors.Is(err, syscall.EINTR) {
			return nil, fmt.Errorf("locking %s: %w", path, err)
		}
	}
}

// Stat describes the file that is locked.
func (l *Lock) Stat() (fs.FileInfo, error) { return l.flock.Stat() }

// Release gives the lock up. It can be called more than once.
func (l *Lock) Release() { _ = l.flock.Unlock() } // which fails only for a file that is not open
