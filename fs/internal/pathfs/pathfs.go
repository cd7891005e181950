// Package pathfs is the front end for Go programs: files by path, as package os
// has them, over the operations of package vfs. It checks no permissions, and
// knows nothing of stores.
package pathfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/failstop"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
)

// Why a call can fail, apart from the errnos of POSIX.
var (
	ErrReadOnly     = errors.New("the volume is open for reading only")
	ErrLeavesVolume = errors.New("the path leads out of the volume")
)

// An FS is safe for concurrent use.
type FS struct {
	files *vfs.FS
	calls *failstop.Calls
}

// New returns the front end of a filesystem.
func New(files *vfs.FS, calls *failstop.Calls) *FS { return &FS{files, calls} }

// call runs one operation, and gives its error the form that package os does.
func (p *FS) call(ctx context.Context, op, name string, fn func(context.Context) error) error {
	err := p.calls.Do(ctx, func(callCtx context.Context) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		err := fn(callCtx)
		if err != nil && ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		}
		return explain(err)
	})
	if err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

// explain makes sure that errors.Is is not misled. Only a bare errno is about the
// file that was named. Anything else comes from the local disk or a store, and
// must not pass for a name that is free or taken, or for the end of the file.
func explain(err error) error {
	errno, ok := err.(syscall.Errno) //nolint:errorlint // as said above
	switch {
	case ok && errno == syscall.EROFS:
		return fmt.Errorf("%w: %w", ErrReadOnly, err)
	case ok || !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrExist) && !errors.Is(err, io.EOF):
		return err
	}
	kind := error(syscall.EIO)
	for _, known := range []error{segment.ErrLost, segment.ErrUnavailable} {
		if errors.Is(err, known) {
			kind = known
		}
	}
	return fmt.Errorf("%w: %s", kind, err.Error())
}

// at runs an operation on the place that a path names.
func (p *FS) at(ctx context.Context, op, name string, follow bool, fn func(place) error) error {
	return p.call(ctx, op, name, func(context.Context) error {
		pl, err := p.resolve(name, follow)
		if err != nil {
			return err
		}
		defer p.release(pl.inode)
		return absentIfStale(fn(pl))
	})
}

func newSpec(fileType uint32, perm fs.FileMode) tree.Spec {
	return tree.Spec{Mode: fileType | unixPermissions(perm), UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
}

func (p *FS) create(pl place, spec tree.Spec) error {
	if pl.inode != nil {
		return syscall.EEXIST
	}
	n, err := p.files.Create(pl.dir, pl.name, spec)
	if err == nil {
		p.release(n)
	}
	return err
}

// Stat describes a file, or with follow the file that a symbolic link leads to.
func (p *FS) Stat(ctx context.Context, name string, follow bool) (info fs.FileInfo, err error) {
	err = p.at(ctx, "stat", name, follow, func(pl place) error {
		if pl.inode == nil {
			return syscall.ENOENT
		}
		info = newInfo(name, pl.inode)
		return nil
	})
	return info, err
}

// ReadLink returns the target of a symbolic link.
func (p *FS) ReadLink(ctx context.Context, name string) (target string, err error) {
	err = p.at(ctx, "readlink", name, false, func(pl place) error {
		switch {
		case pl.inode == nil:
			return syscall.ENOENT
		case pl.inode.Type() != syscall.S_IFLNK:
			return syscall.EINVAL
		}
		target = pl.inode.Target
		return nil
	})
	return target, err
}

// Mkdir makes a folder.
func (p *FS) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return p.at(ctx, "mkdir", trimSlashes(name), false, func(pl place) error { return p.create(pl, newSpec(syscall.S_IFDIR, perm)) })
}

// MkdirAll makes a folder and those above it, as far as they are missing.
func (p *FS) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	parts := split(name)
	for i := range parts {
		dir := strings.Join(parts[:i+1], "/")
		info, err := p.Stat(ctx, dir, true)
		if errors.Is(err, fs.ErrNotExist) {
			if err = p.Mkdir(ctx, dir, perm); errors.Is(err, fs.ErrExist) { // another call was first
				info, err = p.Stat(ctx, dir, true)
			}
		}
		if err != nil {
			return err
		} else if info != nil && !info.IsDir() {
			return &fs.PathError{Op: "mkdir", Path: dir, Err: syscall.ENOTDIR}
		}
	}
	return nil
}

// Symlink makes a symbolic link.
func (p *FS) Symlink(ctx context.Context, target, name string) error {
	return p.at(ctx, "symlink", name, false, func(pl place) error {
		if target == "" || strings.ContainsRune(target, 0) {
			return syscall.EINVAL
		}
		spec := newSpec(syscall.S_IFLNK, 0o777)
		spec.Target = target
		return p.create(pl, spec)
	})
}

// Remove deletes a file, a symbolic link or an empty folder.
func (p *FS) Remove(ctx context.Context, name string) error {
	return p.at(ctx, "remove", trimSlashes(name), false, func(pl place) error {
		if pl.inode != nil && pl.inode.IsDir() || trimSlashes(name) != name {
			return p.files.Rmdir(pl.dir, pl.name)
		}
		return p.files.Unlink(pl.dir, pl.name)
	})
}

// Rename moves a name, and replaces what has the new one.
func (p *FS) Rename(ctx context.Context, oldName, newName string) error {
	from, to := trimSlashes(oldName), trimSlashes(newName)
	wantDir := from != oldName || to != newName
	err := p.at(ctx, "rename", from, false, func(source place) error {
		if wantDir && source.inode != nil && !source.inode.IsDir() {
			return syscall.ENOTDIR
		}
		target, err := p.resolve(to, false)
		if err != nil {
			return err
		}
		defer p.release(target.inode)
		return p.files.Rename(source.dir, source.name, target.dir, target.name, tree.RenameReplace)
	})
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return &os.LinkError{Op: e.Op, Old: oldName, New: newName, Err: e.Err}
	}
	return err
}

// ReadFile returns a file's content.
func (p *FS) ReadFile(ctx context.Context, name string) ([]byte, error) {
	f, err := p.Open(ctx, name, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data := []byte{}
	for {
		data = slices.Grow(data, int(min(chunkSize, f.sizeAtOpen+1)))
		n, err := f.Read(data[len(data):cap(data)])
		data = data[:len(data)+n]
		if errors.Is(err, io.EOF) {
			return data, nil
		} else if err != nil {
			return nil, err
		}
	}
}

// Replace fills a file that has no name yet, and then gives it the name in one
// step. Whatever fails, and whenever the process dies, the name has the old
// content or all of the new.
func (p *FS) Replace(ctx context.Context, name string, content io.Reader, perm fs.FileMode) error {
	var f *File
	var target place
	err := p.at(ctx, "write", name, false, func(pl place) error {
		if pl.inode != nil && pl.inode.IsDir() {
			return syscall.EISDIR
		}
		n, err := p.files.CreateUnnamed(pl.dir, newSpec(syscall.S_IFREG, perm))
		if err == nil {
			f, target = p.newFile(ctx, name, n, os.O_WRONLY), pl
		}
		return err
	})
	if err != nil {
		return err
	}
	defer f.Close() // which deletes the file if it has no name
	if _, err := io.Copy(f, content); err != nil {
		return err
	}
	return p.call(ctx, "write", name, func(context.Context) error {
		return absentIfStale(p.files.LinkOver(f.ino, target.dir, target.name))
	})
}
