package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

var logOperation = define("audit log", func(_ context.Context, s *session, _ struct{}, _ progress) ([]audit.Event, error) {
	return s.auditor.Log(), nil
})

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
	who, out := addKeyFlag(cmd, g), addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		events, err := ask(cmd.Context(), who, args, logOperation, reading, struct{}{})
		if err != nil {
			return err
		}
		if last > 0 && last < uint(len(events)) {
			events = events[uint(len(events))-last:]
		}
		return out.print(append([]audit.Event{}, events...), func() {
			if len(events) == 0 {
				fmt.Println("Nothing has been audited yet.")
			}
			for _, e := range events {
				fmt.Fprintf(os.Stdout, "%s  %-8s  %s: %s\n", when(e.Until), e.State, e.Kind, describeRound(&e))
				for _, note := range e.Notes {
					fmt.Println("    " + ui.Text(note))
				}
			}
		})
	}
	return cmd
}
