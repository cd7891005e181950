package anchor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// WatchEvery is how often a standby is to call Watch.Check.
const WatchEvery = 3 * time.Second

// A Watch tells a machine that is waiting for the lease when to take it. Nobody is there
// to judge, so the watch does not go by an expiry, which a wrong clock or an outage of
// the stores can bring about for a holder that is alive. It goes by how long it has itself
// seen the claims unchanged:
//
//   - for the longest term, after which the holder knows that its lease has run out; or
//   - for silenceTime after a knock, which also shows that the stores take a renewal.
//
// Any failure starts the time anew. A Watch is not safe for concurrent use.
type Watch struct {
	anchor *Anchor
	me     Holder
	now    func() time.Time

	seen    []claim   // the open claims at the latest look
	since   time.Time // the first look that showed them; zero after a failure
	knocked time.Time // zero if there has been no knock since
}

// Watch returns a watch that has made no request yet.
func (a *Anchor) Watch(me Holder, now func() time.Time) *Watch {
	return &Watch{anchor: a, me: me, now: now}
}

// HeldElsewhere reports whether another state folder has a claim that it has not released, expired or not.
func (w *Watch) HeldElsewhere(ctx context.Context) (bool, error) {
	claims, err := w.anchor.claims(ctx, 0, "")
	return slices.ContainsFunc(openClaims(claims), func(c claim) bool { return c.Holder.folder() != w.me.folder() }), err
}

// Check returns nil if the lease can be taken, and ErrLeaseHeld if it must be waited for.
func (w *Watch) Check(ctx context.Context) error {
	claims, err := w.anchor.claims(ctx, 0, "")
	if err != nil {
		w.restart()
		return err
	}
	return w.judge(ctx, claims)
}

// Acquire is Anchor.Acquire, if Check would still return nil.
func (w *Watch) Acquire(ctx context.Context, after uint64) (*Lease, error) {
	l, err := w.anchor.acquire(ctx, w.me, after, w.now, func(claims []claim) error { return w.judge(ctx, claims) })
	if err != nil && !errors.Is(err, ErrLeaseHeld) {
		w.restart()
	}
	return l, err
}

// judge waits out stores that show no claim at all, since a holder would soon write its own again.
func (w *Watch) judge(ctx context.Context, claims []claim) error {
	held := slices.DeleteFunc(openClaims(claims), func(c claim) bool { return c.Holder.ID == w.me.ID })
	if len(held) == 0 && len(claims) > 0 {
		w.restart()
		return nil
	}
	if w.since.IsZero() || !slices.EqualFunc(held, w.seen, sameVersion) {
		w.seen, w.since, w.knocked = held, time.Now(), time.Time{}
	}
	switch {
	case time.Since(w.since) >= idleLeaseTime, !w.knocked.IsZero() && time.Since(w.knocked) >= silenceTime:
		return nil
	case len(held) == 0:
		return fmt.Errorf("%w, unless its last writer has gone together with its claim", ErrLeaseHeld)
	case w.knocked.IsZero() && !held[0].Expires.After(w.now()):
		if err := w.anchor.knock(ctx, held); err != nil {
			w.restart()
			return err
		}
		w.knocked = time.Now()
	}
	return fmt.Errorf("%w by %q", ErrLeaseHeld, held[0].Holder.Name)
}

func sameVersion(a, b claim) bool { return a.name == b.name && a.Expires.Equal(b.Expires) }

// restart forgets how long the claims have been unchanged.
func (w *Watch) restart() { w.since = time.Time{} }
