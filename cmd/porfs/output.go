package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/report"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// An output is how a command that reports is to do so.
type output struct{ json bool }

func addOutputFlag(cmd *cobra.Command) *output {
	o := &output{}
	cmd.Flags().BoolVar(&o.json, "json", false, "report in JSON")
	return o
}

// print writes value as JSON if that was asked for, and otherwise calls text.
func (o *output) print(value any, text func()) error {
	if o.json {
		return ui.JSON(os.Stdout, value)
	}
	text()
	return nil
}

// printState is print, and ends the command with the state's exit code.
func (o *output) printState(state audit.State, value any, text func()) error {
	if err := o.print(value, text); err != nil || state == audit.Healthy {
		return err
	}
	return map[audit.State]exitCode{audit.Unproven: exitUnproven, audit.Degraded: exitDegraded, audit.Lost: exitLost}[state]
}

// printRound reports on a round that a command has just run.
func (o *output) printRound(status *audit.Status, err error) error {
	if err != nil {
		return err
	}
	return o.printState(status.State, status, func() { report.Round(os.Stdout, status) })
}
