package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

func newKeyRebuildCommand(g *globals) *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "rebuild [VOLUME]",
		Short: "Restore the audit key on a machine that lacks it",
		Long: `Read each segment whose pads this machine lacks, and work out new ones that fit
the tags in the store. Audits then have the unconditional guarantee again.
Nothing is uploaded, and an interrupted rebuild goes on where it stopped.`,
		Example: "  porfs key rebuild ~/photos",
		Args:    cobra.MaximumNArgs(1),
	}
	cmd.Flags().BoolVar(&all, "all", false, "draw a new key and read every segment, as after an audit-only key has leaked")
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		rebuilt, err := call(cmd.Context(), g, optional(args, 0), operation.RebuildKey, operation.Read, all)
		if err != nil {
			return err
		}
		return out.print(map[string]int{"segments_rebuilt": rebuilt}, func() {
			fmt.Printf("Rebuilt the pads of %s. The audit key is complete.\n", ui.Count(rebuilt, "segment"))
		})
	}
	return cmd
}
