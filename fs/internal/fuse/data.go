package fuse

import (
	"errors"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/spool"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
)

// Open tells the kernel to open files without asking, which saves two requests
// for each. A follower must hear of them, to drop the kernel's cached pages.
func (a *adapter) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if !a.opts.Following() {
		return fuse.ENOSYS
	} else if in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY { // the kernel does not know that a standby is read-only
		return fuse.Status(syscall.EROFS)
	}
	out.Fh = a.files.Pin()
	return fuse.OK
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if a.opts.Following() {
		a.files.Unpin(in.Fh)
	}
}

// Flush is not needed: a write that has returned is in the spool.
func (a *adapter) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (a *adapter) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	ctx := a.newContext(in.Caller)
	defer ctx.release()
	n, err := a.files.Read(ctx, in.NodeId, in.Offset, buf[:in.Size])
	if err != nil {
		return nil, a.status(ctx.explain(err)) // beside a result, go-fuse would report success
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (a *adapter) Writev(_ <-chan struct{}, in *fuse.WriteIn, data [][]byte) (written uint32, status fuse.Status) {
	// The kernel names whoever has set off the writing of changed pages. But they may be
	// any program's, and it drops them if the write fails. So that write has no caller to outlive.
	writer, writeback := in.Caller, in.WriteFlags&fuse.WRITE_CACHE != 0
	if writeback {
		writer.Pid = 0
	}
	// Without Open, nothing keeps a program from mapping a snapshot's file for writing. Others must not go on seeing that.
	if writeback && vfs.InSnapshot(in.NodeId) {
		a.server.InvalidateLater(in.NodeId)
	}
	ctx := a.newContext(writer)
	defer ctx.release()
	writeCtx := spool.WithOverdraft(ctx, func() int64 { return a.blocked.overdraft(ctx.caller, writeback) })
	for _, p := range data {
		n, err := a.files.Write(writeCtx, in.NodeId, in.Offset+uint64(written), p)
		if err == nil && in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			err = a.dropPrivileges(n, in.Caller)
		}
		if err != nil {
			return 0, a.status(ctx.explain(err))
		}
		written += uint32(len(p))
	}
	return written, fuse.OK
}

// edited follows a change of content for which the kernel does not say whether
// privileges may stay.
func (a *adapter) edited(c fuse.Caller, n *tree.Inode, err error) fuse.Status {
	if err == nil && c.Uid != 0 {
		err = a.dropPrivileges(n, c)
	}
	return a.status(err)
}

func (a *adapter) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	n, err := a.files.Allocate(in.NodeId, in.Offset, in.Length, tree.AllocateFlags(in.Mode), uint64(a.opts.Free()))
	return a.edited(in.Caller, n, err)
}

func (a *adapter) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	n, copied, err := a.files.Clone(in.NodeId, in.OffIn, in.NodeIdOut, in.OffOut, min(in.Len, math.MaxInt32&^(pageSize-1)))
	return uint32(copied), a.edited(in.Caller, n, err)
}

// Lseek has the kernel give up its pages of a hole before it skips that hole.
// They may have been written through a mapping, and a copy would lose them.
func (a *adapter) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	whence := tree.Whence(in.Whence)
	var err error
	out.Offset, err = a.files.Seek(in.NodeId, in.Offset, whence)
	switch {
	case a.opts.ReadOnly || whence != tree.SeekData || in.Offset > tree.MaxSize:
		return a.status(err)
	case errors.Is(err, syscall.ENXIO):
		a.server.Invalidate(in.NodeId, int64(in.Offset), 0) // to the end
	case err == nil && out.Offset > in.Offset:
		a.server.Invalidate(in.NodeId, int64(in.Offset), int64(out.Offset-in.Offset))
	default:
		return a.status(err)
	}
	out.Offset, err = a.files.Seek(in.NodeId, in.Offset, whence)
	return a.status(err)
}

func (a *adapter) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	ctx := a.newContext(in.Caller)
	defer ctx.release()
	return a.status(ctx.explain(a.files.Fsync(ctx)))
}

func (a *adapter) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.Fsync(cancel, in)
}
