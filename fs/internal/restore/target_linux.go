package restore

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/fs/internal/tree"
)

// setAttrs sets the owner first, since that clears other attributes. Like tar,
// it passes over what only root may set and what the target cannot hold.
func (j *Job) setAttrs(n *tree.Inode, p place) error {
	fd, err := unix.Openat(p.fd, p.name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	opened, mode := fmt.Sprintf("/proc/self/fd/%d", fd), n.Mode&0o7777
	if unix.Fchownat(fd, "", int(n.UID), int(n.GID), unix.AT_EMPTY_PATH) != nil {
		mode &^= n.Privileges() // they would grant the rights of whoever restores
	}
	names, err := j.Tree.XattrNames(n)
	errs := []error{err}
	for _, name := range names {
		value, err := j.Tree.Xattr(n, name)
		if err == nil {
			err = unix.Setxattr(opened, name, value, 0)
		}
		if errors.Is(err, syscall.ENOSPC) { // ext4 has one block for a file's attributes, so other files may well fit
			err = errors.New("the target has no room for it among this file's attributes")
		}
		if err != nil && !errors.Is(err, syscall.EPERM) && !errors.Is(err, syscall.EOPNOTSUPP) {
			errs = append(errs, fmt.Errorf("setting %q: %w", name, err))
		}
	}
	times := []unix.Timespec{
		{Sec: n.Atime.Unix(), Nsec: int64(n.Atime.Nanosecond())}, {Sec: n.Mtime.Unix(), Nsec: int64(n.Mtime.Nanosecond())},
	}
	errs = append(errs, unix.UtimesNanoAt(p.fd, p.name, times, unix.AT_SYMLINK_NOFOLLOW))
	if n.Type() != syscall.S_IFLNK {
		errs = append(errs, unix.Chmod(opened, mode))
	}
	return errors.Join(errs...)
}

// syncAll makes durable all that has been written to the filesystem that holds a folder.
func syncAll(dir folder) error { return unix.Syncfs(dir.fd) }

// makeSpecial makes a device, a pipe or a socket.
func makeSpecial(n *tree.Inode, p place) error {
	return unix.Mknodat(p.fd, p.name, n.Type()|0o600, int(n.Rdev))
}

// openForLookup opens a folder that the caller need not be allowed to list.
func openForLookup(dir int, name string) (int, error) {
	return unix.Openat(dir, name, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
}
