// Package gc frees the room that no head needs. A pass first makes a plan, which
// only reads the stores, and then executes it. A dry run reports the plan and stops.
// The package also moves data out of damaged segments. It knows nothing of
// files, and leaves the making of heads to package commit.
package gc

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/local"
	"github.com/porfs/porfs/fs/internal/remote"
	"github.com/porfs/porfs/fs/internal/replica"
	"github.com/porfs/porfs/fs/internal/rescue"
	"github.com/porfs/porfs/fs/internal/standing"
	"github.com/porfs/porfs/internal/ctxsync"
)

// Parts are what a Collector works on.
type Parts struct {
	Stores   *remote.Stores
	Local    *local.Copy
	Standing *standing.Tracker
	Finder   *rescue.Finder
	Replica  *replica.Replica
	Writer   *commit.Writer // without one, there can only be dry runs
	OnDamage func(segment.Info)
	Damaged  func(segment.ID) bool // reports whether audits know or suspect that
	Now      func() time.Time

	// Limit bounds the segments that are retired by one plan or deleted by one sweep, and so the memory for that.
	Limit int
	// AlwaysLarge, for tests, has any volume count as one whose listing is long.
	AlwaysLarge bool
}

// defaultLimit is 16 TiB of full segments, and takes about 100 MiB.
const defaultLimit = 1 << 18

// A Collector is safe for concurrent use.
type Collector struct {
	parts Parts
	// mu lets one job at a time give up segments. It is taken before the committer's lock.
	mu ctxsync.Mutex
	// recall is nil unless the last such job was a pass that succeeded. It is replaced under mu, and never changed.
	recall atomic.Pointer[recall]
	owed   atomic.Bool // a quick pass may have left garbage, and no full one has succeeded since
}

// New returns a collector.
func New(parts Parts) *Collector {
	parts.Limit = cmp.Or(parts.Limit, defaultLimit)
	return &Collector{parts: parts}
}

// Options say how to collect garbage.
type Options struct {
	Grace time.Duration
	// Background moves only what clearly pays, and allows a quick pass.
	Background bool
	// Progress, if set, is told the bytes that have been moved, and are to be.
	Progress func(done, total int64)
}

// A Report has the figures of a plan, or of what became of it.
type Report struct {
	LiveBytes, MovedBytes          int64
	Dropped, Rewritten, Unreadable int // segments
	Deleted, Waiting               Amount
	// Held says why nothing is deleted although its grace period has ended.
	Held error
	// Full says what still does not fit, after all that could be done to make room.
	Full error
	// DeletedAhead counts the files whose deletion went to the stores ahead of other changes.
	DeletedAhead int
}

// An Amount is some objects in the stores.
type Amount struct {
	Objects int
	Bytes   int64
}

func (a *Amount) add(more Amount) { a.Objects, a.Bytes = a.Objects+more.Objects, a.Bytes+more.Bytes }

// DryRun reports the plan for a pass. It does not upload pending changes first.
func (c *Collector) DryRun(ctx context.Context, opts Options) (Report, error) {
	head, state := c.parts.Local.Freeze()
	defer state.Close()
	p, err := newPlan(&c.parts, opts, head, state, nil)
	if err != nil {
		return Report{}, err
	}
	return p.forecast(ctx)
}

// FullPassDue reports whether quick passes may have left garbage, and it is time to look for that.
func (c *Collector) FullPassDue() bool {
	return c.owed.Load() && !c.recall.Load().allowsQuick(&c.parts)
}

// Run makes the plan for a pass, and executes it. If a store is too full for
// that, it makes room instead.
func (c *Collector) Run(ctx context.Context, opts Options) (report Report, err error) {
	err = c.exclusively(ctx, func(ctx context.Context, last *recall) error {
		if !opts.Background || !last.allowsQuick(&c.parts) {
			last = nil
		}
		report, err = c.pass(ctx, opts, last)
		if !errors.Is(err, backend.ErrFull) && (report.Held == nil || c.parts.Stores.Full() == nil) {
			return err
		}
		if err != nil {
			report = Report{} // its figures are of heads that it may not have made
		}
		c.recall.Store(nil)
		return makeRoom(ctx, &c.parts, opts, &report)
	})
	return report, err
}

// pass is a quick one if it is given an earlier one to build on.
func (c *Collector) pass(ctx context.Context, opts Options, last *recall) (report Report, err error) {
	// Moving data while a store is away would trade whole segments for degraded ones.
	heads, err := requireNoFork(ctx, &c.parts)
	if err != nil {
		return report, err
	}
	if err := secureHead(ctx, &c.parts); err != nil {
		return report, err
	}
	next := recall{listed: time.Now(), setbacks: c.parts.Standing.Standing().Setbacks}
	retired, err := c.retire(ctx, opts, last, &next, &report)
	if err != nil {
		return report, err
	}
	var scope []segment.ID
	if last != nil {
		if scope, err = last.scope(&c.parts, heads, retired); err != nil {
			return report, err
		}
	}
	done, err := sweepAll(ctx, sweep{Parts: &c.parts, grace: opts.Grace, scope: scope}, &report)
	if err != nil {
		return report, err
	}
	if next.pages = done.objects / c.parts.Stores.Pool().Stores().Len() / pageSize; c.parts.AlwaysLarge {
		next.pages = maxScope
	}
	if c.owed.Store(last != nil); !done.whole {
		next.listed, next.pages = last.listed, last.pages
	}
	if done.excess.Objects == 0 && len(done.lacking) == 0 { // or some garbage has no mark, or may have to be held
		c.recall.Store(&next)
	}
	return report, nil
}

// retire makes and executes a plan, and further ones while those of a user's pass reach the limit.
// It returns the segments that the last has given up.
func (c *Collector) retire(ctx context.Context, opts Options, last, next *recall, report *Report) (map[segment.ID]bool, error) {
	for {
		head, state, err := flushAndFreeze(ctx, &c.parts)
		if err != nil {
			return nil, err
		}
		before := report.Dropped + report.Rewritten
		p, err := newPlan(&c.parts, opts, head, state, last)
		if err == nil {
			err = p.execute(ctx, report)
		}
		state.Close()
		if err != nil {
			return nil, err
		}
		next.surveyed, next.live = p.surveyed, report.LiveBytes
		if opts.Background || len(p.retired) < c.parts.Limit || report.Dropped+report.Rewritten == before {
			return p.unneeded(), nil
		}
	}
}
