package main

import (
	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
)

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
			return saveExport(to, "an audit-only key for", func() (operation.Export, error) {
				return call(cmd.Context(), g, optional(args, 0), operation.ExportKey, operation.Read, operation.None{})
			})
		},
	}
	cmd.Flags().BoolVar(&auditOnly, "audit-only", false, "leave out all that decrypts; required")
	addExportFlag(cmd.Flags(), &to)
	return cmd
}
