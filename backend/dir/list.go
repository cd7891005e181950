package dir

import (
	"context"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
)

// List implements backend.Store. It enters only folders that can hold a match,
// and follows no symbolic link that it comes across.
func (s *Store) List(ctx context.Context, prefix, after string, fn func(backend.Object) error) error {
	var fnErr error
	err := s.with(ctx, "list objects", nil, func(root *os.Root) error {
		if !objname.ValidPrefix(prefix) {
			return nil
		}
		start, _ := path.Split(prefix)
		w := walker{root, prefix, after, func(o backend.Object) error {
			fnErr = fn(o)
			return fnErr
		}}
		return w.walk(ctx, start)
	})
	if fnErr != nil {
		return fnErr
	}
	return err
}

type walker struct {
	root          *os.Root
	prefix, after string
	fn            func(backend.Object) error
}

// walk lists folder, which is empty or ends in a slash.
func (w walker) walk(ctx context.Context, folder string) error {
	entries, err := readFolder(w.root, path.Clean(folder))
	if absent(err) && folder != "" {
		return nil
	}
	if err != nil {
		return err
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(sortName(a), sortName(b)) })
	for _, e := range entries {
		if err := ctx.Err(); err != nil {
			return err
		}
		name := folder + sortName(e)
		switch {
		case !strings.HasPrefix(name, w.prefix), !objname.Valid(folder + e.Name()):
		case name == "lost+found/": // the filesystem's own, and closed to its users
		case e.IsDir() && (name > w.after || strings.HasPrefix(w.after, name)):
			err = w.walk(ctx, name)
		case e.Type().IsRegular() && name > w.after:
			err = w.deliver(name, e)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w walker) deliver(name string, e fs.DirEntry) error {
	info, err := e.Info()
	if absent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	return w.fn(backend.Object{Name: name, Size: info.Size(), ModTime: info.ModTime()})
}

// sortName gives a folder its slash, since "a.b" sorts before "a/b".
func sortName(e fs.DirEntry) string {
	if e.IsDir() {
		return e.Name() + "/"
	}
	return e.Name()
}
