package fusefs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/tree"
)

// reservedName is one that go-fuse answers for in the top folder, unasked.
const reservedName = ".go-fuse-epoll-hack"

// Lookup also hears of "." and "..", when a file is opened by its handle.
func (a *adapter) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return a.status(a.files.View(func(r tree.Reader) error {
		n, err := r.Lookup(in.NodeId, name)
		if err == nil {
			a.introduce(out, n)
		} else if errors.Is(err, syscall.ENOENT) && !a.opts.Following {
			out.SetEntryTimeout(cacheTime) // node id 0: the kernel remembers the absence
			return nil
		}
		return err
	}))
}

// add runs a change that gives the kernel an inode.
func (a *adapter) add(out *fuse.EntryOut, fn func(*tree.Tx) (*tree.Inode, error)) fuse.Status {
	return a.status(a.files.Grow(func(t *tree.Tx) error {
		n, err := fn(t)
		if err == nil {
			a.introduce(out, n)
		}
		return err
	}))
}

func (a *adapter) create(in *fuse.InHeader, name string, spec tree.Spec, out *fuse.EntryOut) fuse.Status {
	spec.UID, spec.GID = in.Uid, in.Gid
	return a.add(out, func(t *tree.Tx) (*tree.Inode, error) { return t.Create(in.NodeId, name, spec) })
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
	spec := tree.Spec{Mode: syscall.S_IFREG | in.Mode&0o7777, Umask: in.Umask, UID: in.Uid, GID: in.Gid}
	return a.add(&out.EntryOut, func(t *tree.Tx) (*tree.Inode, error) { return t.CreateUnnamed(in.NodeId, spec) })
}

func (a *adapter) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.add(out, func(t *tree.Tx) (*tree.Inode, error) { return t.Link(in.Oldnodeid, in.NodeId, name) })
}

func (a *adapter) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.status(a.files.Update(func(t *tree.Tx) error { return t.Remove(in.NodeId, name, false) }))
}

func (a *adapter) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.status(a.files.Update(func(t *tree.Tx) error { return t.Remove(in.NodeId, name, true) }))
}

func (a *adapter) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if in.Newdir == tree.Root && newName == reservedName {
		return fuse.Status(syscall.ERANGE) // as go-fuse says of every other use
	}
	return a.status(a.files.Update(func(t *tree.Tx) error {
		return t.Rename(in.NodeId, oldName, in.Newdir, newName, in.Flags)
	}))
}

func (a *adapter) Readlink(_ <-chan struct{}, in *fuse.InHeader) (target []byte, status fuse.Status) {
	status = a.inspect(in.NodeId, func(_ tree.Reader, n *tree.Inode) error {
		target = []byte(n.Target)
		return nil
	})
	return target, status
}

func (a *adapter) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.handles++
	out.Fh = a.handles
	return fuse.OK
}

func (a *adapter) ReleaseDir(in *fuse.ReleaseIn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.listings, in.Fh)
}

// listingEnd returns the first cursor that was not in use when a listing
// began. Without that end, a program that makes a file for each one it finds
// would never finish.
func (a *adapter) listingEnd(in *fuse.ReadIn, dir *tree.Inode) uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	if in.Offset == 0 || a.listings[in.Fh] == 0 {
		a.listings[in.Fh] = dir.NextCursor
	}
	return a.listings[in.Fh]
}

// list calls add for the entries from a request's offset on, while it returns true.
func (a *adapter) list(in *fuse.ReadIn, add func(tree.Reader, fuse.DirEntry) (bool, error)) fuse.Status {
	return a.inspect(in.NodeId, func(r tree.Reader, dir *tree.Inode) error {
		end := a.listingEnd(in, dir)
		for _, e := range []fuse.DirEntry{{Name: ".", Ino: dir.Ino, Off: 1}, {Name: "..", Ino: dir.Parent, Off: 2}} {
			if e.Mode = syscall.S_IFDIR; e.Off > in.Offset {
				if ok, err := add(r, e); !ok {
					return err
				}
			}
		}
		if max(in.Offset+1, tree.FirstCursor) >= end {
			return nil
		}
		return r.List(dir.Ino, in.Offset, func(e tree.Entry) error {
			if e.Cursor >= end {
				return meta.Stop
			}
			if ok, err := add(r, fuse.DirEntry{Name: e.Name, Ino: e.Ino, Mode: e.Type, Off: e.Cursor}); ok || err != nil {
				return err
			}
			return meta.Stop
		})
	})
}

func (a *adapter) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.list(in, func(_ tree.Reader, e fuse.DirEntry) (bool, error) { return out.AddDirEntry(e), nil })
}

func (a *adapter) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.list(in, func(r tree.Reader, e fuse.DirEntry) (bool, error) {
		entry := out.AddDirLookupEntry(e)
		if entry == nil || e.Off < tree.FirstCursor {
			return entry != nil, nil
		}
		n, err := r.Inode(e.Ino)
		if err == nil {
			a.introduce(entry, n)
		}
		return err == nil, err
	})
}
