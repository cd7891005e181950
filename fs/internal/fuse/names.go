package fuse

import (
	"context"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
)

// reservedName is one that go-fuse answers for in the top folder, unasked.
const reservedName = ".go-fuse-epoll-hack"

// renameWhiteout is the flag by which an overlay has a rename leave the
// character device 0:0 behind, which hides that name in its lower layers.
const renameWhiteout = 4

// replyEntry hands the kernel a reference to an inode, which Forget gives back.
func (a *adapter) replyEntry(out *fuse.EntryOut, n *tree.Inode, err error) fuse.Status {
	if err == nil {
		out.NodeId, out.Generation = n.Ino, uint64(n.Generation)
		out.SetEntryTimeout(a.timeout(n.Ino))
		out.SetAttrTimeout(a.timeout(n.Ino))
		fillAttr(&out.Attr, n)
	}
	return a.status(err)
}

func (a *adapter) Forget(ino, count uint64) { a.status(a.files.Release(ino, count)) }

// Lookup also hears of "." and "..", when a file is opened by its handle.
func (a *adapter) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	n, err := a.files.Lookup(in.NodeId, name)
	if errors.Is(err, syscall.ENOENT) && in.NodeId == tree.Root && name == vfs.SnapshotsName {
		n, err = a.files.Snapshots()
	} else if errors.Is(err, syscall.ENOENT) && a.timeout(in.NodeId) > 0 {
		out.SetEntryTimeout(cacheTime) // node id 0: the kernel remembers the absence
		return fuse.OK
	} else if err == nil && name == ".." && vfs.UnlistedName(in.NodeId) != "" {
		a.folders.expect(search{in.Pid, n.Ino}, in.NodeId)
	}
	return a.replyEntry(out, n, err)
}

// changed follows a change of a folder, and does for the mount options sync and
// dirsync what the kernel leaves to the filesystem.
func (a *adapter) changed(c fuse.Caller, err error) error {
	if err != nil || !a.syncNames {
		return err
	}
	ctx := a.newContext(c)
	defer ctx.release()
	// A killed caller hears no answer, and the kernel must learn of the change.
	if err = a.files.Fsync(ctx); errors.Is(context.Cause(ctx), errCallerGone) {
		return nil
	}
	return err
}

func (a *adapter) create(in *fuse.InHeader, name string, spec tree.Spec, out *fuse.EntryOut) fuse.Status {
	spec.UID, spec.GID = in.Uid, in.Gid
	n, err := a.files.Create(in.NodeId, name, spec)
	return a.replyEntry(out, n, a.changed(in.Caller, err))
}

// Mknod also makes regular files: without Create, the kernel falls back on it
// and has no handle to release.
func (a *adapter) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.create(&in.InHeader, name, tree.Spec{Mode: in.Mode, Umask: in.Umask, Rdev: in.Rdev}, out)
}

func (a *adapter) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.create(&in.InHeader, name, tree.Spec{Mode: syscall.S_IFDIR | in.Mode&0o7777, Umask: in.Umask}, out)
}

func (a *adapter) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return a.create(in, name, tree.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target}, out)
}

func (a *adapter) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	n, err := a.files.CreateUnnamed(in.NodeId, tree.Spec{Mode: syscall.S_IFREG | in.Mode&0o7777, Umask: in.Umask, UID: in.Uid, GID: in.Gid})
	return a.replyEntry(&out.EntryOut, n, err)
}

func (a *adapter) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n, err := a.files.Link(in.Oldnodeid, in.NodeId, name)
	return a.replyEntry(out, n, a.changed(in.Caller, err))
}

func (a *adapter) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.status(a.changed(in.Caller, a.files.Unlink(in.NodeId, name)))
}

func (a *adapter) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.status(a.changed(in.Caller, a.files.Rmdir(in.NodeId, name)))
}

func (a *adapter) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if in.Newdir == tree.Root && newName == reservedName {
		return fuse.Status(syscall.ERANGE) // as go-fuse says of every other use
	}
	mode := tree.RenameMode(in.Flags &^ renameWhiteout)
	if in.Flags&renameWhiteout == 0 {
		return a.status(a.changed(in.Caller, a.files.Rename(in.NodeId, oldName, in.Newdir, newName, mode)))
	}
	whiteout := tree.Spec{Mode: syscall.S_IFCHR, UID: in.Uid, GID: in.Gid}
	return a.status(a.changed(in.Caller, a.files.RenameLeaving(in.NodeId, oldName, in.Newdir, newName, mode, whiteout)))
}

func (a *adapter) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	n, err := a.files.GetAttr(in.NodeId)
	if err != nil {
		return nil, a.status(err)
	}
	return []byte(n.Target), fuse.OK
}
