package anchor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/porfs/porfs/backend"
)

const (
	// idleLeaseTime is how long a claim lasts that Keep has written. Keep renews it
	// once less than silenceTime is left, which is at every third call.
	idleLeaseTime = 80 * time.Second
	// keepTimeout leaves time for Renew if a store keeps Keep waiting.
	keepTimeout = 5 * time.Second
	// maxVersions is how often a claim is written under one name. Some stores keep
	// every version of an object, and limit their number.
	maxVersions = 32
)

var errInDoubt = errors.New("the lease must be checked")

// A version is one write of a lease's claim.
type version struct {
	name   string
	sealed []byte
	stale  []string // the claims to delete once it is written
	ends   deadline
}

// A deadline is one moment on two clocks. The wall clock can be set back, and the
// monotonic one stands still while the machine sleeps.
type deadline struct{ wall, monotonic time.Time }

// nextVersion returns a claim that lasts for term. l.mu is held.
func (l *Lease) nextVersion(term time.Duration, released bool) version {
	c := l.claim
	c.Expires, c.Released = l.now().Add(term).Round(0), released
	// Others know a renewal by its later expiry, also if its term is shorter.
	if short := l.claim.Expires.Sub(c.Expires); short >= 0 && short <= idleLeaseTime-LeaseTime {
		c.Expires = l.claim.Expires.Add(time.Millisecond)
	}
	if !released {
		c.name = fmt.Sprintf("%s%08x", l.series, l.writes/maxVersions)
	}
	v := version{c.name, l.anchor.sealClaim(c), l.stale, deadline{c.Expires, time.Now().Add(term)}}
	// The old name outlasts the first write of the new one, or a listing that ran
	// meanwhile could show neither.
	if l.stale = nil; c.name != l.claim.name && l.writes > 0 {
		l.stale = []string{l.claim.name}
	}
	l.claim, l.sealed, l.writes, l.renewAt = c, v.sealed, l.writes+1, time.Now().Add(term-silenceTime)
	return v
}

// written ends the write of a version, which leaves its stale claims to the next if it has failed.
func (l *Lease) written(ctx context.Context, v version, err error) error {
	if err == nil {
		_ = l.anchor.deleteClaims(ctx, v.stale...) // a claim that stays behind expires
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.stored = v.ends
	} else {
		l.stale = append(l.stale, v.stale...)
	}
	return err
}

// RanOut reports whether the last renewal is so long ago that another machine may have
// taken the lease without being told to. It makes no request.
func (l *Lease) RanOut() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.now().Before(l.stored.wall) || !time.Now().Before(l.stored.monotonic)
}

func (l *Lease) put(ctx context.Context, released bool) error {
	l.mu.Lock()
	renewal := l.writes > 0 && !released
	v := l.nextVersion(LeaseTime, released)
	l.mu.Unlock()
	err := l.anchor.putClaim(ctx, v.name, v.sealed)
	if err == nil && renewal && l.RanOut() { // a standby may have stepped in while the renewal was on its way
		err = l.Check(ctx)
	}
	return l.written(ctx, v, err)
}

// Renew extends the lease by LeaseTime from now.
func (l *Lease) Renew(ctx context.Context) error {
	if err := l.Check(ctx); err != nil {
		return err
	}
	return l.put(ctx, false)
}

// Keep is a cheaper Renew for a holder that has nothing to write. It lists
// nothing: it reads the claim back, which a successor deletes, and renews it only
// when that is due. If it fails, the holder must call Renew. Its success is no
// proof that the lease is held, which only Check gives.
func (l *Lease) Keep(ctx context.Context) (renewed bool, err error) {
	last, next, err := l.planKeep()
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, keepTimeout)
	defer cancel()
	_, err = l.anchor.pool.Most(ctx, 0, func(ctx context.Context, _ int, m *backend.Member) error {
		store := unguarded(m) // the claim shows that this is the place where it was written
		stored, err := readSmall(ctx, store, last.name, maxLeaseSize)
		switch {
		case err != nil:
			return err
		case !bytes.Equal(stored, last.sealed):
			return errInDoubt
		case next == nil:
			return nil
		}
		return store.Put(ctx, next.name, next.sealed)
	})
	if next == nil {
		return false, err
	}
	return err == nil, l.written(ctx, *next, err)
}

// planKeep returns the version that the stores should hold, and the next one if that is due.
func (l *Lease) planKeep() (last version, next *version, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// This goes by the wall clock, as other machines do. It runs on while this one sleeps.
	now := l.now()
	if !l.claim.Expires.After(now) {
		return last, nil, errInDoubt
	}
	// Only further checks tell whether a rival of this epoch is a holder.
	for _, expires := range l.rivals {
		if expires.After(now) {
			return last, nil, errInDoubt
		}
	}
	last = version{name: l.claim.name, sealed: l.sealed}
	if l.claim.Expires.Sub(now) < silenceTime || time.Now().After(l.renewAt) {
		next = new(l.nextVersion(idleLeaseTime, false))
	}
	return last, next, nil
}

// Release lets any other machine take the lease at once. The holder must have
// no head on its way.
func (l *Lease) Release(ctx context.Context) error { return l.put(ctx, true) }
