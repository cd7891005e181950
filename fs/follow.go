package fs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/files"
)

// followInterval is how often a read-only mount looks for a new head.
const followInterval = 2 * time.Second

// A follower is the keeper of a volume that only reads.
type follower struct{ v *Volume }

func (follower) Writable() error            { return syscall.EROFS }
func (follower) Admit(files.Killed) error   { return syscall.EROFS }
func (follower) Persist(files.Killed) error { return nil }

func (f follower) CatchUp() {
	ctx, cancel := context.WithTimeout(f.v.ctx, time.Minute)
	defer cancel()
	if !f.v.client.Pool().At(0).Meter.Down() || f.v.client.Pool().Len() > 1 {
		_ = f.v.Refresh(ctx) // the read that asked has its own error to tell
	}
}

// becomeReader lets Inspect make do with the local state while the stores give
// no answer, so that the volume's status can be told during an outage.
func (v *Volume) becomeReader(ctx context.Context) error {
	if v.opts.Unsynced {
		return nil
	}
	err := v.connect(ctx)
	if err == nil {
		_, err = v.catchUp(ctx)
		return err
	}
	if v.opts.Mode == Follow || v.head.Line == "" || errors.Is(err, anchor.ErrOtherVolume) || errors.Is(err, anchor.ErrNewerFormat) {
		return err
	}
	v.opts.Log.Warn().Err(err).Msg("going by what this machine last saw of the volume")
	return ctx.Err()
}

// Refresh catches up with the stores' newest head. A writer has that already,
// and fails if it has been replaced.
func (v *Volume) Refresh(ctx context.Context) error {
	if v.writer != nil {
		return v.writer.noteReplaced(v.writer.lease.Check(ctx))
	}
	if v.opts.Unsynced || v.opts.Rollback != RefuseRollback {
		return nil
	}
	v.refreshMu.Lock()
	defer v.refreshMu.Unlock()
	before := v.current().Number
	_, err := v.catchUp(ctx)
	if v.current().Number != before {
		v.files.Advanced()
		v.opts.OnHead()
	}
	return err
}

// follow refreshes the volume until it is closed.
func (v *Volume) follow() {
	failing := false
	v.every(v.ctx, followInterval, func() {
		err := v.Refresh(v.ctx)
		switch {
		case err == nil && failing:
			failing = false
			v.opts.Log.Info().Msg("following the volume again")
		case err != nil && !failing && v.ctx.Err() == nil:
			failing = true
			v.opts.Log.Warn().Err(err).Msg("cannot follow the volume, and showing its last state")
		}
	})
}
