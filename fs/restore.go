package fs

import (
	"cmp"
	"context"
	"time"

	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/fs/internal/restore"
)

// A RestoreReport says what Restore has copied.
type RestoreReport struct {
	Head     string           `json:"head"`  // that was copied from
	Time     time.Time        `json:"time"`  // when that was made
	Files    int64            `json:"files"` // of any type, folders too
	Bytes    int64            `json:"bytes"`
	Problems []RestoreProblem `json:"problems"`
}

// A RestoreProblem is a file that was not copied, or not all of it.
type RestoreProblem struct {
	Path  string `json:"path"` // from the volume's root
	Cause string `json:"cause"`
	// Lost says that the volume lacks the data. Other problems may pass.
	Lost bool `json:"lost"`
	// Saved is where the readable part went, with zeros for the missing bytes.
	Saved        string `json:"saved_as,omitempty"`
	MissingBytes int64  `json:"missing_bytes,omitempty"`
}

// Restore copies a file or folder into the folder target, or the content of
// the root if path is "/". It replaces files of the same name, follows no
// symbolic link below target, and goes on after a problem with any one file.
// As in a mount, /.snapshots/NAME leads into a snapshot. progress may be nil.
func (v *Volume) Restore(ctx context.Context, path, target string, progress func(done, total int64)) (RestoreReport, error) {
	report := RestoreReport{Problems: []RestoreProblem{}}
	err := v.calls.Do(ctx, func(ctx context.Context) error {
		v.files.Freshen()
		head, state := v.freezeShown()
		defer state.Close()
		report.Head, report.Time = cmp.Or(v.opts.Head, head.Number.String()), head.Time
		shown, snapshot, path, err := treeOf(state, path)
		if err != nil {
			return err
		}
		job := restore.Job{
			Tree: shown, Snapshot: snapshot, Files: v.files, Client: v.stores.Client, Progress: progress,
			Problem: func(p restore.Problem) { report.Problems = append(report.Problems, RestoreProblem(p)) },
			Reachable: func() error {
				_, err := v.stores.Anchor.ListHeads(ctx, anchor.Number{1 << 62})
				return err
			},
		}
		top, err := job.Tree.Resolve(path)
		if err == nil {
			report.Files, report.Bytes, err = job.Run(ctx, top, path, target)
		}
		return err
	})
	return report, err
}
