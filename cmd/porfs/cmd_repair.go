package main

import (
	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
)

func newRepairCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair [VOLUME]",
		Short: "Rebuild what is damaged or missing in the stores",
		Long: `List the stores, test the segments that are not healthy, and write back their
damaged pieces, the most endangered first. Copies of the configuration and of the
newest head are repaired too. To look for damage that nothing has found yet, use
'porfs audit run'.

` + exitCodeHelp,
		Example: "  porfs repair ~/photos",
		Args:    cobra.MaximumNArgs(1),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		t, err := g.find(cmd.Context(), optional(args, 0))
		if err != nil {
			return err
		}
		need := operation.WriteIfPossible
		if t.Elsewhere() {
			need = operation.Write // without the lease, it could not repair there
		}
		return out.printRound(operation.Repair.Call(cmd.Context(), g.caller(), t, need, operation.None{}))
	}
	return cmd
}
