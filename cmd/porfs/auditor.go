package main

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/audit/web"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
	"github.com/porfs/porfs/fs"
)

// auditSettings are a mount's flags for its auditor. The zero value suits a
// single command.
type auditSettings struct {
	every, scrubEvery, proverURL, listen, onAlert string

	lookOnly bool // forbids repairs

	// The rest is set by check.
	period      time.Duration // zero if there is no background auditing
	scrubPeriod time.Duration // likewise, and if the stores are to decide
	prover      *audit.Prover
	alerts      *alerter
}

func (a *auditSettings) addFlags(f *pflag.FlagSet) {
	f.StringVar(&a.every, "audit-every", "", "`time` within which each segment is tested, or off (default 7d; off when read-only)")
	f.StringVar(&a.scrubEvery, "scrub-every", "", "`time` within which every record is read, or off (default 30d if all stores are directories, else off)")
	addProverFlag(f, &a.proverURL)
	f.StringVar(&a.listen, "listen", "", "`address` for the status page, metrics and health check; a bare port is on loopback")
	f.StringVar(&a.onAlert, "on-alert", "", "shell `command` to run when the volume's state changes, with JSON on its input")
}

// check finds mistakes in the settings before anything is changed.
func (a *auditSettings) check() (err error) {
	if a.period, err = parsePeriod("audit-every", cmp.Or(a.every, audit.DefaultEvery.String())); err != nil {
		return err
	}
	if a.scrubPeriod, err = parsePeriod("scrub-every", cmp.Or(a.scrubEvery, "off")); err != nil {
		return err
	}
	if a.listen != "" {
		if a.listen, err = listenAddress(a.listen); err != nil {
			return err
		}
	}
	if a.onAlert != "" {
		a.alerts = newAlerter(a.onAlert)
	}
	a.prover, err = proverAt(a.proverURL).open()
	return err
}

// parsePeriod returns zero for off.
func parsePeriod(flag, text string) (time.Duration, error) {
	if text == "off" {
		return 0, nil
	}
	var period units.Duration
	if err := period.Set(text); err != nil {
		return 0, usagef("--%s is a time or off: %w", flag, err)
	} else if time.Duration(period) < time.Second {
		return 0, usagef("--%s must be at least 1s, or off", flag)
	}
	return time.Duration(period), nil
}

func billsReads(store location.Location) bool {
	_, isDir := store.Dir()
	return !isDir
}

// open returns the session's auditor, which does nothing until it is asked to.
func (a *auditSettings) open(s *session) (*audit.Auditor, error) {
	v := s.volume
	opts := audit.Options{
		Dir: v.AuditDir(), Volume: v, Segments: v.Client(), Keys: v.Keystore(), Anchor: v.Anchor(),
		Every: a.period, Prover: a.prover, ReadOnly: s.mode == fs.Follow || a.lookOnly, Log: s.log,
	}
	if a.alerts != nil {
		opts.OnAlert = func(alert audit.Alert) { a.alerts.send(s, alert) }
	}
	return audit.Open(opts)
}

// start serves a mount's page and alerts, and reports whether the mount audits at all.
func (a *auditSettings) start(s *session) (bool, error) {
	// One auditor is enough for a volume, and the writer has it.
	if s.mode == fs.Follow && a.every+a.scrubEvery+a.proverURL+a.listen+a.onAlert == "" {
		return false, nil
	}
	if a.listen != "" {
		listener, err := listen(a.listen)
		if err != nil {
			return false, err
		}
		s.log.Info().Str("url", "http://"+listener.Addr().String()).Msg("serving the status page")
		s.background(func(ctx context.Context) {
			if err := serveHTTP(ctx, listener, web.Handler(s.auditor), s.log); err != nil {
				s.log.Error().Err(err).Msg("the status page is down")
			}
		})
	}
	if a.alerts != nil {
		s.stopAlerts = a.alerts.start(s.log)
		s.background(s.auditor.Watch)
	}
	return true, nil
}

// schedule begins the background audits of a mount that has them.
func (a *auditSettings) schedule(s *session) {
	ctx, stop := context.WithCancel(s.ctx)
	if a.period > 0 {
		s.background(func(context.Context) { s.auditor.Run(ctx) })
	}
	scrubPeriod := a.scrubPeriod
	if a.scrubEvery == "" && a.period > 0 && s.mode == fs.Write && !slices.ContainsFunc(s.state.Stores(), billsReads) {
		scrubPeriod = audit.DefaultScrubEvery
	}
	s.background(func(context.Context) { s.auditor.Scrub(ctx, scrubPeriod) })
	s.background(func(context.Context) {
		defer stop()
		select {
		case <-s.volume.Replaced(): // its catalog is out of date
		case <-ctx.Done():
		}
	})
}
