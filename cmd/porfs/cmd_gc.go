package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
	"github.com/porfs/porfs/fs"
)

type gcArgs struct {
	Grace  units.Duration
	DryRun bool
}

var gcOperation = define("gc", func(ctx context.Context, s *session, args gcArgs, show progress) (fs.GCReport, error) {
	return s.volume.GC(ctx, fs.GCOptions{
		Grace: time.Duration(args.Grace), DryRun: args.DryRun,
		Progress: func(done, total int64) {
			show(ui.Step{Stage: "moving live data", Done: done, Total: total, Bytes: true})
		},
	})
})

func newGCCommand(g *globals) *cobra.Command {
	gc := gcArgs{Grace: units.Duration(fs.DefaultGrace)}
	cmd := &cobra.Command{
		Use:   "gc [VOLUME]",
		Short: "Free the space that no file or snapshot needs",
		Long: `Drop the segments that nothing needs, rewrite those that are partly dead, and
merge small ones. An object is deleted once it has been unneeded for the grace
period, which lets read-only mounts move on. A mount does this by itself, less
thoroughly. Objects that porfs did not write are never touched.`,
		Example: `  porfs gc --dry-run --grace 0
  porfs gc ~/photos --grace 0`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().Var(&gc.Grace, "grace", "time that an object stays after it is first found unneeded")
	cmd.Flags().BoolVarP(&gc.DryRun, "dry-run", "n", false, "say what would be freed, and change nothing")
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		need := writing
		if gc.DryRun {
			need = reading
		}
		report, err := gcOperation.call(cmd.Context(), g, optional(args, 0), need, gc)
		if err != nil {
			return err
		}
		return out.print(report, func() { printGC(report, gc.Grace) })
	}
	return cmd
}

func printGC(r fs.GCReport, grace units.Duration) {
	dropped, rewrote, freed := "Dropped", "rewrote", "Freed"
	if r.DryRun {
		dropped, rewrote, freed = "Would drop", "rewrite", "Would free"
	}
	fmt.Printf("%s %s and %s %d, moving %s of %s live data.\n",
		dropped, ui.Count(r.Dropped, "segment"), rewrote, r.Rewritten, ui.Bytes(r.MovedBytes), ui.Bytes(r.LiveBytes))
	fmt.Printf("%s %s in %s.\n", freed, ui.Bytes(r.FreedBytes), ui.Count(r.DeletedObjects, "object"))
	if r.WaitingObjects > 0 {
		fmt.Printf("%s in %s will be freed by a pass after the grace period of %v.\n",
			ui.Bytes(r.WaitingBytes), ui.Count(r.WaitingObjects, "object"), &grace)
	}
	if r.Held != "" {
		fmt.Printf("Nothing is deleted for now, whatever the grace period: %s.\n", ui.Text(r.Held))
	}
	if r.Unreadable > 0 {
		fmt.Printf("Left alone, because needed data is lost: %s. See porfs audit status.\n", ui.Count(r.Unreadable, "segment"))
	}
}
