package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/keystore"
)

type initFlags struct {
	also           []string
	shape          shapeFlags
	tags, compress string
	dedup          bool
}

func (f *initFlags) add(flags *pflag.FlagSet) {
	flags.StringArrayVar(&f.also, "also", nil, "an additional `store` for the volume; may be repeated")
	f.shape.add(flags)
	flags.StringVar(&f.tags, "tags", "random", "`source` of the tag keys: random, or derived from the master key")
	flags.StringVar(&f.compress, "compress", "zstd", "`codec` for file data: zstd or none")
	flags.BoolVar(&f.dedup, "dedup", false, "store data that the volume already has only once")
}

func newInitCommand(g *globals) *cobra.Command {
	var flags initFlags
	cmd := &cobra.Command{
		Use:   "init STORE",
		Short: "Make a new volume in an empty store",
		Long: `Make a new volume in an empty store. A bucket must exist; a directory is made.

The passphrase comes from PORFS_PASSPHRASE, --passphrase-file or a prompt. Given
none, init shows a recovery key instead. One of the two is needed to open the
volume on any other machine.`,
		Example: `  porfs init s3://photos/2026 --endpoint minio.example.com:9000
  porfs init s3://photos/2026 --endpoint node1:9000,node2:9000,node3:9000
  porfs init s3://a/vol --also 's3://b/vol?endpoint=s3.example.net&profile=b' --also /mnt/usb/vol`,
		Args: cobra.ExactArgs(1),
	}
	flags.add(cmd.Flags())
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		_, made, err := g.initVolume(cmd.Context(), args[0], flags)
		if err != nil {
			return err
		}
		return out.print(made, func() { report.Init(os.Stdout, made) })
	}
	return cmd
}

func (f initFlags) options(stores int) (opts fs.InitOptions, err error) {
	opts.Tags, opts.NoCompress, opts.Dedup = keystore.TagMode(f.tags), f.compress == "none", f.dedup
	switch {
	case opts.Tags != keystore.TagsRandom && opts.Tags != keystore.TagsDerived:
		return opts, usagef("--tags is random or derived, not %q", f.tags)
	case f.compress != "zstd" && f.compress != "none":
		return opts, usagef("--compress is zstd or none, not %q", f.compress)
	}
	if opts.Layout, opts.Placement, err = f.shape.parse(); err != nil {
		return opts, err
	}
	_, err = opts.Shape(stores)
	if err != nil {
		return opts, usageError{err}
	}
	return opts, nil
}

func (g *globals) initVolume(ctx context.Context, store string, flags initFlags) (t session.Target, made report.NewVolume, err error) {
	var stores []location.Location
	for _, arg := range append([]string{store}, flags.also...) {
		loc, err := g.parseStore(arg)
		if err != nil {
			return t, made, err
		}
		stores, made.Stores = append(stores, loc), append(made.Stores, loc.String())
	}
	opts, err := flags.options(len(stores))
	if err != nil {
		return t, made, err
	}
	opts.Passphrase = func() (string, error) { return g.secret.askNew(ctx) }
	if t.Home, err = g.home(); err != nil {
		return t, made, err
	}
	hint := t.Home.RewindHint(ctx, stores[0])
	if t.State, err = t.Home.Init(ctx, stores, opts); err != nil {
		return t, made, err
	} else if hint != "" {
		fmt.Fprintf(os.Stderr, "%s has held another volume%s.\n", ui.Text(stores[0].Name()), hint)
	}
	config := t.State.Config()
	made.Volume, made.Parity, made.Tags, made.State = config.Volume, config.Layout.String(), string(config.Tags), t.State.Dir()
	storage := t.State.Storage()
	made.Format, made.Placement, made.Dedup, made.Storage = storage.Format, string(storage.Placement), storage.Dedup, storage.Description
	if config.WrappedKey == nil {
		made.RecoveryKey, err = t.RecoveryKey()
	}
	return t, made, err
}
