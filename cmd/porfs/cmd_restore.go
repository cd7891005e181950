package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

type restoreCommand struct {
	*globals
	to, snapshot, head, proverURL string
	unsynced                      bool

	damage suspects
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
		report, err := r.run(cmd.Context(), optional(args, 0), optional(args, 1))
		if err != nil && len(report.Problems) == 0 {
			return err
		}
		switch err := errors.Join(err, out.print(report, func() { printRestored(report, r.to) })); {
		case err != nil:
			return err
		case slices.ContainsFunc(report.Problems, func(p fs.RestoreProblem) bool { return p.Lost }):
			return exitLost
		case len(report.Problems) > 0:
			return exitFailure
		}
		return nil
	}
	return cmd
}

func (r *restoreCommand) run(ctx context.Context, volume, path string) (report fs.RestoreReport, err error) {
	t, err := r.find(ctx, volume)
	if err == nil {
		err = r.checkSecret(ctx, t.state)
	}
	if err != nil {
		return report, err
	}
	if _, inside, ok := pathInMount(cmp.Or(path, volume), volume); ok && t.mount != nil {
		path = inside
	}
	v, err := r.open(ctx, t)
	if err != nil {
		return report, err
	}
	bar := ui.NewProgress(os.Stderr)
	defer bar.Close()
	report, err = v.Restore(ctx, path, r.to, func(done, total int64) {
		bar.Show(ui.Step{Stage: "restoring", Done: done, Total: total, Bytes: true})
	})
	err = errors.Join(err, v.Close(ctx))
	if r.head == "" {
		r.damage.deliver(ctx, r.globals, t)
	}
	return report, err
}

// open takes this machine's own state if that is free, since it may hold more
// than the store. Otherwise it has the owner upload, and follows the store.
func (r *restoreCommand) open(ctx context.Context, t target) (*fs.Volume, error) {
	opts, err := r.volumeOptions(fs.Inspect)
	if err != nil {
		return nil, err
	}
	opts.Snapshot, opts.Head, opts.Unsynced, opts.OnDamage = r.snapshot, r.head, r.unsynced, r.damage.add
	if prover, err := proverAt(r.proverURL).open(); err != nil {
		return nil, err
	} else if prover != nil {
		keys, err := t.state.Keystore()
		if err != nil {
			return nil, err
		}
		opts.Fallback = prover.Fallback(keys, len(t.state.Stores()))
	}
	owner, busy := t.owner()
	switch {
	case busy && r.unsynced:
		return nil, fmt.Errorf("--unsynced needs the volume to itself, and process %d has it; unmount it first", owner.PID)
	case r.snapshot+r.head != "" || t.elsewhere() && !r.unsynced:
	case busy && owner.Writer:
		if _, err := syncOperation.callOn(ctx, r.globals, t, writing, struct{}{}); err != nil {
			opts.Log.Warn().Err(err).Msg("the latest changes may be left out")
		}
	case !busy:
		if v, err := fs.Open(ctx, t.state, opts); !errors.Is(err, fs.ErrBusy) || r.unsynced {
			return v, err
		}
	}
	opts.Mode = fs.Follow
	return fs.Open(ctx, t.state, opts)
}

func printRestored(r fs.RestoreReport, to string) {
	fmt.Printf("Restored %s with %s to %s.\n", ui.Count(r.Files, "file"), ui.Bytes(r.Bytes), ui.Text(to))
	if len(r.Problems) > 0 {
		fmt.Printf("\nNot restored whole, %s:\n", ui.Count(len(r.Problems), "file"))
	}
	for _, p := range r.Problems {
		fmt.Printf("  %s: ", ui.Text(p.Path))
		switch {
		case p.Saved != "":
			fmt.Printf("%s lost; the rest is in %s, with zeros in the gaps\n", ui.Bytes(p.MissingBytes), ui.Text(p.Saved))
		case p.Lost:
			fmt.Println("lost")
		default:
			fmt.Println(ui.Text(p.Cause))
		}
	}
}
