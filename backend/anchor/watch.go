package anchor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
)

// WatchEvery is how often a standby is to call Watch.Check.
const WatchEvery = 3 * time.Second

// A Watch tells a machine that is waiting for the lease when to take it. Nobody is there to
// judge, so the watch does not go by an expiry, which a wrong clock or an outage of the stores
// can bring about for a holder that is alive. It must itself have seen the claims unchanged:
//
//   - for the longest term, without a failure in between; or
//   - for the usual term, and for silenceTime after a knock, which shows that the stores take a renewal.
//
// By then a holder that expects a standby knows that its lease has run out. The watch also asks so
// many stores that the holder cannot be writing to the others. It is not safe for concurrent use.
type Watch struct {
	anchor *Anchor
	me     Holder
	now    func() time.Time

	seen    []claim   // the open claims at the latest look
	since   time.Time // the first look that showed them
	failed  bool      // a request has failed since
	knocked time.Time // zero if there has been no knock since that
}

// Watch returns a watch that has made no request yet.
func (a *Anchor) Watch(me Holder, now func() time.Time) *Watch {
	return &Watch{anchor: a, me: me, now: now}
}

// MustWait reports whether another state folder may have a claim that it has not released, expired or not.
func (w *Watch) MustWait(ctx context.Context) (bool, error) {
	claims, err := w.anchor.claims(ctx, 0, "")
	if held := openClaims(claims); err != nil || len(held) > 0 {
		return slices.ContainsFunc(held, func(c claim) bool { return c.Holder.folder() != w.me.folder() }), err
	}
	claims, err = w.claims(ctx)
	return err != nil || len(openClaims(claims)) > 0, ctx.Err()
}

// CheckRights fails if the stores refuse this machine's writes, which it would otherwise learn when it is needed.
func (w *Watch) CheckRights(ctx context.Context) error {
	name := backend.NewMark()
	_, err := w.anchor.most(ctx, func(ctx context.Context, _ int, m *backend.Member) error {
		if err := m.Put(ctx, name, nil); err != nil {
			return err
		}
		return m.Delete(ctx, name)
	})
	if errors.Is(err, backend.ErrDenied) {
		return fmt.Errorf("%w: %w", ErrLeaseWrite, err)
	}
	return nil
}

// Check returns nil if the lease can be taken, and ErrLeaseHeld if it must be waited for.
func (w *Watch) Check(ctx context.Context) error {
	claims, err := w.claims(ctx)
	if err == nil && len(claims) == 0 {
		err = w.anchor.Connect(ctx) // those under a later key look like none
	}
	if err == nil {
		err = w.judge(ctx, claims)
	}
	return w.noteFailure(err)
}

// Acquire is Anchor.Acquire, if Check would still return nil.
func (w *Watch) Acquire(ctx context.Context, after uint64) (*Lease, error) {
	l, err := w.anchor.acquire(ctx, w.me, after, w.now, true, func(claims []claim) error { return w.judge(ctx, claims) })
	return l, w.noteFailure(err)
}

func (w *Watch) claims(ctx context.Context) ([]claim, error) {
	return w.anchor.claimsAmong(ctx, w.anchor.Quorum().Overlapping(), 0, "")
}

func (w *Watch) noteFailure(err error) error {
	if err != nil && !errors.Is(err, ErrLeaseHeld) {
		w.failed, w.knocked = true, time.Time{}
	}
	return err
}

// judge waits out stores that show no claim at all, since a holder would soon write its own again.
func (w *Watch) judge(ctx context.Context, claims []claim) error {
	held := slices.DeleteFunc(openClaims(claims), func(c claim) bool { return c.Holder.ID == w.me.ID })
	if len(held) == 0 && len(claims) > 0 {
		w.since = time.Time{}
		return nil
	}
	if w.since.IsZero() || !slices.EqualFunc(held, w.seen, sameVersion) {
		w.seen, w.since, w.failed, w.knocked = held, time.Now(), false, time.Time{}
	}
	silent := time.Since(w.since)
	switch {
	case silent >= idleLeaseTime && !w.failed, !w.knocked.IsZero() && time.Since(w.knocked) >= silenceTime:
		return nil
	case w.knocked.IsZero() && silent >= LeaseTime-silenceTime && (w.failed || len(held) > 0 && !held[0].Expires.After(w.now())):
		if err := w.anchor.knock(ctx, held); err != nil {
			return err
		}
		w.knocked = time.Now()
	}
	if len(held) == 0 {
		return fmt.Errorf("%w, unless its last writer has gone together with its claim", ErrLeaseHeld)
	}
	return fmt.Errorf("%w by %q", ErrLeaseHeld, held[0].Holder.Name)
}

func sameVersion(a, b claim) bool { return a.name == b.name && a.Expires.Equal(b.Expires) }
