package operation

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// maxDamaged bounds a DamageQueue. Further reports would not change the volume's state.
	maxDamaged = 10_000
	// sendInterval is the least time between two reports from a read-only mount.
	sendInterval = time.Second
	// lastSendTimeout bounds the report that such a mount sends when it ends.
	lastSendTimeout = 5 * time.Second
)

var reportDamage = define("suspect", func(_ context.Context, s *session.Session, damaged []segment.Info, _ Progress) (None, error) {
	for _, info := range damaged {
		s.Auditor.Suspect(info)
	}
	return None{}, nil
})

// A DamageQueue holds the segments in which a reader has found damage, until
// they are sent to the volume's own auditor. Otherwise that would go on calling
// the volume healthy. The zero value is empty.
type DamageQueue struct {
	mu       sync.Mutex
	segments map[segment.ID]segment.Info // guarded by mu
}

// Add queues a segment, unless the queue is full.
func (q *DamageQueue) Add(info segment.Info) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.segments == nil {
		q.segments = map[segment.ID]segment.Info{}
	}
	if len(q.segments) < maxDamaged {
		q.segments[info.ID] = info
	}
}

func (q *DamageQueue) takeAll() []segment.Info {
	q.mu.Lock()
	defer q.mu.Unlock()
	all := slices.Collect(maps.Values(q.segments))
	q.segments = nil
	return all
}

// send reports the queued segments. If that fails, they stay for the next call.
func (q *DamageQueue) send(ctx context.Context, c Caller, t session.Target) {
	damaged := q.takeAll()
	if len(damaged) == 0 {
		return
	}
	if opts, err := c.Options(fs.Inspect); err == nil && opts.Rollback == fs.AcceptRollback {
		return // the reader sees another state than the one that the verdicts are about
	}
	t.Mount = nil // a read-only mount's auditor is not the volume's own
	if _, err := reportDamage.Call(ctx, c, t, Read, damaged); err != nil {
		for _, info := range damaged {
			q.Add(info)
		}
	}
}

// Run sends the queued segments now and then, and once more when ctx ends.
func (q *DamageQueue) Run(ctx context.Context, c Caller, t session.Target) {
	pause := sendInterval
	for ctxsync.Sleep(ctx, pause) == nil {
		began := time.Now()
		q.send(ctx, c, t)
		pause = max(sendInterval, 10*time.Since(began))
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastSendTimeout)
	defer cancel()
	q.send(ctx, c, t)
}
