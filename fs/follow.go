package fs

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/journal"
)

// followInterval is how often a read-only mount looks for a new head.
const followInterval = 2 * time.Second

// A follower is the keeper of a volume that only reads.
type follower struct{ v *Volume }

func (follower) CheckWritable() error              { return syscall.EROFS }
func (follower) WaitForRoom(context.Context) error { return syscall.EROFS }
func (follower) Fsync(context.Context) error       { return nil }

func (f follower) CatchUp(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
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
	if v.standing.partial = v.checkWhole(ctx); v.standing.partial != nil {
		v.opts.Log.Warn().Msg(v.standing.partial.Error())
	}
	err := v.connect(ctx)
	if err == nil && v.opts.Head != "" {
		return v.loadNamed(ctx)
	} else if err == nil {
		_, _, err = v.survey(ctx, func() (journal.Head, error) {
			_, err := v.catchUp(ctx)
			return v.current(), err
		})
		return err
	}
	if v.opts.Mode == Follow || v.head.Line == "" || errors.Is(err, anchor.ErrOtherVolume) || errors.Is(err, anchor.ErrNewerFormat) {
		return err
	}
	v.standing.fail(ctx, err)
	v.opts.Log.Warn().Err(err).Msg("going by what this machine last saw of the volume")
	return ctx.Err()
}

// Refresh catches up with the stores' newest head. A writer has that already,
// and fails if it has been replaced.
func (v *Volume) Refresh(ctx context.Context) error {
	if v.writer != nil {
		return cmp.Or(v.writer.deposed(), v.writer.noteReplaced(v.writer.lease.Check(ctx)))
	}
	if v.opts.Unsynced || v.opts.fixed() {
		return nil
	}
	if err := v.refreshTurn.take(ctx); err != nil {
		return err
	}
	defer v.refreshTurn.give()
	before := v.current().Number
	_, err := v.catchUp(ctx)
	if errors.Is(err, ErrRollback) {
		v.standing.fail(ctx, err)
	}
	if v.current().Number != before {
		v.files.Advanced()
		v.opts.OnHead()
	}
	return err
}

// follow refreshes the volume until it is closed.
func (v *Volume) follow() {
	v.every(v.ctx, anchor.LeaseTime, func() { v.CheckHistory(v.ctx) })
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
