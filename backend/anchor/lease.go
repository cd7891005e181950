package anchor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/internal/ctxsync"
)

// A lease needs no conditional write, only listings that show what was written
// before them. Each claimant writes an object of its own for the next epoch,
// then lists: whoever sees a rival later than the claims it saw at first backs
// off. Of two claimants at least one sees the other.
//
// The time limit only decides when another machine may step in. Safety rests
// on epochs: a writer acknowledges a head only if its lease was still the
// newest after the head was written, so its successor starts from that head.
const (
	// LeaseTime is how long a lease lasts unless it is renewed.
	LeaseTime = time.Minute
	// RenewEvery is how often a holder is to renew its lease.
	RenewEvery = LeaseTime / 4

	// A claim that has not been renewed for silenceTime is of a dead process.
	silenceTime  = RenewEvery + 10*time.Second
	pollInterval = 2 * time.Second

	leasePrefix   = "leases/"
	maxLeaseSize  = 8 << 10
	maxLeasesRead = 64
	claimAttempts = 5
	maxHolderName = 512 // characters, which escaped still fit in maxLeaseSize
)

var (
	// ErrLeaseHeld means that another writer has the volume.
	ErrLeaseHeld = errors.New("the volume is in use for writing")
	// ErrReplaced means that another writer has taken the volume over.
	ErrReplaced = errors.New("another writer has taken the volume over")
	// ErrLeaseWrite marks a failure to write the lease. The stores' error is wrapped with it.
	ErrLeaseWrite = errors.New("writing the lease")
)

// A Holder is a state folder on a machine.
type Holder struct {
	// ID is the folder's id, and optionally a dot and the id of its lock. Two
	// processes under one lock cannot both be alive. Under different locks, the
	// machine has been restarted or the folder has been copied.
	ID   string `json:"id"`
	Name string `json:"name"` // for people
}

func (h Holder) folder() string {
	folder, _, _ := strings.Cut(h.ID, ".")
	return folder
}

// A claim is the content of a lease object.
type claim struct {
	Holder   Holder    `json:"holder"`
	Expires  time.Time `json:"expires"`
	Released bool      `json:"released,omitempty"`

	epoch uint64
	name  string
}

// A Lease is the right to write heads and to delete.
type Lease struct {
	// Contested says that the last holder may still be running, and may yet
	// write a head. Any head written under this lease supersedes it.
	Contested bool

	anchor *Anchor
	now    func() time.Time
	claim  claim

	mu     sync.Mutex
	rivals map[string]time.Time // guarded by mu; the expiry of each claim of the same epoch, at the last check
}

func leaseName(epoch, nonce uint64) string {
	return fmt.Sprintf("%s%016x-%016x", leasePrefix, epoch, nonce)
}

func parseLeaseName(name string) (epoch uint64, ok bool) {
	var nonce uint64
	_, err := fmt.Sscanf(strings.TrimPrefix(name, leasePrefix), "%16x-%16x", &epoch, &nonce)
	return epoch, err == nil && leaseName(epoch, nonce) == name
}

// claims returns the authentic claims from an epoch on, the latest first,
// leaving out the one named own. Where stores hold different versions of a
// claim, it returns the last one written.
func (a *Anchor) claims(ctx context.Context, since uint64, own string) ([]claim, error) {
	var mu sync.Mutex // guards newest until Most returns
	newest := map[string]claim{}
	_, err := a.pool.Most(ctx, a.spare, func(ctx context.Context, _ int, m *backend.Member) error {
		claims, err := a.claimsIn(ctx, m, since, own)
		mu.Lock()
		defer mu.Unlock()
		for _, c := range claims {
			if old, ok := newest[c.name]; !ok || c.Released || !old.Released && c.Expires.After(old.Expires) {
				newest[c.name] = c
			}
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("reading the lease: %w", err)
	}
	return slices.SortedFunc(maps.Values(newest), func(x, y claim) int {
		return cmp.Or(cmp.Compare(y.epoch, x.epoch), y.Expires.Compare(x.Expires))
	}), nil
}

func (a *Anchor) claimsIn(ctx context.Context, store backend.Store, since uint64, own string) (found []claim, err error) {
	for range claimAttempts {
		var listed []claim
		err := listSmall(ctx, store, leasePrefix, fmt.Sprintf("%s%016x", leasePrefix, since), func(o backend.Object) {
			if epoch, ok := parseLeaseName(o.Name); ok && o.Name != own {
				listed = append(listed[max(0, len(listed)+1-maxLeasesRead):], claim{epoch: epoch, name: o.Name})
			}
		})
		if err != nil {
			return nil, err
		}
		found = nil
		vanished := false
		for _, c := range listed {
			data, err := readSmall(ctx, store, c.name, maxLeaseSize)
			if err == nil {
				data, err = openEnvelope(a.master, kindLease, c.name, 0, data)
			}
			switch {
			case err == nil && json.Unmarshal(data, &c) == nil:
				found = append(found, c)
			case errors.Is(err, backend.ErrNotFound):
				vanished = true // A later holder deleted it, so list again to find that holder.
			case err != nil && !isDamage(err):
				return nil, err
			}
		}
		if !vanished {
			break
		}
	}
	return found, nil
}

// Acquire takes the lease, with an epoch later than after. It refuses one that
// another holder has neither released nor let run out, unless takeover is set.
func (a *Anchor) Acquire(ctx context.Context, me Holder, after uint64, takeover bool, now func() time.Time) (*Lease, error) {
	me.Name = fmt.Sprintf("%.*s", maxHolderName, me.Name)
	for attempt := 1; ; attempt++ {
		earlier, err := a.claims(ctx, 0, "")
		if err != nil {
			return nil, err
		}
		l := &Lease{anchor: a, now: now, Contested: len(earlier) == 0}
		var last uint64
		if len(earlier) > 0 {
			last = earlier[0].epoch
		}
		// A claimant that died while backing off leaves a second claim of the
		// epoch, and nothing shows which of the two is the holder's.
		for _, c := range earlier {
			if c.epoch < last || c.Released {
				continue
			}
			l.Contested = true
			if !takeover {
				if err := a.checkAbandoned(ctx, c, me, now); err != nil {
					return nil, err
				}
			}
		}
		if after = max(after, last); after == math.MaxUint64 {
			return nil, errors.New("taking the lease: a store shows the last possible epoch, which no writer can have reached")
		}
		l.claim = claim{Holder: me, epoch: after + 1, name: leaseName(after+1, rand.Uint64())}
		if err := l.put(ctx, false); err != nil {
			return nil, err
		}
		rivals, err := a.claims(ctx, last+1, l.claim.name)
		if err == nil && len(rivals) == 0 {
			a.deleteClaims(ctx, earlier...)
			return l, nil
		}
		a.deleteClaims(ctx, l.claim)
		if err != nil {
			return nil, err
		}
		if attempt == claimAttempts {
			return nil, fmt.Errorf("%w by %q, which claims it at this moment", ErrLeaseHeld, rivals[0].Holder.Name)
		}
		// Rivals that collided must get apart, so the whole pause is random, where
		// internal/backoff varies only half of one.
		if err := ctxsync.Sleep(ctx, rand.N(time.Duration(attempt)*200*time.Millisecond)); err != nil {
			return nil, err
		}
	}
}

// checkAbandoned fails if a claim's holder may still be at work. A claim of
// this state folder under another lock is either from before a restart or from
// the folder that this one is a copy of. Only the latter goes on renewing it.
func (a *Anchor) checkAbandoned(ctx context.Context, c claim, me Holder, now func() time.Time) error {
	left := c.Expires.Sub(now())
	if left <= 0 || c.Holder.ID == me.ID {
		return nil
	}
	if c.Holder.folder() != me.folder() {
		return fmt.Errorf("%w by %q, whose lease has %v to run: unmount it there, "+
			"or if that machine is gone, wait or use --takeover", ErrLeaseHeld, c.Holder.Name, left.Round(time.Second))
	}
	for wait := min(left, LeaseTime) - (LeaseTime - silenceTime); wait > 0; wait -= pollInterval {
		if err := ctxsync.Sleep(ctx, min(wait, pollInterval)); err != nil {
			return err
		}
		claims, err := a.claims(ctx, c.epoch, "")
		if err != nil {
			return err
		}
		if slices.ContainsFunc(claims, func(o claim) bool { return !o.Released && o.Expires.After(c.Expires) }) {
			return fmt.Errorf("%w by a running copy of this state folder, %q: unmount it there, or use --takeover", ErrLeaseHeld, c.Holder.Name)
		}
	}
	return nil
}

// deleteClaims may fail without harm: a claim that stays behind expires.
func (a *Anchor) deleteClaims(ctx context.Context, claims ...claim) {
	var names []string
	for _, c := range claims {
		names = append(names, c.name)
	}
	_, _ = a.pool.Most(ctx, a.spare, func(ctx context.Context, _ int, m *backend.Member) error {
		return m.Delete(ctx, names...)
	})
}

func (l *Lease) put(ctx context.Context, released bool) error {
	c := l.claim
	c.Expires, c.Released = l.now().Add(LeaseTime), released
	body, _ := json.Marshal(c) // plain data
	data := sealEnvelope(l.anchor.master, kindLease, c.name, nil, body)
	_, err := l.anchor.pool.Most(ctx, l.anchor.spare, func(ctx context.Context, _ int, m *backend.Member) error {
		return m.Put(ctx, c.name, data)
	})
	if err != nil {
		return fmt.Errorf("%w: %w", ErrLeaseWrite, err)
	}
	return nil
}

// Epoch returns the first half of the numbers of the heads written under the lease.
func (l *Lease) Epoch() uint64 { return l.claim.epoch }

// Check fails with ErrReplaced if another lease has taken this one's place.
func (l *Lease) Check(ctx context.Context) error {
	rivals, err := l.anchor.claims(ctx, l.claim.epoch, l.claim.name)
	if err != nil || len(rivals) == 0 {
		return err
	}
	// A rival of the same epoch has seen this claim and backs off. It does not
	// if the stores have lost the claim, or if the two reached different stores.
	if rivals[0].epoch == l.claim.epoch && !l.anyRenewed(rivals) {
		all, err := l.anchor.claims(ctx, l.claim.epoch, "")
		if err != nil || slices.ContainsFunc(all, func(c claim) bool { return c.name == l.claim.name }) {
			return err
		}
	}
	return fmt.Errorf("%w: %q", ErrReplaced, rivals[0].Holder.Name)
}

// anyRenewed reports whether a rival has been renewed since the last check,
// which only a holder does.
func (l *Lease) anyRenewed(rivals []claim) (renewed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.rivals
	l.rivals = map[string]time.Time{}
	for _, c := range rivals {
		expired, known := before[c.name]
		renewed = renewed || known && !c.Released && c.Expires.After(expired)
		l.rivals[c.name] = slices.MaxFunc([]time.Time{expired, c.Expires}, time.Time.Compare)
	}
	return renewed
}

// Renew extends the lease by LeaseTime from now.
func (l *Lease) Renew(ctx context.Context) error {
	if err := l.Check(ctx); err != nil {
		return err
	}
	return l.put(ctx, false)
}

// Release lets any other machine take the lease at once. The holder must have
// no head on its way.
func (l *Lease) Release(ctx context.Context) error { return l.put(ctx, true) }
