package restore

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
)

const chunkSize = 1 << 20

var (
	errChanged   = errors.New("it was changed while it was being restored; restore it again")
	errStoreDown = errors.New("restore has stopped, and must be run again when the store answers")
)

// A fileCopy is the content of one file on its way.
type fileCopy struct {
	*Job
	ino     uint64
	out     *os.File
	missing int64
	damage  error // why bytes are missing
}

// copyData keeps holes, and leaves one for each byte that is lost.
func (j *Job) copyData(ctx context.Context, n *tree.Inode, to place, name string) (missing int64, damage, err error) {
	fd, err := unix.Openat(to.fd, to.name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return 0, nil, err
	}
	c := &fileCopy{Job: j, ino: vfs.NumberIn(j.Snapshot, n.Ino), out: os.NewFile(uintptr(fd), name)}
	before := j.done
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
	if err = errors.Join(err, c.out.Close()); err == nil {
		j.bytes += j.done - before - c.missing
	}
	return c.missing, c.damage, err
}

// checkUnchanged notices that reads have followed a writer to a later head.
func (j *Job) checkUnchanged(n *tree.Inode) error {
	if now, err := j.Files.GetAttr(vfs.NumberIn(j.Snapshot, n.Ino)); err != nil || !now.Ctime.Equal(n.Ctime) {
		return errChanged
	}
	return nil
}

func (c *fileCopy) copyRange(ctx context.Context, off, end uint64) error {
	for off < end && ctx.Err() == nil {
		next := min(end, (off/chunkSize+1)*chunkSize)
		if err := c.copyChunk(ctx, off, next); err != nil {
			return err
		}
		c.done += int64(next - off)
		if c.Progress != nil {
			c.Progress(c.done, c.total)
		}
		off = next
	}
	return ctx.Err()
}

// copyChunk tries once more after it has learnt what cannot be read.
func (c *fileCopy) copyChunk(ctx context.Context, off, end uint64) error {
	gaps, err := c.copyReadable(ctx, off, end)
	if errors.Is(err, segment.ErrUnavailable) {
		if err := c.Reachable(); err != nil {
			return fmt.Errorf("%w: %w", errStoreDown, err)
		}
	}
	if isLoss(err) || errors.Is(err, segment.ErrUnavailable) {
		if err = c.examine(ctx, c.ino, off, end); err == nil {
			gaps, err = c.copyReadable(ctx, off, end)
		}
	}
	for _, g := range gaps {
		if !isLoss(g.cause) {
			return g.cause
		}
		c.missing, c.damage = c.missing+int64(g.end-g.off), g.cause
	}
	return err
}

// copyReadable passes over the known gaps of a chunk, and returns them.
func (c *fileCopy) copyReadable(ctx context.Context, off, end uint64) ([]gap, error) {
	gaps, err := c.gaps(c.ino, off, end)
	if err != nil {
		return nil, err
	}
	for _, g := range append(gaps, gap{off: end}) {
		n, err := c.Files.Read(ctx, c.ino, off, c.buf[:g.off-off])
		if err == nil {
			_, err = c.out.WriteAt(c.buf[:n], int64(off))
		}
		if err != nil {
			return nil, err
		}
		off = g.end
	}
	return gaps, nil
}
