package operation

import (
	"context"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
	"github.com/porfs/porfs/fs"
)

// LockArgs are the arguments of Lock. fs.LockOptions explains them.
type LockArgs struct {
	For    units.Duration
	Mode   backend.LockMode
	DryRun bool
}

// A LockResult is a lock with its price.
type LockResult struct {
	fs.LockReport
	// Dollars is the price of one extension, and Monthly that of all in a month.
	Dollars float64 `json:"dollars"`
	Monthly float64 `json:"dollars_per_month"`
	// PerDeletedGiB is the most that it costs to keep a deleted GiB of objects until its lock runs out.
	PerDeletedGiB float64 `json:"dollars_per_deleted_gib"`
}

func lockProgress(show Progress) func(done, total int64) {
	return func(done, total int64) { show(ui.Step{Stage: "locking objects", Done: done, Total: total}) }
}

// Lock sets or extends the locks on the volume's objects.
var Lock = define("lock", func(ctx context.Context, s *session.Session, args LockArgs, show Progress) (r LockResult, err error) {
	opts := fs.LockOptions{For: time.Duration(args.For), Mode: args.Mode, DryRun: args.DryRun, Progress: lockProgress(show)}
	if r.LockReport, err = s.Volume.Lock(ctx, opts); err != nil {
		return r, err
	}
	const month = 30 * 24 * 60 * 60
	prices := audit.StandardPrices()
	r.Dollars = audit.Cost{Writes: r.Objects}.Dollars(prices)
	r.Monthly, r.PerDeletedGiB = r.Dollars*month/r.ExtendSeconds, prices.Monthly(1<<30)*1.25*float64(r.Seconds)/month
	return r, nil
})

// EndLock stops locking the volume's objects.
var EndLock = define("lock off", func(ctx context.Context, s *session.Session, _ None, _ Progress) (None, error) {
	return None{}, s.Volume.EndLock(ctx)
})

// extendLocks is for the commands that look after a volume which may never be mounted. It
// reports whether the locks were due. A failure shows in the status, in time.
func extendLocks(ctx context.Context, s *session.Session, show Progress) bool {
	due, err := s.Volume.ExtendLocks(ctx, lockProgress(show))
	if err != nil {
		s.Log.Warn().Err(err).Msg("the locks on objects are left as they were")
	}
	return due
}

// withLocksExtended is extendLocks after an audit or a repair, whose status it brings up to date.
func withLocksExtended(ctx context.Context, s *session.Session, status *audit.Status, show Progress) (*audit.Status, error) {
	if status.Lock == nil || !extendLocks(ctx, s, show) {
		return status, nil
	}
	after, err := s.Auditor.Summary()
	if err == nil {
		if status.Lock = after.Lock; status.State == audit.Healthy {
			status.Action = after.Action
		}
	}
	return status, err
}
