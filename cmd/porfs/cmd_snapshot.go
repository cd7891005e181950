package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

var (
	createSnapshotOperation = define("snapshot create", func(ctx context.Context, s *session, name string, show progress) (fs.Snapshot, error) {
		defer watchUploads(s.volume, show)()
		return s.volume.CreateSnapshot(ctx, name)
	})
	deleteSnapshotOperation = define("snapshot delete", func(ctx context.Context, s *session, name string, _ progress) (struct{}, error) {
		return struct{}{}, s.volume.DeleteSnapshot(ctx, name)
	})
	listSnapshotsOperation = define("snapshot list", func(_ context.Context, s *session, _ struct{}, _ progress) ([]fs.Snapshot, error) {
		return s.volume.Snapshots()
	})
)

func newSnapshotCommand(g *globals) *cobra.Command {
	return group("snapshot", "Keep, list and delete states of all files", `  porfs snapshot create ~/photos monday
  porfs mount s3://photos/2026 /mnt/old --snapshot monday`,
		newSnapshotCreateCommand(g), newSnapshotListCommand(g), newSnapshotDeleteCommand(g))
}

// volumeAndName takes apart the arguments [VOLUME] NAME.
func volumeAndName(args []string) (volume, name string) {
	return optional(args[:len(args)-1], 0), args[len(args)-1]
}

// namesVolume reports whether a lone argument was more likely meant as VOLUME than as NAME.
func namesVolume(arg string) bool {
	dir, _ := filepath.Abs(arg) // without a working folder, it is no mount point
	dir = canonical(dir)
	point, ok := enclosingMount(dir)
	return strings.Contains(arg, "/") || arg == "." || ok && point == dir
}

func newSnapshotCreateCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "create [VOLUME] NAME",
		Short:   "Keep the current state under a name, copying no file data",
		Example: "  porfs snapshot create ~/photos monday",
		Args:    cobra.RangeArgs(1, 2),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		volume, name := volumeAndName(args)
		if err := fs.CheckSnapshotName(name); err != nil {
			return usageError{err}
		} else if volume == "" && namesVolume(name) {
			return usagef("%q looks like a volume; give the snapshot's name after it", name)
		}
		s, err := createSnapshotOperation.call(cmd.Context(), g, volume, writing, name)
		if err != nil {
			return err
		}
		return out.print(s, func() {
			fmt.Printf("Snapshot %q keeps %s with %s.\n", s.Name, ui.Count(s.Files, "file"), ui.Bytes(int64(s.Bytes)))
		})
	}
	return cmd
}

func newSnapshotDeleteCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:     "delete [VOLUME] NAME",
		Short:   "Forget a snapshot, so that gc can free what only it needed",
		Example: "  porfs snapshot delete ~/photos monday",
		Args:    cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			volume, name := volumeAndName(args)
			_, err := deleteSnapshotOperation.call(cmd.Context(), g, volume, writing, name)
			return err
		},
	}
}

func newSnapshotListCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [VOLUME]",
		Short:   "List the snapshots, oldest first",
		Example: "  porfs snapshot list --json",
		Args:    cobra.MaximumNArgs(1),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		list, err := listSnapshotsOperation.call(cmd.Context(), g, optional(args, 0), reading, struct{}{})
		if err != nil {
			return err
		}
		return out.print(map[string]any{"snapshots": list}, func() {
			rows := [][]any{{"NAME", "MADE", "FILES", "SIZE"}}
			for _, s := range list {
				rows = append(rows, []any{s.Name, when(s.Time), s.Files, ui.Bytes(int64(s.Bytes))})
			}
			table(os.Stdout, rows)
		})
	}
	return cmd
}
