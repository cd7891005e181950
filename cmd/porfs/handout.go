package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/pflag"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// A handout is a file for an outside auditor. The process that has the volume
// leaves it in the state folder, since the place where it is wanted may be one
// that only the command can reach, or in the mount itself.
type handout struct {
	Path     string
	Segments int
}

const handoutPattern = "handout-*"

func (s *session) prepareHandout(ctx context.Context, write func(io.Writer) (*audit.Manifest, error)) (handout, error) {
	leftovers, _ := filepath.Glob(filepath.Join(s.state.Dir(), handoutPattern)) // of commands that were killed
	for _, name := range leftovers {
		if info, err := os.Stat(name); err == nil && time.Since(info.ModTime()) > time.Hour {
			_ = os.Remove(name) // the next call tries again
		}
	}
	file, err := os.CreateTemp(s.state.Dir(), handoutPattern)
	if err != nil {
		return handout{}, err
	}
	w := bufio.NewWriter(file)
	m, err := write(w)
	if err = cmp.Or(err, w.Flush(), file.Close(), ctx.Err()); err != nil {
		return handout{}, errors.Join(err, os.Remove(file.Name()))
	}
	return handout{file.Name(), len(m.Segments)}, nil
}

func addHandoutFlag(f *pflag.FlagSet, to *string) {
	f.StringVar(to, "to", "", "new `file` to write, or - for standard output")
}

// deliver has a handout made, and moves it to where --to says.
func deliver(to, what string, prepare func() (handout, error)) (err error) {
	out, report := os.Stdout, os.Stderr
	switch {
	case to == "" || to == "-" && ui.IsTerminal(os.Stdout):
		return usagef("--to must name the file to write")
	case to != "-":
		if out, err = os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return err
		}
		report = os.Stdout
	}
	h, err := prepare()
	var size int64
	if err == nil {
		size, err = h.moveTo(out)
	}
	if to != "-" {
		if err = cmp.Or(err, out.Sync(), out.Close()); err != nil {
			_ = os.Remove(to) // the first error is the one to tell
		}
	}
	if err == nil {
		fmt.Fprintf(report, "Wrote %s %s, in %s. Keep the file from the store.\n", what, ui.Count(h.Segments, "segment"), ui.Bytes(size))
	}
	return err
}

func (h handout) moveTo(w io.Writer) (int64, error) {
	file, err := os.Open(h.Path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	if err := os.Remove(h.Path); err != nil {
		return 0, err
	}
	return io.Copy(w, file)
}
