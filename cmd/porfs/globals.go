package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/rs/zerolog"
	"github.com/spf13/pflag"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/fs"
	"github.com/porfs/porfs/internal/userdir"
)

// globals are the flags that every command takes.
type globals struct {
	homeDir        string
	endpoint       string
	takeover       bool
	acceptRollback bool
	keepLocal      bool
	verbose        bool

	secret secretSource
	ctx    context.Context // of the command, for prompts that the volume asks for
}

func (g *globals) addFlags(f *pflag.FlagSet) {
	f.StringVar(&g.homeDir, "home", "", "`folder` for keys and local state (default $PORFS_HOME or ~/.local/state/porfs)")
	f.StringVar(&g.endpoint, "endpoint", "", "`address` of the S3 server, or a cluster's with commas between them (default $AWS_ENDPOINT_URL, or the one last used)")
	f.StringVar(&g.secret.file, "passphrase-file", "", "`file` that holds the passphrase or recovery key (default $PORFS_PASSPHRASE)")
	f.BoolVar(&g.takeover, "takeover", false, "write even though another machine's lease has not run out")
	f.BoolVar(&g.acceptRollback, "accept-rollback", false, "if the store has gone back in time, go on from what it has")
	f.BoolVar(&g.keepLocal, "keep-local", false, "if the store has gone back in time, go on from this machine's list of files")
	f.BoolVarP(&g.verbose, "verbose", "v", false, "log debug messages too")
}

// home returns where this user keeps the state of volumes.
func (g *globals) home() (fs.Home, error) {
	if g.homeDir == "" {
		return fs.DefaultHome()
	}
	dir, err := filepath.Abs(g.homeDir)
	if err != nil {
		return fs.Home{}, fmt.Errorf("finding the folder for local state: %w", err)
	}
	return fs.Home{Dir: dir}, nil
}

// defaultCacheDir is empty if the user has no folder. The cache then goes with the state.
func defaultCacheDir() string {
	base, err := userdir.Cache()
	if err != nil {
		return ""
	}
	return filepath.Join(base, "volumes")
}

// level returns the log level, which is the usual one without --verbose.
func (g *globals) level(usual zerolog.Level) zerolog.Level {
	if g.verbose {
		return zerolog.DebugLevel
	}
	return usual
}

// log returns the log of a command that runs and ends.
func (g *globals) log() zerolog.Logger {
	return zerolog.New(ui.Log(os.Stderr)).Level(g.level(zerolog.WarnLevel)).With().Timestamp().Logger()
}

// volumeOptions returns the options of a volume that is opened for one
// command, which reads past the cache.
func (g *globals) volumeOptions(mode fs.Mode) (fs.Options, error) {
	opts := fs.Options{Mode: mode, Takeover: g.takeover, CacheDir: defaultCacheDir(), CacheSize: -1, Log: g.log()}
	opts.NewSecret = func() (string, error) { return g.secret.ask(g.ctx) }
	switch {
	case g.acceptRollback && g.keepLocal:
		return opts, usagef("--accept-rollback and --keep-local contradict each other")
	case g.acceptRollback:
		opts.Rollback = fs.AcceptRollback
	case g.keepLocal:
		opts.Rollback = fs.KeepLocal
	}
	return opts, nil
}

// caller returns what an operation needs from a command.
func (g *globals) caller() operation.Caller {
	return operation.Caller{Options: g.volumeOptions, Progress: os.Stderr}
}
