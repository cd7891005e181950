package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
)

const exitCodeHelp = "The exit code is the state: 0 healthy, 3 unproven, 4 degraded, 5 lost."

func newAuditCommand(g *globals) *cobra.Command {
	return group("audit", "Prove that files can still be retrieved", "  porfs audit status\n  porfs audit run",
		newAuditStatusCommand(g), newAuditRunCommand(g), newAuditLogCommand(g), newAuditReportCommand(g), newTicketsCommand(g))
}

func newAuditStatusCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [VOLUME]",
		Short: "Show the volume's state, the evidence for it, and what to do",
		Long: `Show what audits have found so far. It tests nothing, and works while the store
is down.

` + exitCodeHelp,
		Example: "  porfs audit status\n  porfs audit status ~/photos --json",
	}
	keyFile, out := addKeyFlag(cmd), addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		status, err := callAuditor(cmd.Context(), g, *keyFile, args, operation.Status, operation.Read, operation.None{})
		if err != nil {
			return err
		}
		return out.printState(status.State, status, func() { report.Status(os.Stdout, status) })
	}
	return cmd
}

func newAuditRunCommand(g *globals) *cobra.Command {
	var run operation.AuditArgs
	var path, proverURL string
	cmd := &cobra.Command{
		Use:   "run [VOLUME]",
		Short: "Test every segment now, and repair what is damaged",
		Long: `List the stores, challenge every segment with a random sample of its records,
and repair what is damaged. A sample proves that a segment can be retrieved, and
may miss slight damage; --full checks every record.

` + exitCodeHelp,
		Example: `  porfs audit run
  porfs audit run ~/photos --path /trips/rome --confidence 0.999999
  porfs audit run --full --prover https://prover.example.com:9441`,
	}
	f := cmd.Flags()
	f.StringVar(&path, "path", "", "audit only what this `file` or folder needs: a path in the mount, or from the volume's root")
	f.BoolVar(&run.Full, "full", false, "check every record; without a prover, this downloads everything")
	f.BoolVar(&run.NoRepair, "no-repair", false, "write nothing")
	addConfidenceFlag(f, &run.Confidence)
	addProverFlag(f, &proverURL)
	keyFile, out := addKeyFlag(cmd), addOutputFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("path", "key")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := audit.CheckConfidence(run.Confidence); err != nil {
			return usageError{err}
		}
		if prover, err := openProver(proverURL); err != nil {
			return err
		} else if prover != nil {
			run.Prover.URL, run.Prover.Token = proverURL, os.Getenv(tokenVariable)
		}
		if point, inside, ok := mounts.Split(path, optional(args, 0)); ok {
			args, path = []string{point}, inside
		}
		run.Path = []byte(path)
		need := operation.WriteIfPossible
		if run.NoRepair {
			need = operation.Read
		}
		return out.printRound(callAuditor(cmd.Context(), g, *keyFile, args, operation.Audit, need, run))
	}
	return cmd
}
