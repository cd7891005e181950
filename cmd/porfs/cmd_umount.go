package main

import (
	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/daemon"
	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
)

func newUmountCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:     "umount DIR",
		Aliases: []string{"unmount"},
		Short:   "Unmount a volume, and wait until everything is in the store",
		Long: `Unmount a volume, and wait until everything is in the store.

If the store fails for half a minute, umount says what is still pending and exits
with 1. That stays on this machine, and the next mount or sync uploads it.`,
		Example: "  porfs umount ~/photos",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, err := mounts.Abs(args[0])
			if err != nil {
				return err
			}
			home, err := g.home()
			if err != nil {
				return err
			}
			return daemon.Unmount(cmd.Context(), g.caller(), home, dir)
		},
	}
}
