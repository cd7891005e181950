package main

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

const (
	labelWidth = 9
	lineWidth  = 100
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
	return o.printState(status.State, status, func() {
		printEvent(os.Stdout, status.Last)
		printStatus(os.Stdout, status)
	})
}

// field writes a labelled paragraph, as zpool status does.
func field(w io.Writer, label, text string) {
	line := fmt.Sprintf("%*s:", labelWidth, label)
	for word := range strings.SplitSeq(ui.Text(text), " ") {
		if len(line)+1+len(word) > lineWidth && len(line) > labelWidth+1 {
			fmt.Fprintln(w, line)
			line = strings.Repeat(" ", labelWidth+1)
		}
		line += " " + word
	}
	fmt.Fprintln(w, line)
}

func table(w io.Writer, rows [][]any) {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = ui.Text(fmt.Sprint(cell))
		}
		fmt.Fprintln(t, "  "+strings.Join(cells, "\t"))
	}
	_ = t.Flush() // like the other writes to a terminal
}

func when(t time.Time) string { return t.Local().Format(time.DateTime) }

func percent(x float64) string { return strconv.FormatFloat(100*x, 'g', 10, 64) + "%" }
