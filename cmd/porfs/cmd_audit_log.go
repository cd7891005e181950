package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
)

func newAuditLogCommand(g *globals) *cobra.Command {
	var last uint
	cmd := &cobra.Command{
		Use:   "log [VOLUME]",
		Short: "Show the history of audits and repairs",
		Long: `Show the history of audits and repairs, oldest first. It keeps 1,000 entries.
Scheduled rounds that found nothing new share one.`,
		Example: "  porfs audit log --last 10",
	}
	cmd.Flags().UintVarP(&last, "last", "n", 0, "show only this `number` of entries")
	keyFile, out := addKeyFlag(cmd), addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		events, err := callAuditor(cmd.Context(), g, *keyFile, args, operation.AuditLog, operation.Read, operation.None{})
		if err != nil {
			return err
		}
		if last > 0 && last < uint(len(events)) {
			events = events[uint(len(events))-last:]
		}
		return out.print(append([]audit.Event{}, events...), func() { report.AuditLog(os.Stdout, events) })
	}
	return cmd
}
