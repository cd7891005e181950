package main

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/backend/segment"
)

const (
	maxSuspects = 10_000
	// suspectsPause is how often a read-only mount passes on what its reads have met.
	suspectsPause = time.Second
)

var suspectOperation = define("suspect", func(_ context.Context, s *session, damaged []segment.Info, _ progress) (struct{}, error) {
	for _, info := range damaged {
		s.auditor.Suspect(info)
	}
	return struct{}{}, nil
})

// suspects are the segments in which a reader has met damage. The volume's own
// verdicts must hear of them, or it would stay healthy.
type suspects struct {
	mu       sync.Mutex
	segments map[segment.ID]segment.Info
}

func (s *suspects) add(info segment.Info) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.segments == nil {
		s.segments = map[segment.ID]segment.Info{}
	}
	if len(s.segments) < maxSuspects { // so many are enough to raise the alarm
		s.segments[info.ID] = info
	}
}

// deliver tells the process that has the volume, or else opens it. What it
// cannot deliver stays for the next call.
func (s *suspects) deliver(ctx context.Context, g *globals, t target) {
	s.mu.Lock()
	due := slices.Collect(maps.Values(s.segments))
	s.segments = nil
	s.mu.Unlock()
	if len(due) == 0 || g.acceptRollback { // which shows another state than the verdicts are of
		return
	}
	t.mount = nil
	if _, err := suspectOperation.callOn(ctx, g, t, reading, due); err != nil {
		for _, info := range due {
			s.add(info)
		}
	}
}

// keepDelivering returns when ctx ends, after one more attempt.
func (s *suspects) keepDelivering(ctx context.Context, g *globals, t target) {
	for pause := suspectsPause; ; {
		select {
		case <-time.After(pause):
			began := time.Now()
			s.deliver(ctx, g, t)
			pause = max(suspectsPause, 10*time.Since(began))
		case <-ctx.Done():
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTime)
			defer cancel()
			s.deliver(ctx, g, t)
			return
		}
	}
}
