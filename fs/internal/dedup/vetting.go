package dedup

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/internal/hang"
)

const (
	// A test counts until the next flush ends or fails, and for testLife at most.
	testLife = time.Minute
	// A test takes requests, so a segment is tested only once that would save worthTesting
	// bytes, or a sixteenth of it. Until then its chunks are stored again.
	worthTesting = 64 << 10
)

// vetting decides which segments new data may come to rest on. Audits can be a day
// behind, so it also tests each segment in the stores, where a lost one does not pass.
type vetting struct {
	client  *segment.Client
	damaged func(segment.ID) bool
	now     func() time.Time
	seen    map[segment.ID]*candidate
	// wary admits nothing until the next head. A store that left a repeated test
	// unanswered may do so each time, and the flush would then start over for ever.
	wary bool
}

type candidate struct {
	segment.Info
	wanted    int // bytes
	tested    time.Time
	failure   error
	usedUntil uint64 // the addresses before this one may have links to it
}

// admits reports whether some bytes, whose new addresses come before an end, may be shared with a segment.
func (v *vetting) admits(ctx context.Context, s segment.Info, bytes int, end uint64) bool {
	c := v.seen[s.ID]
	if c == nil {
		c = new(candidate)
		v.seen[s.ID] = c
	}
	c.Info, c.wanted = s, c.wanted+bytes
	if v.wary || c.wanted < min(worthTesting, s.Size/16) || v.test(backend.Impatient(ctx), c) != nil {
		return false
	}
	c.usedUntil = end
	return true
}

// test reads a sample of a segment, unless that was done lately. It also fails if there is no answer.
func (v *vetting) test(ctx context.Context, c *candidate) error {
	if v.damaged(c.ID) {
		return fmt.Errorf("segment %v: %w", c.ID, segment.ErrDamaged)
	}
	if v.now().Sub(c.tested).Abs() > testLife {
		err := v.checkReach(c.Info)
		if err == nil {
			err = v.client.SpotCheck(ctx, c.Info)
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		c.tested, c.failure = v.now(), err
	}
	return c.failure
}

// checkReach keeps a flush from waiting, for one segment after another, on a store that it can do without.
func (v *vetting) checkReach(s segment.Info) error {
	pool := v.client.Pool()
	for object := range s.Objects() {
		if store := pool.At(s.Slot(object, pool.Len())); store.Meter.Down() || hang.Stalled(store.Name) {
			return fmt.Errorf("%s does not answer", store.Name)
		}
	}
	return nil
}

// regret returns why a segment that was admitted would no longer be. It waits
// for a store that throttles, since the alternative is to upload all again.
func (v *vetting) regret(ctx context.Context) error {
	for _, c := range v.seen {
		if c.usedUntil == 0 {
			continue
		} else if err := v.test(ctx, c); err != nil {
			v.wary = v.wary || ctx.Err() == nil && !errors.Is(err, segment.ErrDamaged)
			return err
		}
	}
	return nil
}

// expire ends the life of all tests.
func (v *vetting) expire() {
	for _, c := range v.seen {
		c.tested = time.Time{}
	}
}

// forget follows a head, and drops the segments that no address from one on has a link to.
func (v *vetting) forget(before uint64) {
	v.wary = false
	maps.DeleteFunc(v.seen, func(_ segment.ID, c *candidate) bool { return c.usedUntil <= before })
}
