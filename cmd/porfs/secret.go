package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/keystore"
)

const passphraseVariable = "PORFS_PASSPHRASE"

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
	data, err := io.ReadAll(io.LimitReader(f, 1<<16)) // more than any passphrase, which says so
	if err != nil {
		return "", fmt.Errorf("reading the passphrase: %w", err)
	}
	text, err := keystore.DecodePassphrase(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", file, err)
	}
	return text, nil
}

// givenSecret returns the passphrase or recovery key, if it needs no prompt.
// The file may be a pipe, and is read once.
func (g *globals) givenSecret() (_ string, err error) {
	if g.secret == "" {
		g.secret, err = readSecret(g.passphraseFile, passphraseVariable)
	}
	return g.secret, err
}

// askSecret returns what opens a volume that this machine has no key for.
func (g *globals) askSecret(ctx context.Context) (string, error) {
	g.secretUsed = true
	secret, err := g.givenSecret()
	switch {
	case err != nil || secret != "":
		return secret, err
	case !ui.IsTerminal(os.Stdin):
		return "", errors.New("this machine has no key for the volume; give its passphrase or recovery key in " +
			passphraseVariable + " or with --passphrase-file")
	}
	return prompt(ctx, "Passphrase or recovery key: ")
}

// promptNew asks twice, unless the first answer is empty.
func promptNew(ctx context.Context, question string) (string, error) {
	first, err := prompt(ctx, question)
	if err != nil || first == "" {
		return "", err
	}
	second, err := prompt(ctx, "Again: ")
	if err == nil && first != second {
		err = errors.New("the two passphrases differ")
	}
	return first, err
}

func prompt(ctx context.Context, question string) (string, error) {
	fd := int(os.Stdin.Fd())
	before, err := term.GetState(fd)
	if err != nil {
		return "", err
	}
	fmt.Fprint(os.Stderr, question)
	defer fmt.Fprintln(os.Stderr)
	var answer []byte
	done := make(chan error, 1)
	go func() { // a read from a terminal cannot be cancelled; it ends with the process
		var err error
		answer, err = term.ReadPassword(fd)
		done <- err
	}()
	select {
	case err := <-done:
		return string(answer), err
	case <-ctx.Done():
		return "", errors.Join(ctx.Err(), term.Restore(fd, before))
	}
}

// checkSecret refuses a wrong passphrase even if this machine could do without:
// the user should learn of it before the day it is needed.
func (g *globals) checkSecret(ctx context.Context, state *fs.State) error {
	secret, err := g.givenSecret()
	if err != nil || secret == "" || g.secretUsed {
		return err
	}
	return state.CheckSecret(ctx, secret)
}
