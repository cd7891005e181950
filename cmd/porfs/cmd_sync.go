package main

import (
	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
)

func newSyncCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "sync [VOLUME]",
		Short: "Wait until every change so far is in the store",
		Long: `Wait until every change so far is in the store, and so survives the loss of this
machine. If the store fails for 90 seconds, or a cluster for 150, sync says what
is still pending and exits with 1. A mount keeps trying. If it had to skip one of
several stores, it says so and exits with 0. While history is forked it uploads,
and exits with 1.`,
		Example: "  cp -a ~/work ~/photos/ && porfs sync ~/photos",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, err := g.find(cmd.Context(), optional(args, 0))
			if err != nil {
				return err
			} else if t.Mount != nil && t.Mount.Follower {
				return operation.SyncReader(cmd.Context(), t.Mount)
			}
			_, err = operation.Sync.Call(cmd.Context(), g.caller(), t, operation.Write, operation.SyncArgs{})
			return err
		},
	}
}
