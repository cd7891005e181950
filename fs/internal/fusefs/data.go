package fusefs

import (
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/fs/internal/tree"
)

// Open tells the kernel to open files without asking, which saves two requests
// for each. A follower must hear of them, to drop the kernel's cached pages.
func (a *adapter) Open(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if !a.opts.Following {
		return fuse.ENOSYS
	}
	out.Fh = a.files.Pin()
	return fuse.OK
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if a.opts.Following {
		a.files.Unpin(in.Fh)
	}
}

// Flush is not needed: a write that has returned is in the spool.
func (a *adapter) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (a *adapter) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	a.bulk.end(in.NodeId)
	n, err := a.files.Read(in.NodeId, in.Offset, buf[:in.Size])
	if err != nil {
		return nil, a.status(err) // beside a result, go-fuse would report success
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (a *adapter) Writev(cancel <-chan struct{}, in *fuse.WriteIn, data [][]byte) (written uint32, status fuse.Status) {
	if in.WriteFlags&fuse.WRITE_CACHE != 0 { // the kernel writes back a mapping's pages
		a.bulk.end(in.NodeId)
	} else if off, due := a.bulk.note(in.NodeId, in.Offset, uint64(in.Size), time.Now()); due {
		a.server.Invalidate(in.NodeId, int64(off), dropStep)
	}
	for _, p := range data {
		n, err := a.files.Write(in.NodeId, in.Offset+uint64(written), p, a.killed(in.Caller, cancel))
		if err == nil && in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			err = a.dropPrivileges(n, in.Caller)
		}
		if err != nil {
			return 0, a.status(err)
		}
		written += uint32(len(p))
	}
	return written, fuse.OK
}

// edit runs a change of content for which the kernel does not say whether
// privileges may stay.
func (a *adapter) edit(in *fuse.InHeader, run func(func(*tree.Tx) error) error, fn func(*tree.Tx) (*tree.Inode, error)) fuse.Status {
	var n *tree.Inode
	err := run(func(t *tree.Tx) (err error) {
		n, err = fn(t)
		return err
	})
	if err == nil && in.Uid != 0 {
		err = a.dropPrivileges(n, in.Caller)
	}
	return a.status(err)
}

func (a *adapter) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	run, free := a.files.Grow, uint64(a.opts.Free())
	if in.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		run = a.files.Update // a way to make room
	}
	return a.edit(&in.InHeader, run, func(t *tree.Tx) (*tree.Inode, error) {
		return t.Allocate(in.NodeId, in.Offset, in.Length, in.Mode, free)
	})
}

func (a *adapter) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	var copied uint64
	status := a.edit(&in.InHeader, a.files.Grow, func(t *tree.Tx) (n *tree.Inode, err error) {
		n, copied, err = t.Clone(in.NodeId, in.OffIn, in.NodeIdOut, in.OffOut, min(in.Len, math.MaxInt32&^(pageSize-1)))
		return n, err
	})
	return uint32(copied), status
}

// Lseek has the kernel give up its pages of a hole before it skips that hole.
// They may have been written through a mapping, and a copy would lose them.
func (a *adapter) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	seek := func(r tree.Reader) (err error) {
		out.Offset, err = r.Seek(in.NodeId, in.Offset, int(in.Whence))
		return err
	}
	err := a.files.View(seek)
	switch {
	case a.opts.ReadOnly || in.Whence != unix.SEEK_DATA || in.Offset > tree.MaxSize:
		return a.status(err)
	case errors.Is(err, syscall.ENXIO):
		a.server.Invalidate(in.NodeId, int64(in.Offset), 0) // to the end
	case err == nil && out.Offset > in.Offset:
		a.server.Invalidate(in.NodeId, int64(in.Offset), int64(out.Offset-in.Offset))
	default:
		return a.status(err)
	}
	return a.status(a.files.View(seek))
}

func (a *adapter) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.status(a.files.Sync(a.killed(in.Caller, cancel)))
}

func (a *adapter) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.Fsync(cancel, in)
}
