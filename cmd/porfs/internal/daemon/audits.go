package daemon

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/audit/web"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/httpserver"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
)

// catchUpTimeout is how long a command waits for a read-only mount to find the newest head.
const catchUpTimeout = 5 * time.Second

// Audits says how a mount audits, and how it makes the results known.
type Audits struct {
	// Enabled is false for a mount that leaves auditing to the volume's writer.
	// Such a mount has neither Listen nor Alert.
	Enabled bool
	// Every and ScrubEvery are the times within which each segment is tested and
	// every record is read. Zero turns that off.
	Every, ScrubEvery time.Duration
	// AutoScrub makes a writer that audits scrub too, if reading its stores is free.
	AutoScrub bool
	Prover    *audit.Prover
	Listen    string // the address of the status page, if there is one
	Alert     AlertCommand
}

func (c Config) scrubPeriod() time.Duration {
	chargesForReads := func(store location.Location) bool {
		_, isDir := store.Dir()
		return !isDir
	}
	if c.Audits.AutoScrub && c.Audits.Every > 0 && !c.readOnly() && !slices.ContainsFunc(c.Target.State.Stores(), chargesForReads) {
		return audit.DefaultScrubEvery
	}
	return c.Audits.ScrubEvery
}

// startMonitoring starts the status page and the alerts, if the mount has them.
func (d *daemon) startMonitoring(address string) error {
	if address != "" {
		listener, err := httpserver.Listen(address)
		if err != nil {
			return err
		}
		d.log.Info().Str("url", "http://"+listener.Addr().String()).Msg("serving the status page")
		d.session.Go(func(ctx context.Context) {
			if err := httpserver.Serve(ctx, listener, web.Handler(d.session.Auditor), d.log); err != nil {
				d.log.Error().Err(err).Msg("the status page is down")
			}
		})
	}
	if d.alerts != nil {
		d.alerts.start()
		d.session.Go(d.session.Auditor.Watch)
	}
	return nil
}

// runAudits audits and scrubs until ctx ends, or until another writer takes the
// volume over, which leaves this one's list of segments out of date.
func runAudits(ctx context.Context, s *session.Session, every, scrubEvery time.Duration) {
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	if every > 0 {
		wg.Go(func() { s.Auditor.Run(ctx) })
	}
	wg.Go(func() { s.Auditor.Scrub(ctx, scrubEvery) })
	select {
	case <-s.Volume.Replaced():
	case <-ctx.Done():
	}
	cancel()
	wg.Wait()
}

// catchUp comes before a read-only mount or a standby answers a command. Unless its files are
// in use, it may be a minute behind.
func catchUp(ctx context.Context, s *session.Session) {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	_ = s.Volume.Refresh(ctx) // the command then goes by the last state
}
