package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

const exitCodeHelp = "The exit code is the state: 0 healthy, 3 unproven, 4 degraded, 5 lost."

func newAuditCommand(g *globals) *cobra.Command {
	return group("audit", "Prove that files can still be retrieved", "  porfs audit status\n  porfs audit run",
		newAuditStatusCommand(g), newAuditRunCommand(g), newAuditLogCommand(g), newAuditReportCommand(g), newTicketsCommand(g))
}

var statusOperation = define("audit status", func(_ context.Context, s *session, _ struct{}, _ progress) (*audit.Status, error) {
	return s.auditor.Status()
})

func newAuditStatusCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [VOLUME]",
		Short: "Show the volume's state, the evidence for it, and what to do",
		Long: `Show what audits have found so far. It tests nothing, and works while the store
is down.

` + exitCodeHelp,
		Example: "  porfs audit status\n  porfs audit status ~/photos --json",
	}
	who, out := addKeyFlag(cmd, g), addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		status, err := ask(cmd.Context(), who, args, statusOperation, reading, struct{}{})
		if err != nil {
			return err
		}
		return out.printState(status.State, status, func() { printStatus(os.Stdout, status) })
	}
	return cmd
}

type auditArgs struct {
	Path           []byte // JSON would change a string that is not UTF-8
	Full, NoRepair bool
	Confidence     float64
	Prover         proverAddress
}

var auditOperation = define("audit run", func(ctx context.Context, s *session, args auditArgs, show progress) (*audit.Status, error) {
	prover, err := args.Prover.open()
	if err != nil {
		return nil, err
	}
	return s.auditor.Audit(ctx, audit.Request{
		Path: string(args.Path), Full: args.Full, NoRepair: args.NoRepair, Confidence: args.Confidence,
		Prover: prover, Progress: segmentProgress(show),
	})
})

func newAuditRunCommand(g *globals) *cobra.Command {
	var run auditArgs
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
	who, out := addKeyFlag(cmd, g), addOutputFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("path", "key")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := audit.CheckConfidence(run.Confidence); err != nil {
			return usageError{err}
		}
		run.Prover = proverAt(proverURL)
		if _, err := run.Prover.open(); err != nil {
			return err
		}
		if point, inside, ok := pathInMount(path, optional(args, 0)); ok {
			args, path = []string{point}, inside
		}
		need := writingIfPossible
		if run.Path = []byte(path); run.NoRepair {
			need = reading
		}
		return out.printRound(ask(cmd.Context(), who, args, auditOperation, need, run))
	}
	return cmd
}

func addConfidenceFlag(f *pflag.FlagSet, confidence *float64) {
	f.Float64Var(confidence, "confidence", audit.DefaultConfidence, "confidence `level` of each segment's test")
}

func segmentProgress(show progress) audit.Progress {
	return func(stage string, done, total int) {
		show(ui.Step{Stage: stage + " segments", Done: int64(done), Total: int64(total)})
	}
}
