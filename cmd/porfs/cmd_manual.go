package main

import (
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "manual DIR",
		Short:   "Write a man page for each command into a folder",
		Example: "  porfs manual ~/.local/share/man/man1",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "" {
				return usagef("the folder's name is empty")
			}
			if err := os.MkdirAll(args[0], 0o777); err != nil {
				return err
			}
			root := cmd.Root()
			root.DisableAutoGenTag = true
			return doc.GenManTree(root, &doc.GenManHeader{Source: "porfs " + version(), Manual: "porfs manual"}, args[0])
		},
	}
}

// addHelpCommands adds cobra's commands for help and completion. They come
// without examples, and would take a wrong name for a success.
func addHelpCommands(root *cobra.Command) {
	root.SetHelpCommand(&cobra.Command{
		Use:     "help [COMMAND]...",
		Short:   "Show a command's help",
		Example: "  porfs help audit run",
		RunE: func(_ *cobra.Command, args []string) error {
			cmd, rest, _ := root.Find(args) // an error leaves a rest
			if len(rest) > 0 {
				return usagef("unknown command %q for %q", rest[0], cmd.CommandPath())
			}
			cmd.InitDefaultHelpFlag()
			return cmd.Help()
		},
	})

	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"})
	root.RemoveCommand(completion)
	shells := completion.Commands()
	for _, shell := range shells {
		shell.Example = "  porfs completion " + shell.Name() + " > porfs." + shell.Name()
	}
	root.AddCommand(group("completion", "Write a shell's completion script", "  source <(porfs completion bash)", shells...))
}
