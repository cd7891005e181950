package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

var rebuildOperation = define("key rebuild", func(ctx context.Context, s *session, all bool, show progress) (int, error) {
	return s.auditor.RebuildKey(ctx, all, segmentProgress(show))
})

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
		rebuilt, err := rebuildOperation.call(cmd.Context(), g, optional(args, 0), reading, all)
		if err != nil {
			return err
		}
		return out.print(map[string]int{"segments_rebuilt": rebuilt}, func() {
			fmt.Printf("Rebuilt the pads of %s. The audit key is complete.\n", ui.Count(rebuilt, "segment"))
		})
	}
	return cmd
}

var exportOperation = define("key export", func(ctx context.Context, s *session, _ struct{}, _ progress) (handout, error) {
	return s.prepareHandout(ctx, s.auditor.ExportKey)
})

func newKeyExportCommand(g *globals) *cobra.Command {
	var auditOnly bool
	var to string
	cmd := &cobra.Command{
		Use:   "export --audit-only [VOLUME] --to FILE",
		Short: "Write a key that audits and cannot decrypt",
		Long: `Write what another machine needs to audit the segments that the volume has now:
their list and their tag key. It holds no file name and nothing that decrypts.
Keep it from the store, which could use it to forge responses.`,
		Example: `  porfs key export --audit-only ~/photos --to photos.audit
  porfs audit run --key photos.audit`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !auditOnly {
				return usagef("only --audit-only keys are exported; 'porfs key recovery' shows the key that opens the volume")
			}
			return deliver(to, "an audit-only key for", func() (handout, error) {
				return exportOperation.call(cmd.Context(), g, optional(args, 0), reading, struct{}{})
			})
		},
	}
	cmd.Flags().BoolVar(&auditOnly, "audit-only", false, "leave out all that decrypts; required")
	addHandoutFlag(cmd.Flags(), &to)
	return cmd
}
