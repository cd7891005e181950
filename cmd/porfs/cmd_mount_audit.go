package main

import (
	"cmp"
	"os"
	"time"

	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/daemon"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
)

// auditFlags are a mount's flags for its auditor.
type auditFlags struct {
	every, scrubEvery, proverURL, listen, onAlert string
}

func (a *auditFlags) add(f *pflag.FlagSet) {
	f.StringVar(&a.every, "audit-every", "", "`time` within which each segment is tested, or off (default 7d; off when read-only)")
	f.StringVar(&a.scrubEvery, "scrub-every", "", "`time` within which every record is read, or off (default 30d if all stores are directories, else off)")
	addProverFlag(f, &a.proverURL)
	f.StringVar(&a.listen, "listen", "", "`address` for the status page, metrics and health check; a bare port is on loopback")
	f.StringVar(&a.onAlert, "on-alert", "", "shell `command` to run when the volume's state changes, with JSON on its input")
}

// parse finds the mistakes in the flags before anything is changed.
func (a auditFlags) parse(readOnly bool) (audits daemon.Audits, err error) {
	// One auditor is enough for a volume, so a read-only mount audits only if a flag asks it to.
	audits.Enabled = !readOnly || a != auditFlags{}
	audits.AutoScrub = a.scrubEvery == ""
	if audits.Every, err = parsePeriod("audit-every", cmp.Or(a.every, audit.DefaultEvery.String())); err != nil {
		return audits, err
	}
	if audits.ScrubEvery, err = parsePeriod("scrub-every", cmp.Or(a.scrubEvery, "off")); err != nil {
		return audits, err
	}
	if a.listen != "" {
		if audits.Listen, err = listenAddress(a.listen); err != nil {
			return audits, err
		}
	}
	if a.onAlert != "" {
		dir, _ := os.Getwd() // without it, the command runs where the daemon does
		audits.Alert = daemon.AlertCommand{Command: a.onAlert, Dir: dir, Hidden: secretVariables}
	}
	audits.Prover, err = openProver(a.proverURL)
	return audits, err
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
