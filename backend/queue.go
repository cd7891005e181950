package backend

import "context"

// A store gets at most maxUploads objects of largeObject bytes or more at a
// time. If those of several segments shared it evenly they would all end
// together, and leave it idle while the next are sealed.
const (
	maxUploads  = 12
	largeObject = 1 << 20
)

// An uploadQueue is a Store whose large Puts wait in order of arrival.
// It belongs above Retry, so that the wait is no part of a call's budget.
type uploadQueue struct {
	Store
	semaphore chan struct{}
}

func queueUploads(s Store) Store { return uploadQueue{s, make(chan struct{}, maxUploads)} }

func (q uploadQueue) Put(ctx context.Context, name string, data []byte) error {
	if len(data) >= largeObject {
		select {
		case q.semaphore <- struct{}{}:
			defer func() { <-q.semaphore }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return q.Store.Put(ctx, name, data)
}
