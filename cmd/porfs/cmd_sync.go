package main

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

var syncOperation = define("sync", func(ctx context.Context, s *session, _ struct{}, show progress) (struct{}, error) {
	defer watchUploads(s.volume, show)()
	return struct{}{}, s.volume.Sync(ctx)
})

func newSyncCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "sync [VOLUME]",
		Short: "Wait until every change so far is in the store",
		Long: `Wait until every change so far is in the store, and so survives the loss of this
machine. If the store fails for 90 seconds, sync says what is still pending and
exits with 1. A mount keeps trying. If it did without one of several stores, it
says so and exits with 0. While history is forked it uploads, and exits with 1.`,
		Example: "  cp -a ~/work ~/photos/ && porfs sync ~/photos",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, err := g.find(cmd.Context(), optional(args, 0))
			if err != nil || t.mount != nil && t.mount.Follower {
				return err
			}
			_, err = syncOperation.callOn(cmd.Context(), g, t, writing, struct{}{})
			return err
		},
	}
}

func pendingSubject(bytes int64) string {
	if bytes == 0 {
		return "changes to names or attributes are"
	}
	return ui.Bytes(bytes) + " of data is"
}

// watchUploads shows what is pending, and why, until the function it returns is
// called. That names the stores which the sync did without.
func watchUploads(v *fs.Volume, show progress) (stop func()) {
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		var total int64
		for told := false; ; {
			pending, _, cause := v.Pending()
			total = max(total, pending)
			step := ui.Step{Stage: "uploading", Done: max(0, total-v.Unpacked()), Total: total, Bytes: true}
			if cause != nil {
				step.Done = total - pending // what is on its way is not getting there
			}
			if cause != nil && !told {
				step.Note = pendingSubject(pending) + " pending, and will be retried: " + cause.Error()
			}
			told = cause != nil
			show(step)
			select {
			case <-time.After(200 * time.Millisecond):
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		wg.Wait()
		if missing := v.Missing(); len(missing) > 0 {
			show(ui.Step{Note: "warning: this did without " + strings.Join(missing, " and ") +
				"; the latest changes survive fewer failures until that store is back and repaired"})
		}
	}
}
