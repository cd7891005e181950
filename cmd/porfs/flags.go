package main

import (
	"cmp"
	"errors"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
)

// The flags in this file are shared by several commands.

const tokenVariable = "PORFS_PROVER_TOKEN"

var errNoToken = errors.New("a prover needs its token in " + tokenVariable)

func addProverFlag(f *pflag.FlagSet, url *string) {
	f.StringVar(url, "prover", "", "`URL` of a 'porfs prover' beside the store; its token is in $"+tokenVariable)
}

// openProver returns nil if --prover was not given.
func openProver(url string) (*audit.Prover, error) {
	if url == "" {
		return nil, nil
	}
	token := os.Getenv(tokenVariable)
	if token == "" {
		return nil, usageError{errNoToken}
	}
	prover, err := audit.NewProver(url, token)
	if err != nil {
		return nil, usagef("--prover: %w", err)
	}
	return prover, nil
}

func addConfidenceFlag(f *pflag.FlagSet, confidence *float64) {
	f.Float64Var(confidence, "confidence", audit.DefaultConfidence, "confidence `level` of each segment's test")
}

// listenAddress completes the value of --listen. Without a host it is on loopback.
func listenAddress(text string) (string, error) {
	if !strings.Contains(text, ":") {
		text = ":" + text
	}
	host, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", usagef("--listen is a port, or HOST:PORT as in 0.0.0.0:9440")
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}
