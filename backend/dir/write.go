package dir

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/objname"
)

// staleAfter is the age at which a temporary file's writer counts as dead.
const staleAfter = time.Hour

// Put implements backend.Store.
func (s *Store) Put(ctx context.Context, name string, data []byte) error {
	return s.write(ctx, name, data, func(root *os.Root, temp string) error {
		return root.Rename(temp, name)
	})
}

// Create implements backend.Store. On a filesystem with hard links, only one of
// several racing calls succeeds.
func (s *Store) Create(ctx context.Context, name string, data []byte) error {
	return s.write(ctx, name, data, func(root *os.Root, temp string) error {
		err := root.Link(temp, name)
		if errors.Is(err, syscall.EPERM) || errors.Is(err, errors.ErrUnsupported) {
			if _, err = root.Lstat(name); absent(err) {
				return root.Rename(temp, name)
			}
		}
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		// Whoever made the name, it is ours if it holds our bytes.
		held := make([]byte, len(data)+1)
		n, err := read(ctx, root, name, 0, held)
		if errors.Is(err, backend.ErrNotFound) || err == nil && !bytes.Equal(held[:n], data) {
			return backend.ErrExists
		}
		return err
	})
}

// write makes data durable in a temporary file, which publish gives its name.
// Temporary files all live at the top, where a sweep finds them without a walk.
//
// It cannot use internal/atomicfile. Every path here goes through an os.Root, so
// that a link in an untrusted store leads nowhere outside it, and Create
// publishes with a hard link, which never replaces a file.
func (s *Store) write(ctx context.Context, name string, data []byte, publish func(root *os.Root, temp string) error) error {
	return s.with(ctx, "write", []string{name}, func(root *os.Root) error {
		if err := s.prepare(root, path.Dir(name)); err != nil {
			return err
		}
		temp := objname.TempPrefix + rand.Text()
		f, err := root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		defer func() { _ = root.Remove(temp) }() // If this fails, a later sweep removes it.
		if _, err = f.Write(data); err == nil {
			err = f.Sync()
		}
		if err := cmp.Or(err, f.Close()); err != nil {
			return err
		}
		if err := publish(root, temp); err != nil {
			return err
		}
		return syncFolder(root, path.Dir(name))
	})
}

// prepare makes folder, and sweeps if that is due. The lock keeps other writers
// from relying on a new folder before it is durable.
func (s *Store) prepare(root *os.Root, folder string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.lastSweep) > staleAfter {
		s.lastSweep = time.Now()
		sweep(root)
	}
	return makeFolder(root, folder)
}

func makeFolder(root *os.Root, folder string) error {
	if folder == "." {
		return nil
	}
	if err := makeFolder(root, path.Dir(folder)); err != nil {
		return err
	}
	err := root.Mkdir(folder, 0o700)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return syncFolder(root, path.Dir(folder))
}

// sweep removes what crashed writers left. A failure only wastes space.
func sweep(root *os.Root) {
	entries, _ := readFolder(root, ".")
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), objname.TempPrefix) {
			continue
		}
		if info, err := e.Info(); err == nil && time.Since(info.ModTime()) > staleAfter {
			_ = root.Remove(e.Name())
		}
	}
}

// Delete implements backend.Store.
func (s *Store) Delete(ctx context.Context, names ...string) error {
	return s.with(ctx, "delete", names, func(root *os.Root) error {
		changed := map[string]bool{}
		for _, name := range names {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := root.Remove(name); err == nil {
				changed[path.Dir(name)] = true
			} else if !absent(err) && !errors.Is(err, syscall.ENOTEMPTY) { // a folder is no object
				return err
			}
		}
		for folder := range changed {
			if err := syncFolder(root, folder); err != nil {
				return err
			}
		}
		return nil
	})
}

func syncFolder(root *os.Root, folder string) error {
	f, err := openFolder(root, folder)
	if err != nil {
		return err
	}
	defer f.Close()
	// Some network filesystems cannot sync a folder, and commit names at once.
	if err := f.Sync(); !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}
