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
	// RenewEvery is how often a holder is to call Renew or Keep.
	RenewEvery = 21 * time.Second

	// A holder that has not answered a knock within silenceTime is dead.
	silenceTime  = 30 * time.Second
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
	// ID is the folder's id, and optionally a colon or a dot and the id of its
	// lock. Two processes under one lock cannot both be alive. Under different
	// locks, the machine has been restarted or the folder has been copied.
	ID   string `json:"id"`
	Name string `json:"name"` // for people
}

func (h Holder) folder() string {
	if i := strings.IndexAny(h.ID, ":."); i >= 0 {
		return h.ID[:i]
	}
	return h.ID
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
	epoch  uint64
	// series begins the name of each claim of this lease. A count ends it.
	series string

	mu      sync.Mutex           // guards the fields below
	claim   claim                // the latest version, whether or not its write succeeded
	sealed  []byte               // that version as the stores hold it
	writes  int                  // the versions so far
	renewAt time.Time            // when Keep is to write the next, even if the clock has been set back
	stale   []string             // the claims to delete after the next write
	stored  deadline             // of the last version that the stores have taken
	rivals  map[string]time.Time // the expiry of each claim of the same epoch, at the last check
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
// leaving out those of the series own, if that is given. Where stores hold
// different versions of a claim, it returns the last one written.
func (a *Anchor) claims(ctx context.Context, since uint64, own string) ([]claim, error) {
	return a.claimsAmong(ctx, a.Quorum(), since, own)
}

func (a *Anchor) claimsAmong(ctx context.Context, quorum backend.Quorum, since uint64, own string) ([]claim, error) {
	var mu sync.Mutex // guards newest until Enough returns
	newest := map[string]claim{}
	_, err := a.pool.Enough(ctx, quorum, func(ctx context.Context, _ int, m *backend.Member) error {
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
	keys := a.keys()
	for range claimAttempts {
		var listed []claim
		err := listSmall(ctx, store, leasePrefix, fmt.Sprintf("%s%016x", leasePrefix, since), func(o backend.Object) {
			if epoch, ok := parseLeaseName(o.Name); ok && (own == "" || !strings.HasPrefix(o.Name, own)) {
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
			laterKey := keyNumber(data, 0) > keys.current
			if err == nil {
				data, err = keys.open(kindLease, c.name, 0, data)
			}
			switch {
			case laterKey && own != "" && c.epoch > since:
				// A holder's successor has changed the key. Passing over its claim would hide it.
				c.Holder.Name = "a machine that has changed the volume's key"
				found = append(found, c)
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
	return a.acquire(ctx, me, after, now, false, func(claims []claim) error {
		if takeover {
			return nil
		}
		return a.checkAbandoned(ctx, openClaims(claims), me, now)
	})
}

// openClaims returns the claims of the last epoch that have not been released. A claimant
// that died while backing off leaves a second one, and nothing shows which is the holder's.
func openClaims(claims []claim) []claim {
	return slices.DeleteFunc(slices.Clone(claims), func(c claim) bool { return c.epoch < claims[0].epoch || c.Released })
}

// acquire takes the lease unless check refuses the claims that the stores hold. If it is
// wary, it also backs off from a holder whose renewal has crossed its own claim.
func (a *Anchor) acquire(ctx context.Context, me Holder, after uint64, now func() time.Time, wary bool, check func([]claim) error) (*Lease, error) {
	me.Name = fmt.Sprintf("%.*s", maxHolderName, me.Name)
	for attempt := 1; ; attempt++ {
		earlier, err := a.claims(ctx, 0, "")
		if err != nil {
			return nil, err
		}
		var last uint64
		if len(earlier) > 0 {
			last = earlier[0].epoch
		}
		if err := check(earlier); err != nil {
			return nil, err
		}
		held := openClaims(earlier)
		if after = max(after, last); after == math.MaxUint64 {
			return nil, errors.New("taking the lease: a store shows the last possible epoch, which no writer can have reached")
		}
		l := &Lease{
			Contested: len(earlier) == 0 || len(held) > 0, anchor: a, now: now, epoch: after + 1,
			series: fmt.Sprintf("%s%016x-%08x", leasePrefix, after+1, rand.Uint32()), claim: claim{Holder: me},
		}
		if err := l.put(ctx, false); err != nil {
			return nil, err
		}
		rivals, err := a.claims(ctx, last+1, l.series)
		if err == nil && len(rivals) == 0 && wary && len(held) > 0 {
			rivals, err = a.claimsAmong(ctx, a.Quorum().Overlapping(), last, l.series)
			rivals = slices.DeleteFunc(rivals, func(c claim) bool {
				return c.Released || slices.ContainsFunc(held, func(h claim) bool { return sameVersion(c, h) })
			})
		}
		if err == nil && len(rivals) == 0 {
			// An idle holder learns of its successor from its own claim. It may be
			// writing that at this moment, so the claim is deleted again later.
			if a.deleteClaims(ctx, claimNames(earlier)...) != nil {
				_ = a.knock(ctx, held) // without it, the holder learns at its next listing
			}
			l.stale = claimNames(held)
			return l, nil
		}
		_ = a.deleteClaims(ctx, l.claim.name) // a claim that stays behind expires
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

// CheckFree fails with ErrLeaseHeld if a claim has neither run out nor been released.
func (a *Anchor) CheckFree(ctx context.Context, now time.Time) error {
	claims, err := a.claims(ctx, 0, "")
	for _, c := range openClaims(claims) {
		if c.Expires.After(now) {
			return heldError(c, now)
		}
	}
	return err
}

func heldError(c claim, now time.Time) error {
	return fmt.Errorf("%w by %q, whose lease has %v to run: unmount it there, or if that machine is gone, wait or use --takeover",
		ErrLeaseHeld, c.Holder.Name, c.Expires.Sub(now).Round(time.Second))
}

// checkAbandoned fails if the holder of one of an epoch's claims may still be at
// work. A claim of this state folder under another lock is either from before a
// restart or from the folder that this one is a copy of. Only the latter renews it.
func (a *Anchor) checkAbandoned(ctx context.Context, held []claim, me Holder, now func() time.Time) error {
	live := slices.DeleteFunc(slices.Clone(held), func(c claim) bool { return !c.Expires.After(now()) || c.Holder.ID == me.ID })
	if len(live) == 0 {
		return nil
	}
	if i := slices.IndexFunc(live, func(c claim) bool { return c.Holder.folder() != me.folder() }); i >= 0 {
		return heldError(live[i], now())
	}
	// A claim that is about to expire needs no knock, which could undo its renewal.
	lasting := slices.DeleteFunc(slices.Clone(live), func(c claim) bool { return c.Expires.Sub(now()) <= silenceTime })
	if err := a.knock(ctx, lasting); err != nil {
		return err
	}
	last := live[0]
	for end := time.Now().Add(min(last.Expires.Sub(now()), silenceTime)); time.Now().Before(end); {
		if err := ctxsync.Sleep(ctx, min(time.Until(end), pollInterval)); err != nil {
			return err
		}
		claims, err := a.claims(ctx, last.epoch, "")
		if err != nil {
			return err
		}
		if slices.ContainsFunc(claims, func(c claim) bool { return !c.Released && c.Expires.After(last.Expires) }) {
			return fmt.Errorf("%w by a running copy of this state folder, %q: unmount it there, or use --takeover", ErrLeaseHeld, last.Holder.Name)
		}
	}
	return nil
}

// knock writes others' claims again under new nonces. A holder that is only
// reading its claim back then checks its lease, and renews it.
func (a *Anchor) knock(ctx context.Context, claims []claim) error {
	for _, c := range claims {
		if err := a.putClaim(ctx, c.name, a.sealClaim(c)); err != nil {
			return err
		}
	}
	return nil
}

func claimNames(claims []claim) (names []string) {
	for _, c := range claims {
		names = append(names, c.name)
	}
	return names
}

func (a *Anchor) deleteClaims(ctx context.Context, names ...string) error {
	if len(names) == 0 {
		return nil
	}
	_, err := a.most(ctx, func(ctx context.Context, _ int, m *backend.Member) error {
		return m.Delete(ctx, names...)
	})
	return err
}

func (a *Anchor) sealClaim(c claim) []byte {
	body, _ := json.Marshal(c) // plain data
	return a.keys().seal(kindLease, c.name, nil, body)
}

func (a *Anchor) putClaim(ctx context.Context, name string, sealed []byte) error {
	_, err := a.most(ctx, func(ctx context.Context, _ int, m *backend.Member) error {
		return m.Put(ctx, name, sealed)
	})
	if err != nil {
		return fmt.Errorf("%w: %w", ErrLeaseWrite, err)
	}
	return nil
}

// Epoch returns the first half of the numbers of the heads written under the lease.
func (l *Lease) Epoch() uint64 { return l.epoch }

// Check fails with ErrReplaced if another lease has taken this one's place.
func (l *Lease) Check(ctx context.Context) error {
	rivals, err := l.anchor.claims(ctx, l.epoch, l.series)
	if err != nil || len(rivals) == 0 {
		return err
	}
	// A rival of the same epoch has seen this claim and backs off. It does not
	// if the stores have lost the claim, or if the two reached different stores.
	if rivals[0].epoch == l.epoch && !l.anyRenewed(rivals) {
		all, err := l.anchor.claims(ctx, l.epoch, "")
		if err != nil || slices.ContainsFunc(all, func(c claim) bool { return strings.HasPrefix(c.name, l.series) }) {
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
