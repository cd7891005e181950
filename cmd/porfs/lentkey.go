package main

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/keystore"
)

// An auditing command is run by a volume's owner, or by someone with an
// audit-only key.
type auditing struct {
	*globals
	keyFile string
}

func addKeyFlag(cmd *cobra.Command, g *globals) *auditing {
	who := &auditing{globals: g}
	cmd.Flags().StringVar(&who.keyFile, "key", "", "use this audit-only key `file`; arguments then replace its stores' addresses")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if who.keyFile != "" {
			return nil
		}
		return cobra.MaximumNArgs(1)(cmd, args)
	}
	return who
}

// ask runs an operation that needs nothing of a session but its auditor.
func ask[Args, Result any](ctx context.Context, who *auditing, words []string, op operation[Args, Result], need access, args Args) (result Result, err error) {
	if who.keyFile == "" {
		return op.call(ctx, who.globals, optional(words, 0), need, args)
	}
	auditor, err := who.openLent(ctx, words)
	if err != nil {
		return result, err
	}
	bar := ui.NewProgress(os.Stderr)
	defer bar.Close()
	result, err = op.run(ctx, &session{auditor: auditor}, args, bar.Show)
	return result, cmp.Or(err, auditor.Close())
}

// openLent returns an auditor for an audit-only key. Its verdicts carry over to
// later exports of the same volume.
func (who *auditing) openLent(ctx context.Context, addresses []string) (*audit.Auditor, error) {
	file, err := os.Open(who.keyFile)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	r, sum := bufio.NewReader(file), sha256.New()
	m, err := audit.ReadKey(io.TeeReader(r, sum))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", who.keyFile, err)
	}
	stores, err := who.manifestStores(ctx, m, addresses)
	if err != nil {
		return nil, err
	}
	home, err := who.home()
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(home.Dir, "lent", m.Volume)
	keysDir := filepath.Join(dir, fmt.Sprintf("keys-%.8x", sum.Sum(nil)))
	keys, err := keystore.Open(keysDir)
	if errors.Is(err, os.ErrNotExist) {
		keys, err = keystore.ImportAuditOnly(keysDir, r)
	}
	if err != nil {
		return nil, err
	}
	auditor, err := audit.Open(audit.Options{
		Dir: filepath.Join(dir, "audit"), Volume: m.AsVolume(), Keys: keys, Log: who.log(),
		Segments: segment.NewClient(stores, m.Layout, keys, segment.Options{}),
	})
	if err != nil {
		return nil, err
	}
	// The auditor's lock shows that no other export is in use.
	older, _ := filepath.Glob(filepath.Join(dir, "keys-*"))
	for _, name := range older {
		if name != keysDir {
			_ = os.RemoveAll(name) // the next call tries again
		}
	}
	return auditor, nil
}
