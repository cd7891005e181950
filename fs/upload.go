package fs

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/space"
)

// An uploader packs data into segments and uploads each, for as long as that
// takes. It has one user at a time.
type uploader struct {
	*space.Packer
	now     func() time.Time
	trouble *trouble

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
	queue  []*upload
}

type upload struct {
	changes []meta.Change // that enter the segment in the tables
	arrived chan struct{}
}

func newUploader(v *Volume, t *trouble) *uploader {
	u := &uploader{now: v.opts.now, trouble: t}
	u.ctx, u.cancel = context.WithCancel(v.ctx)
	u.Packer = space.NewPacker(v.client, v.state.Config().Compress, u.begin)
	return u
}

// begin does not wait. The client's few builders bound the uploads under way.
func (u *uploader) begin(p space.Packed) error {
	up := &upload{arrived: make(chan struct{})}
	up.changes = append(up.changes, space.CatalogChange(segment.Entry{Info: p.Info(), Kind: segment.KindData, Sealed: u.now()}))
	for _, run := range p.Runs {
		up.changes = append(up.changes, run.Change())
	}
	u.queue = append(u.queue, up)
	u.wg.Go(func() {
		defer p.Close()
		for pause := firstPause; ; pause = min(2*pause, lastPause) {
			err := p.Upload(u.ctx)
			if u.trouble.note(err); err == nil {
				close(up.arrived)
				return
			}
			if sleep(u.ctx, pause) != nil {
				return
			}
		}
	})
	return nil
}

// drain waits until all that was added is in the stores, and returns the
// changes that say where. It returns them again until forget is called.
func (u *uploader) drain(ctx context.Context) (changes []meta.Change, err error) {
	if err := u.Finish(ctx); err != nil {
		return nil, err
	}
	for _, up := range u.queue {
		select {
		case <-up.arrived:
			changes = append(changes, up.changes...)
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	return slices.Clip(changes), nil
}

func (u *uploader) forget() { u.queue = nil }

// close abandons what has not arrived.
func (u *uploader) close() {
	u.cancel()
	u.wg.Wait()
	u.Close()
}
