// Package locks keeps all that the newest head needs under S3 Object Lock, as anchor.Lock
// describes, and samples that. Package remote locks objects as they are written, and
// package gc frees their versions.
package locks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/gc"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/internal/ctxsync"
	"github.com/porfs/porfs/keystore"
)

const howToMake = "Object Lock is a setting of the bucket. Make a new one with 'aws s3api create-bucket --bucket NAME --object-lock-enabled-for-bucket' " +
	"or 'mc mb --with-lock ALIAS/NAME', and take the volume there with 'porfs store move' or 'porfs store add'"

// ErrFormat1 means that the volume must be upgraded first.
var ErrFormat1 = errors.New("a volume in format 1 cannot be locked; run 'porfs upgrade' first")

// Parts are what a Keeper works on.
type Parts struct {
	State     *statedir.Dir
	Stores    *remote.Stores
	Local     *local.Copy
	Collector *gc.Collector
	Writer    *commit.Writer // without one, there can only be estimates and samples
	Now       func() time.Time
}

// A Keeper is safe for concurrent use.
type Keeper struct {
	Parts
	// mu is held while the lock changes or is extended. It is taken before the collector's lock.
	mu        ctxsync.Mutex
	extending atomic.Bool
	probed    atomic.Pointer[[]string] // the stores that the volume had when they were last asked whether they lock
}

// New returns a keeper.
func New(parts Parts) *Keeper { return &Keeper{Parts: parts} }

// Extending reports whether an extension is running.
func (k *Keeper) Extending() bool { return k.extending.Load() }

// A Plan is a lock, and what keeping to it takes.
type Plan struct {
	anchor.Lock
	Unlocked []string // why the other stores are left out
	// Objects is how many one extension locks, and Bytes their size.
	Objects, Bytes int64
}

// Plan checks a period and a mode, of which each may be zero for the one in use. It writes nothing.
func (k *Keeper) Plan(ctx context.Context, period time.Duration, mode backend.LockMode) (p Plan, err error) {
	config := k.Stores.Config()
	old := cmp.Or(config.Lock, new(anchor.Lock))
	if config.Lock.Active() {
		p.Lock = *old
	}
	p.Seconds, p.Mode = cmp.Or(int64((period+time.Second-1)/time.Second), p.Seconds), cmp.Or(mode, p.Mode, backend.Governance)
	switch {
	case config.Format < 2:
		return p, ErrFormat1
	case p.Seconds == 0:
		return p, errors.New("the volume has no lock; give it one with 'porfs lock --for TIME'")
	case period < 0 || period > anchor.MaxLock:
		return p, fmt.Errorf("a lock lasts for at most %d days", anchor.MaxLock/(24*time.Hour))
	case p.Mode != backend.Governance && p.Mode != backend.Compliance:
		return p, fmt.Errorf("the mode of a lock is %s or %s, not %.40q", backend.Governance, backend.Compliance, p.Mode)
	case old.Mode == backend.Compliance && p.Mode != old.Mode && (old.Active() || k.Now().Before(old.ForWrites(old.Ended).Until)):
		return p, errors.New("objects that are locked in compliance mode can have no other until that runs out; " +
			"run 'porfs lock --off', and wait for a quarter more than the period")
	case p.Mode != old.Mode:
		p.Covered = nil
	}
	if soonest := k.Now().Add(p.Period() + p.ExtendEvery()).Truncate(time.Second).UTC(); p.Seconds < old.Seconds && p.Until.After(soonest) {
		p.Until = soonest // or new objects would go on being locked for the longer period
	}
	if p.Stores, p.Unlocked, err = k.probe(ctx, config); err != nil {
		return p, err
	}
	slots := config.SlotsAt(p.Stores)
	p.Objects = int64(slots.Len() * len(anchor.ObjectNames(anchor.Number{})))
	err = k.Local.Segments(func(e segment.Entry) error {
		count := int64(len(k.piecesOf(e.Info, slots)))
		p.Objects, p.Bytes = p.Objects+count, p.Bytes+count*e.PieceSize()
		return nil
	})
	return p, err
}

// probe returns the stores that lock objects, and fails unless the volume could be read from those alone.
func (k *Keeper) probe(ctx context.Context, config anchor.Config) (locking, others []string, err error) {
	var refusal error
	for _, slot := range config.Slots().List() {
		m := k.Stores.Pool().At(slot)
		err := fmt.Errorf("%w in %s, which is a directory", backend.ErrNoLocks, m.Name)
		if m.Versions != nil {
			err = m.Versions.CanLock(ctx)
		}
		switch {
		case err == nil:
			locking = append(locking, config.Stores[slot])
		case errors.Is(err, backend.ErrNoLocks):
			refusal, others = cmp.Or(refusal, err), append(others, err.Error())
		default:
			return nil, nil, err
		}
	}
	k.probed.Store(&config.Stores)
	if !config.Suffice(locking) {
		return nil, nil, fmt.Errorf("%w. %s", refusal, howToMake)
	}
	return locking, others, nil
}

// Set puts a lock to use as Plan has it, and returns once all objects are locked.
func (k *Keeper) Set(ctx context.Context, period time.Duration, mode backend.LockMode, progress func(done, total int64)) (p Plan, err error) {
	err = k.alone(ctx, func() error {
		if err := k.uncover(ctx, k.Stores.Anchor.OlderLocks()); err != nil {
			return err
		}
		if p, err = k.Plan(ctx, period, mode); err != nil {
			return err
		}
		if old := k.Stores.Config().Lock; !old.Active() || old.Seconds != p.Seconds || old.Mode != p.Mode || !slices.Equal(old.Stores, p.Stores) {
			p.Covered = slices.DeleteFunc(slices.Clone(p.Covered), func(address string) bool { return !slices.Contains(p.Stores, address) })
			if err := k.record(ctx, p.Lock); err != nil {
				return err
			}
		}
		if k.Due() {
			err = k.extend(ctx, p, progress)
		}
		p.Lock = *k.Stores.Config().Lock
		return err
	})
	return p, err
}

// Review is for a writer that has just opened. It takes back the claim of protection in the stores
// that have gone back in time, or in all if the volume has moved. The next extension makes it anew.
func (k *Keeper) Review(ctx context.Context, moved bool) error {
	slots := k.Stores.Anchor.OlderLocks()
	if moved {
		slots = k.Stores.Config().Slots()
	}
	return k.uncover(ctx, slots)
}

func (k *Keeper) uncover(ctx context.Context, slots backend.StoreSet) error {
	config := k.Stores.Config()
	if !config.Lock.Active() || config.SlotsAt(config.Lock.Covered)&slots == 0 {
		return nil
	}
	return k.record(ctx, *config.Lock.Uncovered(func(address string) bool { return config.SlotsAt([]string{address})&slots != 0 }))
}

// End stops locking. What is locked stays so until its time.
func (k *Keeper) End(ctx context.Context) error {
	return k.alone(ctx, func() error {
		lock := k.Stores.Config().Lock
		if !lock.Active() {
			return nil
		}
		ended := *lock
		ended.Ended = k.Now().UTC()
		return cmp.Or(k.record(ctx, ended), k.State.SetLockProblem(""))
	})
}

func (k *Keeper) alone(ctx context.Context, job func() error) error {
	if err := k.mu.Lock(ctx); err != nil {
		return err
	}
	defer k.mu.Unlock()
	if err := k.Writer.Lease.Check(ctx); err != nil {
		return err
	}
	return job()
}

func (k *Keeper) record(ctx context.Context, lock anchor.Lock) error {
	if err := k.Writer.Lease.Check(ctx); err != nil {
		return err
	}
	return k.Stores.Reconfigure(ctx, func(c *anchor.Config) (*keystore.MasterKey, error) {
		c.Lock = &lock
		return nil, nil
	})
}

// Due reports whether there is a lock, and Set has anything to do for it. It makes no request.
func (k *Keeper) Due() bool {
	config := k.Stores.Config()
	lock := config.Lock
	if !lock.Active() {
		return false
	}
	probed := k.probed.Load()
	unasked := config.SlotsAt(lock.Stores) != config.Slots() && (probed == nil || !slices.Equal(*probed, config.Stores))
	inDoubt := k.State.LockProblem() != "" || k.Stores.Anchor.OlderLocks() != 0
	return unasked || inDoubt || !slices.Equal(lock.Covered, lock.Stores) || config.ProtectedUntil().Sub(k.Now()) < lock.Period()
}
