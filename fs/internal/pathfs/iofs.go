package pathfs

import (
	"context"
	"io/fs"
	"os"
	"slices"
	"strings"
)

// IOFS returns the files as an fs.FS, whose calls end when ctx does.
func (p *FS) IOFS(ctx context.Context) fs.FS { return ioFS{p, ctx} }

type ioFS struct {
	paths *FS
	ctx   context.Context
}

var _ interface {
	fs.ReadDirFS
	fs.ReadFileFS
	fs.ReadLinkFS
	fs.StatFS
} = ioFS{}

// withValid calls fn only for a name that package io/fs allows.
func withValid[T any](op, name string, fn func() (T, error)) (none T, err error) {
	if !fs.ValidPath(name) {
		return none, &fs.PathError{Op: op, Path: name, Err: fs.ErrInvalid}
	}
	return fn()
}

func (i ioFS) Open(name string) (fs.File, error) {
	return withValid("open", name, func() (fs.File, error) {
		f, err := i.paths.Open(i.ctx, name, os.O_RDONLY, 0)
		if err != nil {
			return nil, err
		}
		return f, nil
	})
}

func (i ioFS) ReadFile(name string) ([]byte, error) {
	return withValid("open", name, func() ([]byte, error) { return i.paths.ReadFile(i.ctx, name) })
}

func (i ioFS) Stat(name string) (fs.FileInfo, error) {
	return withValid("stat", name, func() (fs.FileInfo, error) { return i.paths.Stat(i.ctx, name, true) })
}

func (i ioFS) Lstat(name string) (fs.FileInfo, error) {
	return withValid("lstat", name, func() (fs.FileInfo, error) { return i.paths.Stat(i.ctx, name, false) })
}

func (i ioFS) ReadLink(name string) (string, error) {
	return withValid("readlink", name, func() (string, error) { return i.paths.ReadLink(i.ctx, name) })
}

func (i ioFS) ReadDir(name string) ([]fs.DirEntry, error) {
	return withValid("open", name, func() ([]fs.DirEntry, error) {
		dir, err := i.paths.Open(i.ctx, name, os.O_RDONLY, 0)
		if err != nil {
			return nil, err
		}
		defer dir.Close()
		entries, err := dir.ReadDir(-1)
		slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
		return entries, err
	})
}
