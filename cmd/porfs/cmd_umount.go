package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/control"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

// unmountOperation is served by a mount's daemon itself, since it outlasts the session.
const unmountOperation = "unmount"

func newUmountCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:     "umount DIR",
		Aliases: []string{"unmount"},
		Short:   "Unmount a volume, and wait until everything is in the store",
		Long: `Unmount a volume, and wait until everything is in the store.

If the store fails for half a minute, umount says what is still pending and exits
with 1. That stays on this machine, and the next mount or sync uploads it.`,
		Example: "  porfs umount ~/photos",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return runUmount(cmd.Context(), g, args[0]) },
	}
}

func runUmount(ctx context.Context, g *globals, dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	dir = canonical(dir)
	var t target
	if t.home, err = g.home(); err != nil {
		return err
	}
	record, known := registry(t.home).At(dir)
	if known {
		bar := ui.NewProgress(os.Stderr)
		err := record.Call(ctx, unmountOperation, nil, new(any), bar.Show)
		if bar.Close(); !errors.Is(err, control.ErrGone) {
			return err
		}
	}

	cleared, err := fs.ClearMount(dir)
	if point, ok := enclosingMount(dir); err == nil && ok && point == dir {
		return t.foreignMount(dir)
	} else if err == nil && !cleared {
		return fmt.Errorf("no volume is mounted on %s", dir)
	}
	if err != nil || !known || !record.Writer {
		return err
	}
	// The daemon has died, and may have left data in the spool.
	if t, err = t.at(ctx, dir); err == nil {
		_, err = syncOperation.callOn(ctx, g, t, writing, struct{}{})
	}
	if err != nil {
		return fmt.Errorf("the dead mount is cleared, but its last changes may not be uploaded: %w", err)
	}
	return nil
}
