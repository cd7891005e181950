package fusefs

import (
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/fs/internal/tree"
)

func (a *adapter) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.SetTimeout(a.timeout())
	return a.inspect(in.NodeId, func(_ tree.Reader, n *tree.Inode) error {
		fillAttr(&out.Attr, n)
		return nil
	})
}

func given[T any](value T, ok bool) *T {
	if !ok {
		return nil
	}
	return &value
}

func (a *adapter) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	change := tree.AttrChange{
		Mode: given(in.GetMode()), UID: given(in.GetUID()), GID: given(in.GetGID()), Size: given(in.GetSize()),
		Atime: given(in.GetATime()), Mtime: given(in.GetMTime()),
	}
	if in.Valid&fuse.FATTR_KILL_SUIDGID != 0 {
		change.Unprivileged = caller(in.Caller).inGroup
	}
	out.SetTimeout(a.timeout())
	return a.status(a.files.Update(func(t *tree.Tx) error {
		now := t.Now()
		if in.Valid&fuse.FATTR_ATIME_NOW != 0 {
			change.Atime = &now
		}
		if in.Valid&fuse.FATTR_MTIME_NOW != 0 {
			change.Mtime = &now
		}
		n, err := t.SetAttr(in.NodeId, change)
		if err == nil {
			fillAttr(&out.Attr, n)
		}
		return err
	}))
}

// dropPrivileges follows a change of content by someone who may not keep a
// file's setuid and setgid bits. Leaving that to the kernel would cost a
// request before every write.
func (a *adapter) dropPrivileges(n *tree.Inode, c fuse.Caller) error {
	if n.Forfeits(caller(c).inGroup) == 0 {
		return nil
	}
	defer a.server.Invalidate(n.Ino, -1, 0) // the attributes only
	return a.files.Update(func(t *tree.Tx) error {
		_, err := t.SetAttr(n.Ino, tree.AttrChange{Unprivileged: caller(c).inGroup})
		return err
	})
}

// reply copies an answer whose size the caller may only be asking for.
func reply(dest, answer []byte) (uint32, error) {
	if copy(dest, answer) < len(answer) {
		return uint32(len(answer)), syscall.ERANGE
	}
	return uint32(len(answer)), nil
}

func (a *adapter) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (size uint32, status fuse.Status) {
	status = a.inspect(in.NodeId, func(r tree.Reader, n *tree.Inode) error {
		value, err := r.Xattr(n, name)
		if err == nil {
			size, err = reply(dest, value)
		}
		return err
	})
	return size, status
}

func (a *adapter) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (size uint32, status fuse.Status) {
	status = a.inspect(in.NodeId, func(r tree.Reader, n *tree.Inode) error {
		names, err := r.XattrNames(n)
		if err != nil {
			return err
		}
		var list []byte
		for _, name := range names {
			if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
				list = append(append(list, name...), 0)
			}
		}
		size, err = reply(dest, list)
		return err
	})
	return size, status
}

func (a *adapter) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return a.status(a.files.Grow(func(t *tree.Tx) error {
		return t.SetXattr(in.NodeId, name, value, in.Flags, caller(in.Caller).inGroup)
	}))
}

func (a *adapter) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.status(a.files.Update(func(t *tree.Tx) error { return t.RemoveXattr(in.NodeId, name) }))
}
