package main

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/audit/web"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
	"github.com/porfs/porfs/fs"
)

// auditSettings are a mount's flags for its auditor. The zero value suits a
// single command.
type auditSettings struct {
	every, proverURL, listen, onAlert string

	// The rest is set by check.
	period time.Duration // zero if there is no background auditing
	prover *audit.Prover
	alerts *alerter
}

func (a *auditSettings) addFlags(f *pflag.FlagSet) {
	f.StringVar(&a.every, "audit-every", "", "`time` within which each segment is tested, or off (default 7d; off when read-only)")
	addProverFlag(f, &a.proverURL)
	f.StringVar(&a.listen, "listen", "", "`address` for the status page, metrics and health check; a bare port is on loopback")
	f.StringVar(&a.onAlert, "on-alert", "", "shell `command` to run when the volume's state changes, with JSON on its input")
}

// check finds mistakes in the settings before anything is changed.
func (a *auditSettings) check() (err error) {
	if a.every != "off" {
		var period units.Duration
		if err := period.Set(cmp.Or(a.every, audit.DefaultEvery.String())); err != nil {
			return usagef("--audit-every is a time or off: %w", err)
		}
		if a.period = time.Duration(period); a.period < time.Second {
			return usagef("--audit-every must be at least 1s, or off")
		}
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

// open returns the session's auditor, which does nothing until it is asked to.
func (a *auditSettings) open(s *session) (*audit.Auditor, error) {
	v := s.volume
	opts := audit.Options{
		Dir: v.AuditDir(), Volume: v, Segments: v.Client(), Keys: v.Keystore(), Anchor: v.Anchor(),
		Every: a.period, Prover: a.prover, ReadOnly: s.mode == fs.Follow, Log: s.log,
	}
	if a.alerts != nil {
		opts.OnAlert = func(alert audit.Alert) { a.alerts.send(s, alert) }
	}
	return audit.Open(opts)
}

// start serves a mount's page and alerts, and reports whether the mount audits at all.
func (a *auditSettings) start(s *session) (bool, error) {
	// One auditor is enough for a volume, and the writer has it.
	if s.mode == fs.Follow && a.every+a.proverURL+a.listen+a.onAlert == "" {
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
	}
	return true, nil
}

// schedule begins the background audits of a mount that has them.
func (a *auditSettings) schedule(s *session) {
	if a.period == 0 {
		return
	}
	ctx, stop := context.WithCancel(s.ctx)
	s.background(func(context.Context) { s.auditor.Run(ctx) })
	s.background(func(context.Context) {
		defer stop()
		select {
		case <-s.volume.Replaced(): // its catalog is out of date
		case <-ctx.Done():
		}
	})
}
