package commit

import (
	"context"
	"errors"
	"sync"

	"github.com/porfs/porfs/internal/ctxsync"
)

// Uploads begin while programs are still writing, and so some are of data that is
// then deleted. Once manyDeleted bytes are, the background work takes a cut at once,
// which withdraws those uploads. It makes no head for that, since a program that
// keeps making and deleting temporary files would then pay for one after another.
const manyDeleted = 8 << 20

var errDeleted = errors.New("much of the data has been deleted")

// deletions counts the pending bytes that programs have deleted since the last cut.
type deletions struct {
	mu        sync.Mutex // guards the fields below
	bytes     uint64
	interrupt context.CancelCauseFunc // of the latest watch
}

// NoteDeleted implements vfs.CommitPolicy.
func (w *Writer) NoteDeleted(bytes, end uint64) {
	if end > w.opts.Local.Head().Placed && w.Committer.deletions.add(bytes) {
		ctxsync.Notify(w.wake)
	}
}

func (d *deletions) add(bytes uint64) (many bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bytes += bytes
	if many = d.bytes >= manyDeleted; many && d.interrupt != nil {
		d.interrupt(errDeleted)
	}
	return many
}

func (d *deletions) count() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.bytes
}

func (d *deletions) none() bool { return d.count() == 0 }
func (d *deletions) many() bool { return d.count() >= manyDeleted }

func (d *deletions) reset() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bytes = 0
}

// watch returns a context that ends with errDeleted once there are many. The caller ends its parent.
func (d *deletions) watch(parent context.Context) context.Context {
	ctx, interrupt := context.WithCancelCause(parent)
	d.mu.Lock()
	d.interrupt = interrupt
	d.mu.Unlock()
	d.add(0)
	return ctx
}

// flushUnlessDeleted is Flush for nobody in particular. It may fail with errDeleted,
// but not twice in a row, or there might never be a head.
func (c *Committer) flushUnlessDeleted(ctx context.Context) error {
	if err := c.mu.Lock(ctx); err != nil {
		return err
	}
	defer c.mu.Unlock()
	err := c.runFlush(ctx, &machine{Committer: c, interruptible: !c.interrupted})
	c.interrupted = errors.Is(err, errDeleted)
	return err
}
