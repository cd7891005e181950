package main

import (
	"context"
	"fmt"
	"net"
	"os"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/httpserver"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

type proverCommand struct {
	*globals
	address, certFile, keyFile string
	also                       []string
}

func newProverCommand(g *globals) *cobra.Command {
	p := &proverCommand{globals: g}
	cmd := &cobra.Command{
		Use:   "prover STORE --listen ADDRESS",
		Short: "Answer audits from beside the store, in kilobytes",
		Long: `Serve audits from a machine where reading the store is cheap. The prover sums
the challenged records, so an audit of a whole volume takes some 50 kB. It holds
no key and need not be trusted. Give it read-only credentials.

Clients must present the token in ` + tokenVariable + `. Use TLS beyond loopback.`,
		Example: `  export PORFS_PROVER_TOKEN=$(openssl rand -hex 16)
  porfs prover s3://photos/2026 --listen 0.0.0.0:9441 --tls-cert cert.pem --tls-key key.pem`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return p.run(cmd.Context(), args[0]) },
	}
	f := cmd.Flags()
	f.StringVar(&p.address, "listen", "", "`address` to serve on; a bare port is on loopback")
	f.StringVar(&p.certFile, "tls-cert", "", "PEM `file` with the certificate chain")
	f.StringVar(&p.keyFile, "tls-key", "", "PEM `file` with its private key")
	f.StringArrayVar(&p.also, "also", nil, "each additional `store` of the volume, in the order of 'porfs store list'")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return cmd
}

func (p *proverCommand) run(ctx context.Context, store string) error {
	address, err := listenAddress(p.address)
	if err != nil {
		return err
	}
	token := os.Getenv(tokenVariable)
	if token == "" {
		return usageError{errNoToken}
	}
	stores, err := p.openStores(ctx, append([]string{store}, p.also...))
	if err != nil {
		return err
	}
	handler, err := audit.ProverHandler(stores, token)
	if err != nil {
		return usageError{err}
	}
	log := p.log().Level(p.level(zerolog.InfoLevel))
	// The prover of a mistyped store would answer everything wrongly.
	if err := session.ProbeStores(ctx, stores, log); err != nil {
		return err
	}
	listener, url, err := p.listen(address, log)
	if err != nil {
		return err
	}
	fmt.Printf("Proving %s at %s\n", ui.Text(stores.At(0).Name), url)
	return httpserver.Serve(ctx, listener, handler, log)
}

func (p *proverCommand) listen(address string, log zerolog.Logger) (net.Listener, string, error) {
	listener, err := httpserver.Listen(address)
	if err != nil {
		return nil, "", err
	}
	if p.certFile == "" {
		if at, ok := listener.Addr().(*net.TCPAddr); ok && !at.IP.IsLoopback() {
			log.Warn().Msg("without --tls-cert, the token crosses the network in the clear")
		}
		return listener, "http://" + listener.Addr().String(), nil
	}
	if listener, err = httpserver.WithTLS(listener, p.certFile, p.keyFile); err != nil {
		return nil, "", err
	}
	return listener, "https://" + listener.Addr().String(), nil
}
