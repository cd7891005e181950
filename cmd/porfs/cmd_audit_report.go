package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

func newAuditReportCommand(g *globals) *cobra.Command {
	var to string
	cmd := &cobra.Command{
		Use:     "report [VOLUME]",
		Short:   "Write the status page as one HTML file",
		Long:    "Write the status page as one HTML file, which needs no other. It names damaged files.",
		Example: "  porfs audit report ~/photos --to photos.html",
	}
	cmd.Flags().StringVar(&to, "to", "porfs-report.html", "`file` to write, or - for standard output")
	keyFile := addKeyFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		page, err := callAuditor(cmd.Context(), g, *keyFile, args, operation.StatusPage, operation.Read, operation.None{})
		if err != nil {
			return err
		}
		if to == "-" {
			_, err = os.Stdout.WriteString(page)
		} else if err = os.WriteFile(to, []byte(page), 0o600); err == nil {
			fmt.Printf("Wrote %s.\n", ui.Text(to))
		}
		return err
	}
	return cmd
}
