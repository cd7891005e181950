package fs

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/snapshot/compare"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
)

// A Difference is one thing that has happened to a path.
type Difference struct {
	Kind string `json:"kind"` // "added", "changed", "removed" or "renamed"
	Path string `json:"path"`
	From string `json:"from,omitempty"` // of a rename, the earlier path
	Type string `json:"type"`           // "file", "folder", "symlink" or "special"
}

// A Version is one content that a path has had.
type Version struct {
	Type      string    `json:"type"` // as in a Difference
	Size      uint64    `json:"size"` // of a folder, the number of its entries
	Modified  time.Time `json:"modified"`
	Snapshots []string  `json:"snapshots"` // that have it, oldest first
	Current   bool      `json:"current"`   // the path has it now
}

func typeName(fileType uint32) string {
	return cmp.Or(map[uint32]string{syscall.S_IFREG: "file", syscall.S_IFDIR: "folder", syscall.S_IFLNK: "symlink"}[fileType], "special")
}

// Diff returns what leads from one snapshot to another, by path. An empty name stands for the files
// as they are. What lies in a renamed folder is not listed, unless it has changed too.
func (v *Volume) Diff(ctx context.Context, from, to string) ([]Difference, error) {
	list := []Difference{}
	err := v.compare(ctx, func(ctx context.Context, state meta.Reader) error {
		var sides [2]*kept.Snapshot
		for i, name := range []string{from, to} {
			if s, err := snapshot.Find(state, name); name != "" && err != nil {
				return err
			} else if name != "" {
				sides[i] = &s
			}
		}
		found, err := compare.Diff(ctx, state, sides[0], sides[1])
		for _, d := range found {
			list = append(list, Difference{d.Kind, d.Path, d.From, typeName(d.Type)})
		}
		return err
	})
	return list, err
}

// Versions returns the distinct contents that a path has in the snapshots and now, oldest first. It
// follows no symbolic link, and reads no data: bytes that were written a second time count as others.
// If the path is nowhere, the error matches fs.ErrNotExist.
func (v *Volume) Versions(ctx context.Context, path string) (list []Version, err error) {
	err = v.compare(ctx, func(_ context.Context, state meta.Reader) error {
		if copies, err := snapshot.AnyCopied(state); err != nil || copies {
			return cmp.Or(err, snapshot.ErrCopied)
		}
		_, _, path, err := treeOf(state, path)
		if err != nil {
			return err
		}
		found, err := compare.Versions(state, path)
		if err == nil && len(found) == 0 {
			return fmt.Errorf("%q is neither in the volume nor in any snapshot: %w", path, fs.ErrNotExist)
		}
		for _, f := range found {
			list = append(list, Version{typeName(f.Inode.Type()), f.Inode.Size, f.Inode.Mtime, append([]string{}, f.Snapshots...), f.Current})
		}
		return err
	})
	return list, err
}

func (v *Volume) compare(ctx context.Context, fn func(context.Context, meta.Reader) error) error {
	v.files.Freshen()
	return v.calls.Do(ctx, func(ctx context.Context) error {
		state := v.local.DB.Snapshot()
		defer state.Close()
		return fn(ctx, state)
	})
}
