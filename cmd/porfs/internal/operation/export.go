package operation

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
)

// exportPattern names the exports in a state folder. It stays as it is, so that
// those which other versions have left behind are removed too.
const exportPattern = "handout-*"

// An Export is a file for an outside auditor. The process that has the volume
// leaves it in the state folder, since the place where it is wanted may be one
// that only the command can reach, or in the mount itself.
type Export struct {
	Path     string
	Segments int
}

// ExportKey writes an audit-only key.
var ExportKey = define("key export", func(ctx context.Context, s *session.Session, _ None, _ Progress) (Export, error) {
	return writeExport(ctx, s.State.Dir(), s.Auditor.ExportKey)
})

// ExportTickets writes challenges with their responses.
var ExportTickets = define("audit tickets", func(ctx context.Context, s *session.Session, terms audit.TicketTerms, show Progress) (Export, error) {
	return writeExport(ctx, s.State.Dir(), func(w io.Writer) (*audit.Manifest, error) {
		return s.Auditor.WriteTickets(ctx, w, terms, SegmentProgress(show))
	})
})

func writeExport(ctx context.Context, dir string, write func(io.Writer) (*audit.Manifest, error)) (Export, error) {
	leftovers, _ := filepath.Glob(filepath.Join(dir, exportPattern)) // of commands that were killed
	for _, name := range leftovers {
		if info, err := os.Stat(name); err == nil && time.Since(info.ModTime()) > time.Hour {
			_ = os.Remove(name) // the next call tries again
		}
	}
	file, err := os.CreateTemp(dir, exportPattern)
	if err != nil {
		return Export{}, err
	}
	w := bufio.NewWriter(file)
	m, err := write(w)
	if err = cmp.Or(err, w.Flush(), file.Close(), ctx.Err()); err != nil {
		return Export{}, errors.Join(err, os.Remove(file.Name()))
	}
	return Export{file.Name(), len(m.Segments)}, nil
}

// MoveTo removes the export from the state folder, and copies it to w.
func (e Export) MoveTo(w io.Writer) (int64, error) {
	file, err := os.Open(e.Path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	if err := os.Remove(e.Path); err != nil {
		return 0, err
	}
	return io.Copy(w, file)
}
