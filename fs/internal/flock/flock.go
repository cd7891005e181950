// Package flock gives a folder to one process at a time.
package flock

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// ErrHeld means that another process has the folder.
var ErrHeld = errors.New("in use by another porfs process")

// A Lock lasts until it is released or its process ends.
type Lock struct{ file *os.File }

// Take locks a folder, which it makes if need be, waiting for at most patience.
func Take(ctx context.Context, dir string, patience time.Duration) (*Lock, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			break
		}
		if ctx.Err() != nil || time.Now().After(deadline) {
			var pid int
			_, _ = fmt.Fscan(f, &pid) // only for the message
			err = fmt.Errorf("%s is %w (pid %d)", dir, ErrHeld, pid)
			break
		}
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	_, _ = f.WriteAt([]byte(strconv.Itoa(os.Getpid())+"\n"), 0) // a full disk must not keep the volume shut
	return &Lock{f}, nil
}

// ID is the same for all who take this very lock until the machine restarts,
// and differs for a copy of the folder or of the machine.
func (l *Lock) ID() string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, the file still tells copies apart
	var st syscall.Stat_t
	_ = syscall.Fstat(int(l.file.Fd()), &st) // the file is open
	return fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(boot, st.Dev, st.Ino)))
}

// Release unlocks the folder.
func (l *Lock) Release() { _ = l.file.Close() }
