// Porfs is a filesystem on S3-compatible storage that keeps proving its files
// can still be retrieved, and repairs them when the storage fails.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// An exitCode is an error that has been reported already, or needs no message.
type exitCode int

const (
	exitFailure  exitCode = 1
	exitUsage    exitCode = 2
	exitUnproven exitCode = 3
	exitDegraded exitCode = 4
	exitLost     exitCode = 5
)

func (c exitCode) Error() string { return fmt.Sprint("exit code ", int(c)) }

// A usageError is a mistake in the command line that cobra cannot detect.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func newRootCommand(g *globals) *cobra.Command {
	root := &cobra.Command{
		Use:   "porfs",
		Short: "A filesystem on S3 that keeps proving your files are still there",
		Long: `porfs mounts S3-compatible storage as a POSIX filesystem. It encrypts files,
adds parity, challenges the stored copy in the background, and repairs it.

STORE is s3://bucket/prefix or a directory. VOLUME is a mount point or a STORE,
and may be left out when this machine knows only one volume. A STORE on a cluster
can name several of its nodes: 's3://bucket/prefix?endpoint=node1,node2,node3'.`,
		Example: `  porfs mount --init s3://photos/2026 ~/photos
  porfs audit status`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	g.addFlags(root.PersistentFlags())
	root.AddCommand(
		newInitCommand(g), newMountCommand(g), newUmountCommand(g), newSyncCommand(g),
		newAuditCommand(g), newRepairCommand(g), newStoreCommand(g), newProverCommand(g), newPlanCommand(), newDrillCommand(g),
		newRestoreCommand(g), newHistoryCommand(g), newSnapshotCommand(g), newGCCommand(g), newKeyCommand(g),
		newReshapeCommand(g), newSetCommand(g), newUpgradeCommand(g), newLockCommand(g),
		newVersionCommand(), newManualCommand(),
	)
	addHelpCommands(root)
	return root
}

// group returns a command that only holds others.
func group(use, short, example string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, Example: example, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cmd.SetOut(cmd.ErrOrStderr())
			return errors.Join(cmd.Help(), exitUsage)
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

// markRuns sets *ran when a command starts to run. Errors before that are usage errors.
func markRuns(cmd *cobra.Command, ran *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*ran = true
			return run(cmd, args)
		}
	}
	for _, sub := range cmd.Commands() {
		markRuns(sub, ran)
	}
}

func run(ctx context.Context, argv []string) exitCode {
	var ran bool
	root := newRootCommand(&globals{ctx: ctx})
	markRuns(root, &ran)
	root.SetArgs(commandLine(root, argv))
	cmd, err := root.ExecuteContextC(ctx)

	var code exitCode
	switch {
	case err == nil || errors.As(err, &code):
		return code
	case !ran || errors.As(err, new(usageError)):
		printError(err)
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return exitUsage
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		err = errors.New("interrupted")
	}
	printError(err)
	return exitFailure
}

// printError writes one line, whatever names the error quotes.
func printError(err error) {
	lines := strings.FieldsFunc(err.Error(), func(r rune) bool { return r == '\n' || r == '\t' })
	fmt.Fprintln(os.Stderr, "porfs:", ui.Text(strings.Join(lines, " ")))
}

func main() {
	// The first signal asks for an orderly end, and the second does not wait for it.
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	context.AfterFunc(ctx, stop)
	os.Exit(int(run(ctx, os.Args)))
}
