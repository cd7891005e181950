package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/mounts"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
	"github.com/porfs/porfs/fs"
)

type restoreCommand struct {
	*globals
	to, snapshot, head, proverURL string
	unsynced                      bool
}

func newRestoreCommand(g *globals) *cobra.Command {
	r := &restoreCommand{globals: g}
	cmd := &cobra.Command{
		Use:   "restore VOLUME [PATH] --to DIR",
		Short: "Copy files out of a volume, without FUSE",
		Long: `Copy a file or folder into DIR, or without PATH the whole volume's content. PATH
counts from the volume's root, or is a path in its mount. Modes, owners, times,
links, holes and extended attributes come along, and files of the same name are
replaced.

Damage is decoded on the way. What is left of a file with lost data is saved as
NAME.partial, the file is listed, and the exit code is 5. With --prover, records
that the store will not serve are worked out from the prover's responses.`,
		Example: `  porfs restore s3://photos/2026 --to ./all
  porfs restore s3://photos/2026 /trips/rome --snapshot monday --to .
  porfs restore s3://photos/2026 --head 3-17 --to ./branch`,
		Args: cobra.MaximumNArgs(2),
	}
	f := cmd.Flags()
	f.StringVar(&r.to, "to", "", "`folder` to copy into; it is made if need be")
	f.StringVar(&r.snapshot, "snapshot", "", "copy from the snapshot of this `name`")
	f.StringVar(&r.head, "head", "", "copy from the head of this `name` in 'porfs history'")
	f.BoolVar(&r.unsynced, "unsynced", false, "copy from this machine's state as it was when another writer overtook it")
	addProverFlag(f, &r.proverURL)
	cmd.MarkFlagsMutuallyExclusive("snapshot", "unsynced")
	cmd.MarkFlagsMutuallyExclusive("head", "unsynced")
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("head") && r.head == "" {
			return usagef("--head must name a head; 'porfs history' lists them")
		} else if r.to == "" {
			return usagef("--to must name the folder to copy into")
		}
		result, err := r.run(cmd.Context(), optional(args, 0), optional(args, 1))
		if err != nil && len(result.Problems) == 0 {
			return err
		}
		err = errors.Join(err, out.print(result, func() { report.Restore(os.Stdout, result, r.to) }))
		switch {
		case err != nil:
			return err
		case slices.ContainsFunc(result.Problems, func(p fs.RestoreProblem) bool { return p.Lost }):
			return exitLost
		case len(result.Problems) > 0:
			return exitFailure
		}
		return nil
	}
	return cmd
}

func (r *restoreCommand) run(ctx context.Context, volume, path string) (result fs.RestoreReport, err error) {
	t, err := r.find(ctx, volume)
	if err == nil {
		err = r.secret.check(ctx, t.State)
	}
	if err != nil {
		return result, err
	}
	if _, inside, ok := mounts.Split(cmp.Or(path, volume), volume); ok && t.Mount != nil {
		path = inside
	}
	opts, err := r.volumeOptions(fs.Inspect)
	if err != nil {
		return result, err
	}
	opts.Snapshot, opts.Head, opts.Unsynced = r.snapshot, r.head, r.unsynced
	prover, err := openProver(r.proverURL)
	if err != nil {
		return result, err
	}
	return operation.Restore(ctx, r.caller(), t, operation.RestoreArgs{Path: path, To: r.to, Options: opts, Prover: prover})
}
