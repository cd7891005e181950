package fs

import (
	"context"
	"fmt"
	"time"

	"github.com/porfs/porfs/fs/internal/snapshot/kept"
)

// A follower waits for a flush that it could do without only if that is about as quick as a request.
const (
	quickFlushSize = 1 << 20
	quickFlushTime = 5 * time.Second
)

// PrepareFollower is for a writer beside which a follower is about to open, in any process
// on this machine. If no change is pending, the follower then starts from the writer's
// metadata, and does not load all of it from the stores. If the follower is to show a
// snapshot, name that: one that the schedule has just taken must first reach the stores.
// A volume that is no writer does nothing.
func (v *Volume) PrepareFollower(ctx context.Context, snapshot string) error {
	if !v.writes() || v.writer.Lease.Err() != nil {
		return nil
	}
	return v.calls.Do(ctx, func(ctx context.Context) error {
		if err := v.flushFor(ctx, snapshot); err != nil {
			return err
		}
		if err := v.local.CloneForFollower(); err != nil {
			v.opts.Log.Warn().Err(err).Msg("a reader on this machine has to load the metadata from the store")
		}
		return nil
	})
}

// flushFor uploads the pending changes if a snapshot is among them, or if they are few.
func (v *Volume) flushFor(ctx context.Context, snapshot string) error {
	cut := v.local.DB.Cut()
	s, found, err := kept.Find(cut, snapshot)
	pending := false
	if found {
		pending, err = s.Among(cut.Changes)
	}
	if cut.Close(); err != nil || !found {
		return err
	}
	if pending {
		if err := v.writer.Sync(ctx); err != nil {
			return fmt.Errorf("snapshot %q is only on this machine so far, where the mount shows it in .snapshots: %w", snapshot, err)
		}
	} else if bytes, changes, failure := v.Pending(); changes && failure == nil && bytes <= quickFlushSize {
		ctx, cancel := context.WithTimeout(ctx, quickFlushTime)
		defer cancel()
		_ = v.writer.Sync(ctx) // the stores have the snapshot in any case
	}
	return nil
}
