package tree

import (
	"strings"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
)

// The kernel can pass neither a longer value nor a longer list of names.
const (
	maxXattrValue = 64 << 10
	maxXattrNames = 64 << 10
)

func xattrKey(ino uint64, name string) string { return meta.Xattrs.Key(ino) + name }

func checkXattrName(name string) error {
	space, rest, dotted := strings.Cut(name, ".")
	switch {
	case name == accessACL || name == defaultACL:
		return nil
	case !dotted || space != "user" && space != "trusted" && space != "security":
		return syscall.EOPNOTSUPP
	case rest == "":
		return syscall.EINVAL
	case len(name) > MaxName:
		return syscall.ERANGE
	}
	return nil
}

// xattr returns nil for an attribute that the inode lacks.
func (r Reader) xattr(n *Inode, name string) ([]byte, error) {
	if n.xattrNames == 0 {
		return nil, nil
	}
	return r.Get(xattrKey(n.Ino, name))
}

// Xattr returns the value of an extended attribute.
func (r Reader) Xattr(n *Inode, name string) ([]byte, error) {
	if err := checkXattrName(name); err != nil {
		return nil, err
	}
	value, err := r.xattr(n, name)
	if value == nil && err == nil {
		err = syscall.ENODATA
	}
	return value, err
}

// XattrNames returns the names of an inode's extended attributes, sorted.
func (r Reader) XattrNames(n *Inode) (names []string, err error) {
	if n.xattrNames == 0 {
		return nil, nil
	}
	prefix := meta.Xattrs.Key(n.Ino)
	err = r.Scan(prefix, meta.Xattrs.Key(n.Ino+1), func(key string, _ []byte) error {
		names = append(names, key[len(prefix):])
		return nil
	})
	return names, err
}

// storeXattr sets an attribute, or given nil removes it. The caller stores n.
func (t *Tx) storeXattr(n *Inode, name string, value []byte) error {
	old, err := t.xattr(n, name)
	switch key, size := xattrKey(n.Ino, name), uint64(len(name)+1); {
	case err != nil:
		return err
	case old != nil && value != nil:
		t.tx.Set(key, value)
	case old != nil:
		t.tx.Delete(key)
		n.xattrNames -= size
	case value != nil && n.xattrNames+size > maxXattrNames:
		return syscall.ENOSPC
	case value != nil:
		t.tx.Insert(key, value)
		n.xattrNames += size
	}
	return nil
}

// SetXattr does what setxattr does. Setting an access ACL also sets the mode,
// and clears its setgid bit unless the caller is in the file's group.
func (t *Tx) SetXattr(ino uint64, name string, value []byte, flags XattrFlags, caller Caller) error {
	n, err := t.Inode(ino)
	if err == nil {
		err = checkXattrName(name)
	}
	if err != nil {
		return err
	}
	old, err := t.xattr(n, name)
	value = append([]byte{}, value...)
	switch {
	case err != nil:
		return err
	case len(value) > maxXattrValue:
		return syscall.E2BIG
	case flags&XattrCreate != 0 && old != nil:
		return syscall.EEXIST
	case flags&XattrReplace != 0 && old == nil:
		return syscall.ENODATA
	case name == accessACL:
		if n.Mode&syscall.S_ISGID != 0 && !caller.InGroup(n.GID) {
			n.Mode &^= syscall.S_ISGID
		}
		err = t.setAccessACL(n, value)
	case name == defaultACL && !acl(value).valid():
		return syscall.EINVAL
	default:
		err = t.storeXattr(n, name, value)
	}
	t.put(n)
	return err
}

// RemoveXattr does what removexattr does.
func (t *Tx) RemoveXattr(ino uint64, name string) error {
	n, err := t.Inode(ino)
	if err != nil {
		return err
	}
	if name != accessACL && name != defaultACL { // removing no ACL is no error
		if _, err := t.Xattr(n, name); err != nil {
			return err
		}
	}
	err = t.storeXattr(n, name, nil)
	t.put(n)
	return err
}
