package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
)

var repairOperation = define("repair", func(ctx context.Context, s *session, _ struct{}, show progress) (*audit.Status, error) {
	return s.auditor.Repair(ctx, segmentProgress(show))
})

func newRepairCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair [VOLUME]",
		Short: "Rebuild what is damaged or missing in the stores",
		Long: `List the stores, test the segments that are not healthy, and write back their
damaged pieces, the most endangered first. Copies of the configuration and of the
newest head are repaired too. To look for damage that nothing has met yet, use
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
		need := writingIfPossible
		if t.elsewhere() {
			need = writing // without the lease, it could only look there
		}
		return out.printRound(repairOperation.callOn(cmd.Context(), g, t, need, struct{}{}))
	}
	return cmd
}
