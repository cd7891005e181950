package replica

import (
	"context"
	"syscall"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/failstop"
)

// followInterval is how often a read-only mount looks for a new head.
const followInterval = 2 * time.Second

// Follow keeps the copy up to date until ctx ends. The caller waits for the group.
func (r *Replica) Follow(ctx context.Context, background *failstop.Group) {
	background.Every(ctx, anchor.LeaseTime, func() { r.CheckHistory(ctx) })
	failing := false
	background.Every(ctx, followInterval, func() {
		err := r.Refresh(ctx)
		switch {
		case err == nil && failing:
			failing = false
			r.opts.Log.Info().Msg("following the volume again")
		case err != nil && !failing && ctx.Err() == nil:
			failing = true
			r.opts.Log.Warn().Err(err).Msg("cannot follow the volume, and showing its last state")
		}
	})
}

// ReadOnly is the vfs.CommitPolicy of a volume that only reads.
type ReadOnly struct{ Replica *Replica }

// CheckWritable always fails.
func (ReadOnly) CheckWritable() error { return syscall.EROFS }

// WaitForRoom always fails.
func (ReadOnly) WaitForRoom(context.Context) error { return syscall.EROFS }

// Fsync has nothing to do.
func (ReadOnly) Fsync(context.Context) error { return nil }

// CatchUp does not wait for a lone store that is known to be down.
func (p ReadOnly) CatchUp(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if pool := p.Replica.opts.Stores.Pool(); pool.Len() > 1 || !pool.At(0).Meter.Down() {
		_ = p.Replica.Refresh(ctx) // the read that asked has its own error to tell
	}
}
