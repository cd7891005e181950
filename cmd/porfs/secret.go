package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/keystore"
)

const (
	passphraseVariable    = "PORFS_PASSPHRASE"
	newPassphraseVariable = "PORFS_NEW_PASSPHRASE"
)

// secretVariables are kept from the alert command.
var secretVariables = []string{
	passphraseVariable, newPassphraseVariable, tokenVariable,
	"AWS_ACCESS_KEY_ID", "AWS_ACCESS_KEY", "AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_SESSION_TOKEN",
	"AWS_CONTAINER_AUTHORIZATION_TOKEN",
}

// A secretSource supplies the passphrase or recovery key of a volume.
type secretSource struct {
	file string // from --passphrase-file
	text string // once it has been read
	used bool   // it has opened or made the volume, and need not be checked
}

// readSecret returns the text in a file or, without one, in a variable.
func readSecret(file, variable string) (string, error) {
	if file == "" {
		return os.Getenv(variable), nil
	}
	f, err := os.Open(file)
	if err != nil {
		return "", fmt.Errorf("reading the passphrase: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, 1<<16)) // DecodePassphrase refuses one as long as this
	if err != nil {
		return "", fmt.Errorf("reading the passphrase: %w", err)
	}
	text, err := keystore.DecodePassphrase(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", file, err)
	}
	return text, nil
}

// given returns the passphrase or recovery key, if it needs no prompt.
// The file may be a pipe, and is read once.
func (s *secretSource) given() (_ string, err error) {
	if s.text == "" {
		s.text, err = readSecret(s.file, passphraseVariable)
	}
	return s.text, err
}

// ask returns what opens a volume that this machine has no key for.
func (s *secretSource) ask(ctx context.Context) (string, error) {
	s.used = true
	secret, err := s.given()
	switch {
	case err != nil || secret != "":
		return secret, err
	case !ui.IsTerminal(os.Stdin):
		return "", errors.New("this machine has no key for the volume; give its passphrase or recovery key in " +
			passphraseVariable + " or with --passphrase-file")
	}
	return ui.Prompt(ctx, "Passphrase or recovery key: ")
}

// askNew returns the passphrase for a new volume, or "" for none.
func (s *secretSource) askNew(ctx context.Context) (string, error) {
	s.used = true
	if secret, err := s.given(); err != nil || secret != "" || !ui.IsTerminal(os.Stdin) {
		return secret, err
	}
	return ui.PromptNew(ctx, "New passphrase (or Enter, for a recovery key instead): ")
}

// check refuses a wrong passphrase even if this machine does not need it:
// the user should learn of it before the day it is needed.
func (s *secretSource) check(ctx context.Context, state *fs.State) error {
	secret, err := s.given()
	if err != nil || secret == "" || s.used {
		return err
	}
	return state.CheckSecret(ctx, secret)
}
