package restore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/tree"
)

const chunkSize = 1 << 20

var errChanged = errors.New("it was changed while it was being restored; restore it again")

// A fileCopy is the content of one file on its way.
type fileCopy struct {
	*Job
	ino     uint64
	out     *os.File
	missing int64
	damage  error // why bytes are missing
}

// copyData keeps holes, and leaves one for each byte that is lost.
func (j *Job) copyData(ctx context.Context, n *tree.Inode, to place) (missing int64, damage, err error) {
	fd, err := unix.Openat(to.fd, to.name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return 0, nil, err
	}
	c := &fileCopy{Job: j, ino: n.Ino, out: os.NewFile(uintptr(fd), to.relative())}
	var off, end uint64 // of the adjoining extents that are still to be copied
	err = j.Tree.Extents(n, 0, n.Size, func(e tree.Extent) (err error) {
		if e.Off != end {
			err, off = c.copyRange(ctx, off, end), e.Off
		}
		end = e.End
		return err
	})
	if err == nil {
		err = c.copyRange(ctx, off, end)
	}
	if err == nil {
		err = errors.Join(c.out.Truncate(int64(n.Size)), j.checkUnchanged(n))
	}
	return c.missing, c.damage, errors.Join(err, c.out.Close())
}

// checkUnchanged notices that reads have followed a writer to a later head.
func (j *Job) checkUnchanged(n *tree.Inode) error {
	return j.Files.View(func(r tree.Reader) error {
		if now, err := r.Inode(n.Ino); err != nil || !now.Ctime.Equal(n.Ctime) {
			return errChanged
		}
		return nil
	})
}

func (c *fileCopy) copyRange(ctx context.Context, off, end uint64) error {
	for off < end && ctx.Err() == nil {
		next := min(end, (off/chunkSize+1)*chunkSize)
		if err := c.copyChunk(off, next); err != nil {
			return err
		}
		if c.done += int64(next - off); c.Progress != nil {
			c.Progress(c.done, c.total)
		}
		off = next
	}
	return ctx.Err()
}

// copyChunk halves what it cannot read, down to pages.
func (c *fileCopy) copyChunk(off, end uint64) error {
	n, err := c.Files.Read(c.ino, off, c.buf[:end-off])
	if err == nil {
		_, err = c.out.WriteAt(c.buf[:n], int64(off))
		return err
	} else if !isLoss(err) {
		return err
	}
	middle := max((off+end)/2/segment.BlockSize, off/segment.BlockSize+1) * segment.BlockSize
	if middle >= end {
		c.missing, c.damage = c.missing+int64(end-off), err
		return nil
	}
	if err := c.copyChunk(off, middle); err != nil {
		return err
	}
	return c.copyChunk(middle, end)
}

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
