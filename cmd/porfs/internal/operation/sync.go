package operation

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/internal/ctxsync"
)

const (
	// watchInterval is the time between two reports on the uploads.
	watchInterval = 200 * time.Millisecond
	// mappedPatience is how long mapped pages can take to reach a mount before the store is suspected.
	mappedPatience = 2 * time.Second
)

// SyncArgs are the arguments of Sync.
type SyncArgs struct {
	// OrStandby has it succeed on a standby, for a caller that only wants to read the latest state.
	OrStandby bool `json:",omitempty"`
}

// Sync waits until every change so far is in the stores.
var Sync = define("sync", func(ctx context.Context, s *session.Session, args SyncArgs, show Progress) (None, error) {
	if args.OrStandby && !ctxsync.Closed(s.Volume.Writing()) {
		return None{}, nil
	}
	defer WatchUploads(s.Volume, show)()
	return None{}, s.Volume.Sync(ctx)
}).acknowledging()

// awaitMappedPages returns once a mount has what programs have changed through mappings.
func awaitMappedPages(ctx context.Context, mount control.Record, show Progress) error {
	written := make(chan error, 1)
	go func() { written <- mounts.WriteBack(mount.Dir) }() // it cannot be cancelled, and ends with the command
	for {
		select {
		case err := <-written:
			if err != nil {
				show(ui.Step{Note: "warning: this may lack changes that were made through a mapping: " + err.Error()})
			}
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(mappedPatience):
		}
		// The pages may be waiting for room in the spool. A sync makes that, or tells why it cannot.
		if err := mount.Call(ctx, Sync.name, None{}, &None{}, show); err != nil {
			return err
		}
	}
}

// SyncReader is Sync for a read-only mount, which uploads nothing. It fails if the
// mount shows changes that are only on this machine.
func SyncReader(ctx context.Context, mount *control.Record) error {
	if err := mount.Call(ctx, Sync.name, None{}, &None{}, func(ui.Step) {}); !errors.Is(err, control.ErrGone) {
		return err
	}
	return nil
}

// WatchUploads shows what is pending, and why, until stop is called. stop then
// warns of the stores that the latest sync could not write to.
func WatchUploads(v *fs.Volume, show Progress) (stop func()) {
	var total int64
	var wasFailing bool
	report := func() {
		pending, _, cause := v.Pending()
		total = max(total, pending)
		step := ui.Step{Stage: "uploading", Done: max(0, total-v.Unpacked()), Total: total, Bytes: true}
		if cause != nil {
			step.Done = total - pending // data that is packed but fails to upload is no progress
			if !wasFailing {
				step.Note = pendingSubject(pending) + " pending, and will be retried: " + cause.Error()
			}
		}
		wasFailing = cause != nil
		show(step)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		report()
		ctxsync.Every(ctx, watchInterval, report)
	})
	return func() {
		cancel()
		wg.Wait()
		if missing := v.Missing(); len(missing) > 0 {
			show(ui.Step{Note: "warning: this did without " + strings.Join(missing, " and ") +
				"; the latest changes survive fewer failures until that store is back and repaired"})
			if full := v.Standing().Full; full != nil {
				show(ui.Step{Note: "warning: " + full.Error()})
			}
		}
	}
}

func pendingSubject(bytes int64) string {
	if bytes == 0 {
		return "changes to names or attributes are"
	}
	return ui.Bytes(bytes) + " of data is"
}
