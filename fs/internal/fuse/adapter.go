// Package fuse shows a vfs.FS to the Linux kernel. It translates requests and
// errors, and knows nothing of stores or of how files are kept.
//
// A node id is an inode number. The kernel checks permissions and keeps locks.
package fuse

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/fuse/transport"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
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

	files  *vfs.FS
	opts   Options
	server *transport.Server
	// syncNames says that a change of a folder is durable before it is answered.
	syncNames bool

	mounted context.Context // ends when the mount does, or is aborted
	folders *openFolders
	blocked blockedThreads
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
	if errors.Is(err, failstop.ErrFailed) { // which is in the log already
		return fuse.EIO
	}
	a.opts.Log.Error().Err(err).Msg("a file operation failed")
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT} {
		if errors.Is(err, errno) {
			return fuse.Status(errno)
		}
	}
	return fuse.EIO
}

func (a *adapter) timeout(ino uint64) time.Duration {
	if a.opts.Following() || vfs.ComesAndGoes(ino) {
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
