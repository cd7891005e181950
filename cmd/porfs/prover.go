package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
)

const tokenVariable = "PORFS_PROVER_TOKEN"

var errNoToken = errors.New("a prover needs its token in " + tokenVariable)

func addProverFlag(f *pflag.FlagSet, url *string) {
	f.StringVar(url, "prover", "", "`URL` of a 'porfs prover' beside the store; its token is in $"+tokenVariable)
}

// A proverAddress can be passed to the process that has the volume.
type proverAddress struct{ URL, Token string }

func proverAt(url string) proverAddress {
	if url == "" {
		return proverAddress{}
	}
	return proverAddress{url, os.Getenv(tokenVariable)}
}

// open returns nil if there is no prover.
func (p proverAddress) open() (*audit.Prover, error) {
	if p.URL == "" {
		return nil, nil
	} else if p.Token == "" {
		return nil, usageError{errNoToken}
	}
	prover, err := audit.NewProver(p.URL, p.Token)
	if err != nil {
		return nil, usageError{fmt.Errorf("--prover: %w", err)}
	}
	return prover, nil
}
