package fs

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
)

// An uploader packs data into segments and uploads each, for as long as that
// takes. It has one user at a time.
type uploader struct {
	*space.Packer
	now    func() time.Time
	report func(error) // is told of the outcome of each attempt
	// movedAt, unless 0, marks the segments as holding data that was moved after that head's sequence.
	movedAt uint64
	between func(context.Context) error // is called after each segment has been begun

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
	queue  []*upload
}

type upload struct {
	entry   segment.Entry
	runs    []space.Run // that no head has entered yet; at least one
	arrived chan struct{}
}

func newUploader(w *writer) *uploader {
	v := w.v
	u := &uploader{now: v.opts.now, between: func(context.Context) error { return nil }}
	u.report = func(err error) {
		if w.trouble.note(err); err != nil {
			w.stall.uploadFailed(err)
		}
	}
	u.ctx, u.cancel = context.WithCancel(backend.WithUsage(v.ctx, &w.stall.usage))
	u.Packer = space.NewPacker(v.client, v.state.Config().Compress, u.begin)
	u.SegmentSize = v.opts.segmentSize
	return u
}

// newMover returns an uploader for data that is already in other segments.
func (w *writer) newMover() *uploader {
	u := newUploader(w)
	u.movedAt = w.v.current().Number[1]
	return u
}

// begin does not wait for the upload. The client's few builders bound those under way.
func (u *uploader) begin(ctx context.Context, p space.Packed) error {
	up := &upload{segment.Entry{Info: p.Info(), Kind: segment.KindData, Sealed: u.now()}, p.Runs, make(chan struct{})}
	u.queue = append(u.queue, up)
	u.wg.Go(func() {
		defer p.Close()
		for pause := firstPause; ; pause = min(2*pause, lastPause) {
			err := p.Upload(u.ctx)
			if u.report(err); err == nil {
				close(up.arrived)
				return
			}
			if sleep(u.ctx, pause) != nil {
				return
			}
		}
	})
	return u.between(ctx)
}

// drain waits until all that was added is in the stores, and returns the changes that say where.
func (u *uploader) drain(ctx context.Context) ([]meta.Change, error) {
	if err := u.Finish(ctx); err != nil {
		return nil, err
	}
	for _, up := range u.queue {
		select {
		case <-up.arrived:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	return u.changes(space.Everything.End), nil
}

// reached returns an address before which all that was added is in the stores,
// provided that it was added in order.
func (u *uploader) reached() (addr uint64) {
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

// covers reports whether the segments begun hold what a set has of a range.
func (u *uploader) covers(set *space.Set, within space.Range) bool {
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

// changes returns those that enter in the tables what lies before an address.
// The rest of a segment that holds it is left for a later head.
func (u *uploader) changes(before uint64) (changes []meta.Change) {
	for _, up := range u.queue {
		runs := space.Clip(up.runs, space.Range{End: before})
		if len(runs) > 0 {
			changes = append(changes, space.MovedChange(up.entry, u.movedAt))
		}
		for _, run := range runs {
			changes = append(changes, run.Change())
		}
	}
	return changes
}

// forget drops what lies before an address, once a head has entered it.
func (u *uploader) forget(before uint64) {
	u.queue = slices.DeleteFunc(u.queue, func(up *upload) bool {
		up.runs = space.Clip(up.runs, space.Range{Start: before, End: space.Everything.End})
		return len(up.runs) == 0
	})
}

// close abandons what has not arrived.
func (u *uploader) close() {
	u.cancel()
	u.wg.Wait()
	u.Close()
}
