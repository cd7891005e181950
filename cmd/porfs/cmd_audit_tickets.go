package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

func newTicketsCommand(g *globals) *cobra.Command {
	return group("tickets", "Let someone audit who holds no key",
		"  porfs audit tickets create ~/photos --to photos.tickets\n  porfs audit tickets use photos.tickets",
		newTicketsCreateCommand(g), newTicketsUseCommand(g))
}

func newTicketsCreateCommand(g *globals) *cobra.Command {
	var terms audit.TicketTerms
	var to string
	cmd := &cobra.Command{
		Use:   "create [VOLUME] --to FILE",
		Short: "Work out challenges and their responses in advance",
		Long: `Read the whole volume once, and write challenges with their responses, for a
fixed number of audits of what it holds now. Keep the file from the store.

basic and multiblock suit an auditor who reads from the store. linear-v2 and
linear-v1, which covers every record, make smaller files and suit a prover.`,
		Example: "  porfs audit tickets create ~/photos --scheme linear-v2 --count 52 --to photos.tickets",
		Args:    cobra.MaximumNArgs(1),
	}
	f := cmd.Flags()
	f.StringVar(&terms.Scheme, "scheme", "basic", "`name` of a keyless scheme: basic, multiblock, linear-v1 or linear-v2")
	f.IntVar(&terms.Audits, "count", 12, "`number` of audits")
	addConfidenceFlag(f, &terms.Confidence)
	addExportFlag(f, &to)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := terms.Validate(); err != nil {
			return usageError{err}
		}
		return saveExport(to, "tickets for "+ui.Count(terms.Audits, "audit")+" of", func() (operation.Export, error) {
			return call(cmd.Context(), g, optional(args, 0), operation.ExportTickets, operation.Read, terms)
		})
	}
	return cmd
}

func newTicketsUseCommand(g *globals) *cobra.Command {
	var proverURL string
	cmd := &cobra.Command{
		Use:   "use FILE [STORE]...",
		Short: "Audit with the next unused tickets",
		Long: `Audit with the next unused tickets in FILE, and mark them there as used. Name
the stores, in order, only if this machine reaches them at other addresses.

The exit code is 0 if all responses were right, 3 if some did not come, 4 if
some were wrong, and 1 once the tickets have run out.`,
		Example: "  porfs audit tickets use photos.tickets --prover https://prover.example.com:9441",
		Args:    cobra.MinimumNArgs(1),
	}
	addProverFlag(cmd.Flags(), &proverURL)
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		prover, err := openProver(proverURL)
		if err != nil {
			return err
		}
		tickets, err := audit.OpenTickets(args[0])
		if err != nil {
			return err
		}
		defer tickets.Close()
		stores, err := g.manifestStores(cmd.Context(), tickets.Manifest, args[1:])
		if err != nil {
			return err
		}
		bar := ui.NewProgress(os.Stderr)
		result, err := tickets.Audit(cmd.Context(), stores, prover, operation.SegmentProgress(bar.Show))
		bar.Close()
		if err != nil {
			return err
		}
		return out.printState(result.State, result, func() { report.Tickets(os.Stdout, result) })
	}
	return cmd
}
