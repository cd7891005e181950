// Package upload packs data into segments, uploads each for as long as that
// takes, and watches how that goes. It does not know where the data comes from,
// and makes no head.
package upload

import (
	"context"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/internal/backoff"
)

// NewBackoff returns the pauses between a writer's attempts, which never end by themselves.
func NewBackoff() *backoff.Backoff { return backoff.New(100*time.Millisecond, 3*time.Second) }

// Options say how to upload.
type Options struct {
	Client   *segment.Client
	Compress bool
	Monitor  *Monitor
	Guard    *failstop.Guard
	Now      func() time.Time
	// MovedAt, unless 0, marks the segments as holding data that was moved after that head's sequence.
	MovedAt uint64
	// SegmentSize is for tests; see space.Packer.
	SegmentSize int
}

// An Uploader has one user at a time. The uploads go on between its calls.
type Uploader struct {
	*space.Packer
	opts Options

	ctx     context.Context // of the uploads
	cancel  context.CancelFunc
	running *failstop.Group
	queue   []*upload // that no head has wholly entered yet, in the order begun
}

type upload struct {
	entry   segment.Entry
	runs    []space.Run // that no head has entered yet; at least one
	arrived chan struct{}
}

// New returns an uploader, which must be closed.
func New(opts Options) *Uploader {
	u := &Uploader{opts: opts, running: opts.Guard.NewGroup()}
	u.ctx, u.cancel = context.WithCancel(opts.Monitor.Meter(opts.Guard.Context()))
	u.Packer = space.NewPacker(opts.Client, opts.Compress, u.begin)
	u.SegmentSize = opts.SegmentSize
	return u
}

// begin does not wait for the upload. The client's few builders bound those under way.
func (u *Uploader) begin(_ context.Context, p space.Packed) error {
	up := &upload{segment.Entry{Info: p.Info(), Kind: segment.KindData, Sealed: u.opts.Now()}, p.Runs, make(chan struct{})}
	u.queue = append(u.queue, up)
	u.running.Go(func() {
		defer p.Close()
		for pauses := NewBackoff(); ; {
			err := p.Upload(u.ctx)
			u.opts.Monitor.noteUpload(err)
			if err == nil {
				close(up.arrived)
				return
			}
			if pauses.Wait(u.ctx) != nil {
				return
			}
		}
	})
	return nil
}

// Drain waits until all that was added is in the stores, and returns the changes that say where.
func (u *Uploader) Drain(ctx context.Context) ([]meta.Change, error) {
	if err := u.Finish(ctx); err != nil {
		return nil, err
	}
	for _, up := range u.queue {
		select {
		case <-up.arrived:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-u.ctx.Done():
			return nil, context.Cause(u.ctx)
		}
	}
	return u.Changes(space.Everything.End), nil
}

// Reached returns an address before which all that was added is in the stores,
// provided that it was added in order.
func (u *Uploader) Reached() (addr uint64) {
	for _, up := range u.queue {
		select {
		case <-up.arrived:
			addr = up.runs[len(up.runs)-1].End
		default:
			return addr
		}
	}
	return addr
}

// Covers reports whether the segments begun hold what a set has of a range.
func (u *Uploader) Covers(set *space.Set, within space.Range) bool {
	var begun space.Set
	for _, up := range u.queue {
		for _, run := range up.runs {
			begun.Add(run.Range)
		}
	}
	for r := range set.Within(within) {
		if !begun.Holds(r) {
			return false
		}
	}
	return true
}

// Changes returns those that enter in the tables what lies before an address.
// The rest of a segment that holds it is left for a later head.
func (u *Uploader) Changes(before uint64) (changes []meta.Change) {
	for _, up := range u.queue {
		runs := space.Clip(up.runs, space.Range{End: before})
		if len(runs) > 0 {
			changes = append(changes, space.MovedChange(up.entry, u.opts.MovedAt))
		}
		for _, run := range runs {
			changes = append(changes, run.Change())
		}
	}
	return changes
}

// Forget drops what lies before an address, once a head has entered it.
func (u *Uploader) Forget(before uint64) {
	u.queue = slices.DeleteFunc(u.queue, func(up *upload) bool {
		up.runs = space.Clip(up.runs, space.Range{Start: before, End: space.Everything.End})
		return len(up.runs) == 0
	})
}

// Close abandons what has not arrived.
func (u *Uploader) Close() {
	u.cancel()
	u.running.Wait()
	u.Packer.Close()
}
