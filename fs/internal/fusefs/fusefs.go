// Package fusefs shows a filesystem to the kernel through FUSE. It translates
// requests and errors, and knows nothing of stores or of how files are kept.
//
// A node id is an inode number. The kernel checks permissions and keeps locks.
package fusefs

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/files"
	"github.com/porfs/porfs/fs/internal/fusedev"
	"github.com/porfs/porfs/fs/internal/tree"
)

const (
	pageSize = 4096
	// ioSize is what programs size their buffers by. More would make buffered
	// random reads fetch more than they use.
	ioSize = 64 << 10
	// cacheTime is how long the kernel may trust what only it can change.
	cacheTime = 24 * time.Hour
)

type adapter struct {
	fuse.RawFileSystem // answers ENOSYS to the rest

	files   *files.FS
	opts    Options
	server  *fusedev.Server
	aborted atomic.Bool
	bulk    bulkWrites

	mu       sync.Mutex
	listings map[uint64]uint64 // by handle: the cursor at which each ends
	handles  uint64
}

var _ fuse.RawFileSystem = (*adapter)(nil)

// status is where errors become errnos. The namespace's own pass through.
// What the disk or the network had to say is for the log, unless it is that
// there is no room.
func (a *adapter) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // a wrapped one is some other call's
		return fuse.Status(errno)
	}
	a.opts.Log.Error().Err(err).Msg("a file operation failed")
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT} {
		if errors.Is(err, errno) {
			return fuse.Status(errno)
		}
	}
	return fuse.EIO
}

func (a *adapter) timeout() time.Duration {
	if a.opts.Following {
		return 0
	}
	return cacheTime
}

func fillAttr(out *fuse.Attr, n *tree.Inode) {
	*out = fuse.Attr{
		Ino: n.Ino, Mode: n.Mode, Nlink: n.Links, Owner: fuse.Owner{Uid: n.UID, Gid: n.GID}, Rdev: n.Rdev,
		Size: n.Size, Blocks: (n.Allocated + pageSize - 1) / pageSize * (pageSize / 512), Blksize: ioSize,
		Atime: uint64(n.Atime.Unix()), Atimensec: uint32(n.Atime.Nanosecond()),
		Mtime: uint64(n.Mtime.Unix()), Mtimensec: uint32(n.Mtime.Nanosecond()),
		Ctime: uint64(n.Ctime.Unix()), Ctimensec: uint32(n.Ctime.Nanosecond()),
	}
	if n.IsDir() {
		out.Size = pageSize
	}
}

// introduce hands the kernel an inode, which lives until the kernel forgets it.
func (a *adapter) introduce(out *fuse.EntryOut, n *tree.Inode) {
	a.files.Hold(n.Ino)
	out.NodeId = n.Ino
	out.SetEntryTimeout(a.timeout())
	out.SetAttrTimeout(a.timeout())
	fillAttr(&out.Attr, n)
}

func (a *adapter) Forget(ino, count uint64) { a.status(a.files.Release(ino, count)) }

// inspect runs fn on an inode.
func (a *adapter) inspect(ino uint64, fn func(tree.Reader, *tree.Inode) error) fuse.Status {
	return a.status(a.files.View(func(r tree.Reader) error {
		n, err := r.Inode(ino)
		if err != nil {
			return err
		}
		return fn(r, n)
	}))
}

func (a *adapter) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const maxInodes = 1 << 40
	free := uint64(a.opts.Free()) / pageSize
	return a.status(a.files.View(func(r tree.Reader) error {
		totals, err := r.Totals()
		*out = fuse.StatfsOut{
			Blocks: (totals.Allocated+pageSize-1)/pageSize + free, Bfree: free, Bavail: free,
			Files: maxInodes, Ffree: maxInodes - totals.Inodes - 1,
			Bsize: pageSize, Frsize: pageSize, NameLen: tree.MaxName,
		}
		return err
	}))
}
