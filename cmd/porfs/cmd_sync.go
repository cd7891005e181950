package main

import (
	"context"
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
exits with 1. A mount keeps trying.`,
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

// watchUploads shows what is pending, and why, until the function it returns is called.
func watchUploads(v *fs.Volume, show progress) (stop func()) {
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		var total int64
		for told := false; ; {
			pending, _, cause := v.Pending()
			total = max(total, pending)
			step := ui.Step{Stage: "uploading", Done: max(0, total-v.Unpacked()), Total: total, Bytes: true}
			if cause != nil && !told {
				step.Note = ui.Bytes(pending) + " of data, and the latest changes, are pending; retrying after: " + cause.Error()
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
	}
}
