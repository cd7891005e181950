package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
)

// addKeyFlag adds --key to a command that a volume's owner can run, and also
// someone with an audit-only key.
func addKeyFlag(cmd *cobra.Command) (keyFile *string) {
	keyFile = cmd.Flags().String("key", "", "use this audit-only key `file`; arguments then replace its stores' addresses")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if *keyFile != "" {
			return nil
		}
		return cobra.MaximumNArgs(1)(cmd, args)
	}
	return keyFile
}

// callAuditor runs an operation that needs only an auditor. The positional
// arguments are addresses of stores if there is a key file, and otherwise [VOLUME].
func callAuditor[Args, Result any](ctx context.Context, g *globals, keyFile string, positional []string,
	op operation.Operation[Args, Result], need operation.Access, args Args,
) (result Result, err error) {
	if keyFile == "" {
		return call(ctx, g, optional(positional, 0), op, need, args)
	}
	auditor, err := g.openKeyAuditor(ctx, keyFile, positional)
	if err != nil {
		return result, err
	}
	result, err = op.CallAuditor(ctx, g.caller(), auditor, args)
	return result, cmp.Or(err, auditor.Close())
}

func (g *globals) openKeyAuditor(ctx context.Context, keyFile string, addresses []string) (*audit.Auditor, error) {
	key, err := session.OpenAuditKey(keyFile)
	if err != nil {
		return nil, err
	}
	defer key.Close()
	stores, err := g.manifestStores(ctx, key.Manifest, addresses)
	if err != nil {
		return nil, err
	}
	home, err := g.home()
	if err != nil {
		return nil, err
	}
	return key.OpenAuditor(home, stores, g.log())
}
