package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
)

var checkHistoryOperation = define("check history", func(ctx context.Context, s *session, _ struct{}, _ progress) (struct{}, error) {
	s.volume.CheckHistory(ctx)
	return struct{}{}, nil
})

func newHistoryCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history [VOLUME]",
		Short: "List the states that the stores still hold, and any branches",
		Long: `List the heads in the stores, newest first, with when and by whom each was
written and whether it can be read. 'porfs restore --head' copies one out.

A branch is a head that the current one does not build on. It may hold synced
changes that are nowhere else, so it is kept until 'porfs history drop'.`,
		Example: `  porfs history ~/photos
  porfs restore ~/photos --head 3-17 --to ./branch`,
		Args: cobra.MaximumNArgs(1),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		t, err := g.find(cmd.Context(), optional(args, 0))
		if err != nil {
			return err
		}
		h, err := t.state.History(cmd.Context())
		if err != nil {
			return err
		}
		return out.print(h, func() { printHistory(os.Stdout, h) })
	}
	cmd.AddCommand(newHistoryDropCommand(g))
	return cmd
}

func printHistory(w io.Writer, h fs.History) {
	rows := [][]any{{"HEAD", "WRITTEN", "WRITER", "ROLE", "READABLE"}}
	var problems []string
	for _, head := range h.Heads {
		written, writer, role, readable := "?", "-", string(head.Role), "yes"
		if !head.Time.IsZero() {
			written = when(head.Time)
		}
		if host, id, ok := strings.Cut(head.Writer, "/"); head.Writer != "" && ok {
			writer = fmt.Sprintf("%.20s/%.4s", host, id)
		} else if head.Writer != "" {
			writer = fmt.Sprintf("%.8s", head.Writer)
		}
		if head.Branch != "" && head.Branch != head.Head {
			role = "part of " + head.Branch
		}
		if !head.Readable {
			readable, problems = "no", append(problems, head.Head+": "+head.Problem)
		}
		rows = append(rows, []any{head.Head, written, writer, role, readable})
	}
	table(w, rows)
	printNames(w, "Not readable", problems[:min(len(problems), maxShown)], len(problems))
	printNames(w, "Never uploaded; 'porfs restore --unsynced' copies out the latest", h.Unsynced, len(h.Unsynced))
	if h.Incomplete != "" {
		fmt.Fprintf(w, "\nThis list may be incomplete: %s\n", ui.Text(h.Incomplete))
	}
	if len(h.Branches) > 0 {
		fmt.Fprintf(w, "\nHistory has forked. For each branch, copy out what you need, and then give it up:\n")
	}
	for _, name := range h.Branches[:min(len(h.Branches), maxShown)] {
		fmt.Fprintf(w, "  porfs restore VOLUME --head %s --to DIR\n  porfs history drop VOLUME %[1]s\n", name)
	}
}

func newHistoryDropCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drop [VOLUME] HEAD",
		Short: "Give up a branch, and the changes that only it holds",
		Long: `Delete the heads of the branch that ends in HEAD, from every store. This cannot
be undone: garbage collection then frees the data that only the branch needed.
Copy that out first, with 'porfs restore --head'.`,
		Example: "  porfs history drop ~/photos 3-17",
		Args:    cobra.RangeArgs(1, 2),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		volume, head := volumeAndName(args)
		if volume == "" && namesVolume(head) {
			return usagef("%q looks like a volume; give the branch's head after it", head)
		}
		t, err := g.find(cmd.Context(), volume)
		if err != nil {
			return err
		}
		dropped, err := t.state.DropBranch(cmd.Context(), head)
		if err != nil {
			return err
		}
		if owner, ok := t.owner(); ok {
			// Otherwise the mount finds out within a minute.
			_ = owner.Call(cmd.Context(), checkHistoryOperation.name, struct{}{}, new(struct{}), func(ui.Step) {})
		}
		return out.print(map[string]any{"branch": head, "heads_deleted": dropped}, func() {
			fmt.Printf("Dropped branch %s, with %s.\n", head, ui.Count(dropped, "head"))
		})
	}
	return cmd
}
