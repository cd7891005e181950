package main

import (
	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/fs"
)

// auditSettings are a mount's flags for its auditor. The zero value suits a
// single command.
type auditSettings struct{}

func (a *auditSettings) addFlags(*pflag.FlagSet) {}

// check finds mistakes in the settings before anything is changed.
func (a *auditSettings) check() error { return nil }

// open returns the session's auditor, which does nothing until it is asked to.
func (a *auditSettings) open(s *session) (*audit.Auditor, error) {
	v := s.volume
	return audit.Open(audit.Options{
		Dir: v.AuditDir(), Volume: v, Segments: v.Client(), Keys: v.Keystore(), Anchor: v.Anchor(),
		ReadOnly: s.mode == fs.Follow, Log: s.log,
	})
}

// start begins a mount's background auditing, and reports whether there is any.
func (a *auditSettings) start(*session) (bool, error) { return false, nil }
