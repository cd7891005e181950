package main

import (
	"fmt"
	"os"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

func newKeyCommand(g *globals) *cobra.Command {
	return group("key", "Manage the passphrase and the keys", "  porfs key recovery",
		newKeyPassphraseCommand(g), newKeyRecoveryCommand(g), newKeyRebuildCommand(g), newKeyExportCommand(g))
}

func newKeyPassphraseCommand(g *globals) *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use:     "passphrase [VOLUME]",
		Aliases: []string{"passwd"},
		Short:   "Set or change the passphrase",
		Long: `Set or change the passphrase. The new one comes from PORFS_NEW_PASSPHRASE,
--new-passphrase-file or a prompt. A machine that has the volume's key does not
need the old one.

The master key stays the same, so the recovery key remains valid, and whoever has
opened the volume before can still read it.`,
		Example: "  porfs key passphrase ~/photos",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, err := g.find(cmd.Context(), optional(args, 0))
			if err != nil {
				return err
			}
			passphrase, err := readSecret(file, newPassphraseVariable)
			if err == nil && passphrase == "" && ui.IsTerminal(os.Stdin) {
				passphrase, err = ui.PromptNew(cmd.Context(), "New passphrase: ")
			}
			if err != nil {
				return err
			} else if passphrase == "" {
				return usagef("give the new passphrase in %s or with --new-passphrase-file", newPassphraseVariable)
			} else if !utf8.ValidString(passphrase) {
				return usagef("the new passphrase is not UTF-8")
			}
			if _, err := operation.SetPassphrase.Call(cmd.Context(), g.caller(), t, operation.Write, passphrase); err != nil {
				return err
			}
			fmt.Println("The passphrase is changed.")
			return nil
		},
	}
	cmd.Flags().StringVar(&file, "new-passphrase-file", "", "`file` that holds the new passphrase")
	return cmd
}

func newKeyRecoveryCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "recovery [VOLUME]",
		Aliases: []string{"show"},
		Short:   "Show the recovery key, which opens the volume in place of a passphrase",
		Example: "  porfs key recovery ~/photos > /media/usb/photos.key",
		Args:    cobra.MaximumNArgs(1),
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		t, err := g.find(cmd.Context(), optional(args, 0))
		if err != nil {
			return err
		}
		key, err := t.RecoveryKey()
		if err != nil {
			return err
		}
		return out.print(map[string]string{"recovery_key": key}, func() { fmt.Println(key) })
	}
	return cmd
}
