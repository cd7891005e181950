package operation

import (
	"context"
	"errors"
	"fmt"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

// RestoreArgs are the arguments of Restore.
type RestoreArgs struct {
	Path, To string
	// Options choose the state to copy from. Their mode is fs.Inspect.
	Options fs.Options
	// Prover, if set, is asked for the records that the stores do not serve.
	Prover *audit.Prover
}

// Restore copies files out of a volume. It always runs in this process, which
// is the one that can reach the destination.
func Restore(ctx context.Context, c Caller, t session.Target, args RestoreArgs) (fs.RestoreReport, error) {
	var damage DamageQueue
	opts := args.Options
	opts.OnDamage = damage.Add
	if args.Prover != nil {
		keys, err := t.State.Keystore()
		if err != nil {
			return fs.RestoreReport{}, err
		}
		opts.Fallback = args.Prover.FallbackFor(keys, t.State.Config().Slots())
	}
	v, err := openForRestore(ctx, c, t, opts)
	if err != nil {
		return fs.RestoreReport{}, err
	}
	bar := ui.NewProgress(c.Progress)
	defer bar.Close()
	report, err := v.Restore(ctx, args.Path, args.To, func(done, total int64) {
		bar.Show(ui.Step{Stage: "restoring", Done: done, Total: total, Bytes: true})
	})
	err = errors.Join(err, v.Close(ctx))
	if opts.Head == "" {
		damage.send(ctx, c, t)
	}
	return report, err
}

// openForRestore opens this machine's own state if that is free, since it may hold
// more than the stores. Otherwise it asks the owner to upload, and follows the stores.
func openForRestore(ctx context.Context, c Caller, t session.Target, opts fs.Options) (*fs.Volume, error) {
	owner, busy := t.Owner()
	switch {
	case busy && opts.Unsynced:
		return nil, fmt.Errorf("--unsynced needs the volume to itself, and process %d has it; unmount it first", owner.PID)
	case opts.Head != "" || t.Elsewhere() && !opts.Unsynced:
		// What is asked for is in the stores only.
	case busy && owner.Writer:
		if opts.Snapshot == "" {
			if _, err := Sync.Call(ctx, c, t, Write, SyncArgs{OrStandby: true}); err != nil {
				opts.Log.Warn().Err(err).Msg("the latest changes may be left out")
			}
		}
		PrepareFollower(ctx, c, t, opts.Snapshot)
	case !busy:
		if v, err := fs.Open(ctx, t.State, opts); !errors.Is(err, fs.ErrBusy) || opts.Unsynced {
			return v, err
		}
	}
	opts.Mode = fs.Follow
	return fs.Open(ctx, t.State, opts)
}
