package main

import (
	"cmp"
	"fmt"
	"os"

	"github.com/spf13/pflag"

	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

func addExportFlag(f *pflag.FlagSet, to *string) {
	f.StringVar(to, "to", "", "new `file` to write, or - for standard output")
}

// saveExport opens the file that --to names, calls export, and moves the result there.
func saveExport(to, what string, export func() (operation.Export, error)) (err error) {
	out, messages := os.Stdout, os.Stderr
	switch {
	case to == "" || to == "-" && ui.IsTerminal(os.Stdout):
		return usagef("--to must name the file to write")
	case to != "-":
		if out, err = os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return err
		}
		messages = os.Stdout
	}
	e, err := export()
	var size int64
	if err == nil {
		size, err = e.MoveTo(out)
	}
	if to != "-" {
		if err = cmp.Or(err, out.Sync(), out.Close()); err != nil {
			_ = os.Remove(to) // the first error is the one to report
		}
	}
	if err == nil {
		fmt.Fprintf(messages, "Wrote %s %s, in %s. Keep the file from the store.\n", what, ui.Count(e.Segments, "segment"), ui.Bytes(size))
	}
	return err
}
