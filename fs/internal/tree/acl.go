package tree

import (
	"encoding/binary"
	"fmt"
	"slices"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
)

// The kernel enforces ACLs, but leaves it to a FUSE filesystem to keep them in
// step with the mode and to hand them down to new files.
const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
)

// An acl is in the kernel's form: a version, then entries of a 16-bit tag,
// 16-bit permissions and a 32-bit id, all little-endian.
type acl []byte

const (
	aclVersion    = 2
	aclHeaderSize = 4
	aclEntrySize  = 8

	tagOwner = 0x01
	tagGroup = 0x04
	tagMask  = 0x10
	tagOther = 0x20
)

// permissions returns where the entry with a tag keeps them, or nil.
func (a acl) permissions(tag uint16) *byte {
	for off := aclHeaderSize; off+aclEntrySize <= len(a); off += aclEntrySize {
		if binary.LittleEndian.Uint16(a[off:]) == tag {
			return &a[off+2]
		}
	}
	return nil
}

// classes returns the permissions that the mode mirrors, from its low bits up.
func (a acl) classes() [3]*byte {
	group := a.permissions(tagMask)
	if group == nil {
		group = a.permissions(tagGroup)
	}
	return [3]*byte{a.permissions(tagOther), group, a.permissions(tagOwner)}
}

func (a acl) valid() bool {
	classes := a.classes()
	return len(a)%aclEntrySize == aclHeaderSize && binary.LittleEndian.Uint32(a) == aclVersion &&
		!slices.Contains(classes[:], nil)
}

// storedACL returns a copy of one of an inode's ACLs, or nil.
func (r Reader) storedACL(n *Inode, name string) (acl, error) {
	value, err := r.xattr(n, name)
	if value != nil && !acl(value).valid() {
		return nil, fmt.Errorf("ACL of inode %d: %w", n.Ino, meta.ErrMalformed)
	}
	return slices.Clone(value), err
}

// setAccessACL sets the mode from an ACL, and keeps the ACL if it says more.
func (t *Tx) setAccessACL(n *Inode, a acl) error {
	if !a.valid() {
		return syscall.EINVAL
	}
	n.Mode &^= 0o777
	for i, p := range a.classes() {
		n.Mode |= uint32(*p&7) << (3 * i)
	}
	if len(a) == aclHeaderSize+3*aclEntrySize {
		a = nil
	}
	return t.storeXattr(n, accessACL, a)
}

// chmodACL brings the access ACL into line with a new mode.
func (t *Tx) chmodACL(n *Inode) error {
	a, err := t.storedACL(n, accessACL)
	if a == nil {
		return err
	}
	for i, p := range a.classes() {
		*p = byte(n.Mode>>(3*i)) & 7
	}
	return t.storeXattr(n, accessACL, a)
}

// inheritACL restricts a new inode's mode by its folder's default ACL or,
// where there is none, by the umask.
func (t *Tx) inheritACL(dir, n *Inode, umask uint32) error {
	a, err := t.storedACL(dir, defaultACL)
	if a == nil {
		n.Mode &^= umask & 0o777
		return err
	}
	if n.IsDir() {
		if err := t.storeXattr(n, defaultACL, slices.Clone(a)); err != nil {
			return err
		}
	}
	for i, p := range a.classes() {
		*p &= byte(n.Mode>>(3*i)) & 7
	}
	return t.setAccessACL(n, a)
}
