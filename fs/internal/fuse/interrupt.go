package fuse

import (
	"context"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/porfs/porfs/internal/ctxsync"
)

// killCheckInterval is how often an interrupted caller is looked at for a fatal signal.
const killCheckInterval = 10 * time.Millisecond

// A requestContext ends when the caller of a request is killed, or the mount is
// aborted. The kernel interrupts a request for any signal, but programs do not
// expect EINTR from a disk. They only must be able to die.
//
// Few requests ever wait, so the goroutine that watches the caller starts only
// when the context is first asked.
type requestContext struct {
	mount       context.Context
	caller      caller
	interrupted <-chan struct{}

	once    sync.Once // sets the fields below
	watched context.Context
	cancel  context.CancelFunc
	watcher sync.WaitGroup
}

func (a *adapter) newContext(c fuse.Caller, interrupted <-chan struct{}) *requestContext {
	return &requestContext{mount: a.mounted, caller: caller(c), interrupted: interrupted}
}

func (r *requestContext) watch() context.Context {
	r.once.Do(func() {
		r.watched, r.cancel = context.WithCancel(r.mount)
		r.watcher.Go(func() {
			defer r.cancel()
			select {
			case <-r.interrupted:
			case <-r.watched.Done():
				return
			}
			for !r.caller.killed() {
				if ctxsync.Sleep(r.watched, killCheckInterval) != nil {
					return
				}
			}
		})
	})
	return r.watched
}

// release is called when the request has been served.
func (r *requestContext) release() {
	if r.cancel != nil {
		r.cancel()
		r.watcher.Wait()
	}
}

func (r *requestContext) Deadline() (time.Time, bool) { return r.mount.Deadline() }
func (r *requestContext) Done() <-chan struct{}       { return r.watch().Done() }
func (r *requestContext) Err() error                  { return r.watch().Err() }
func (r *requestContext) Value(key any) any           { return r.watch().Value(key) }
