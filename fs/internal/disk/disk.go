// Package disk watches the free space of the disk that holds a volume's local
// state, so that a full disk is an error for writers and not for the database.
package disk

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// Reserve is the room that file data must leave for metadata and pads,
	// without which the spool could never be emptied.
	Reserve = 16 << 20
	// ballastSize is the room kept against other programs that fill the disk.
	ballastSize = 8 << 20
	// Plenty is the room at which a disk is in no danger of filling up soon.
	Plenty = 4 << 30
	// A disk that had Plenty is not asked again for trustTime, which is too
	// short to fill it. Asking is costly beside a small write.
	trustTime = 50 * time.Millisecond
)

// A Disk is a folder on a local filesystem, real or simulated.
type Disk struct {
	vfs.FS
	dir   string
	roomy atomic.Pointer[time.Time] // when it last had Plenty

	mu         sync.Mutex
	hasBallast bool // guarded by mu
}

// New returns the Disk of dir. Its writes that find the disk full give up the
// ballast and try again.
func New(base vfs.FS, dir string) *Disk {
	d := &Disk{dir: dir}
	d.FS = vfs.OnDiskFull(base, func() { d.dropBallast(base) })
	return d
}

// Path returns the path of a name in the folder.
func (d *Disk) Path(name string) string { return d.PathJoin(d.dir, name) }

// Free returns the bytes that can still be written.
func (d *Disk) Free() int64 {
	usage, err := d.GetDiskUsage(d.dir)
	if err != nil {
		return math.MaxInt64 // the write itself will tell
	}
	if usage.AvailBytes >= Plenty {
		d.roomy.Store(new(time.Now()))
	} else {
		d.roomy.Store(nil)
	}
	return int64(usage.AvailBytes)
}

// Need fails with ENOSPC unless n bytes are free.
func (d *Disk) Need(n int64) error {
	if roomy := d.roomy.Load(); roomy != nil && n < Plenty/2 && time.Since(*roomy) < trustTime {
		return nil
	}
	if d.Free() < n {
		return fmt.Errorf("the disk that holds %s is full: %w", d.dir, syscall.ENOSPC)
	}
	return nil
}

// CheckMetadataRoom fails with ENOSPC if the metadata must not grow. It may take half of the Reserve.
func (d *Disk) CheckMetadataRoom() error { return d.Need(Reserve / 2) }

// NeedUrgently is Need for writes that make room in the end. It may spend the ballast.
func (d *Disk) NeedUrgently(n int64) error {
	if d.Free() < n {
		d.dropBallast(d.Unwrap())
	}
	return d.Need(n)
}

// KeepBallast sets some room aside, if there is plenty.
func (d *Disk) KeepBallast() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hasBallast || d.Free() < Reserve+ballastSize {
		return
	}
	if f, err := d.Unwrap().Create(d.Path("ballast"), vfs.WriteCategoryUnspecified); err == nil {
		_ = f.Preallocate(0, ballastSize) // where that is not supported, there is only the reserve
		d.hasBallast = f.Close() == nil
	}
}

func (d *Disk) dropBallast(base vfs.FS) {
	d.mu.Lock()
	defer d.mu.Unlock()
	_ = base.Remove(d.Path("ballast")) // it may be gone already
	d.hasBallast = false
}

// SyncDir makes the entries of a folder durable.
func (d *Disk) SyncDir(path string) error {
	f, err := d.OpenDir(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}
