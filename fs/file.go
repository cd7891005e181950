package fs

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/porfs/porfs/fs/internal/pathfs"
)

// FS returns the volume's files, or those of the snapshot that it was opened on.
// The result also implements ReadDirFS, ReadFileFS, ReadLinkFS and StatFS. Like
// every fs.FS, it cannot open a name that is not UTF-8; Open can.
func (v *Volume) FS() fs.FS { return v.paths.IOFS(v.guard.Context()) }

// ReadFile returns the content of a file. It first cleans the name as path.Clean does.
func (v *Volume) ReadFile(name string) ([]byte, error) {
	return v.paths.ReadFile(v.guard.Context(), cleanPath(name))
}

// WriteFile is ReplaceFile for bytes in memory, with mode 0644. It cleans the name as ReadFile does.
func (v *Volume) WriteFile(name string, data []byte) error {
	return v.ReplaceFile(v.guard.Context(), cleanPath(name), bytes.NewReader(data), 0o644)
}

func cleanPath(name string) string { return cmp.Or(path.Clean("/" + name)[1:], ".") }

// ReplaceFile makes a new file of all that content gives, in a folder that
// exists. It then takes the name from any file or symbolic link that has it, in
// one step. So if it fails, or the process dies, the old file is still whole.
func (v *Volume) ReplaceFile(ctx context.Context, name string, content io.Reader, perm fs.FileMode) error {
	return v.paths.Replace(ctx, name, content, perm)
}

// Open opens a file or folder for reading.
func (v *Volume) Open(ctx context.Context, name string) (*File, error) {
	return v.OpenFile(ctx, name, os.O_RDONLY, 0)
}

// Create opens a file for reading and writing. Like os.Create, it empties one
// that exists at once; ReplaceFile keeps that until the new content is complete.
func (v *Volume) Create(ctx context.Context, name string) (*File, error) {
	return v.OpenFile(ctx, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o644)
}

// OpenFile takes the flags of os.OpenFile. No umask applies to perm. When ctx
// ends, so do all calls on the file but Close.
func (v *Volume) OpenFile(ctx context.Context, name string, flag int, perm fs.FileMode) (*File, error) {
	f, err := v.paths.Open(ctx, name, flag, perm)
	if err != nil {
		return nil, err
	}
	return &File{f}, nil
}

// Mkdir makes a folder.
func (v *Volume) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return v.paths.Mkdir(ctx, name, perm)
}

// MkdirAll makes a folder and those above it, as far as they are missing.
func (v *Volume) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	return v.paths.MkdirAll(ctx, name, perm)
}

// Symlink makes name a symbolic link to target.
func (v *Volume) Symlink(ctx context.Context, target, name string) error {
	return v.paths.Symlink(ctx, target, name)
}

// Rename moves a file or folder, and replaces what has the new name, in one
// step. Its error is an *os.LinkError.
func (v *Volume) Rename(ctx context.Context, oldName, newName string) error {
	return v.paths.Rename(ctx, oldName, newName)
}

// Remove deletes a file, a symbolic link or an empty folder. A file that is open
// can be used until it is closed.
func (v *Volume) Remove(ctx context.Context, name string) error { return v.paths.Remove(ctx, name) }

// A File is an open file or folder of a volume. Its methods do what those of
// os.File do, and it is safe for concurrent use.
type File struct{ file *pathfs.File }

// Name returns the name that the file was opened by.
func (f *File) Name() string { return f.file.Name() }

// Stat describes the file as it is now.
func (f *File) Stat() (fs.FileInfo, error) { return f.file.Stat() }

// Read implements io.Reader. It gives the bytes that were written, or an error.
func (f *File) Read(b []byte) (int, error) { return f.file.Read(b) }

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(b []byte, off int64) (int, error) { return f.file.ReadAt(b, off) }

// Write implements io.Writer. It waits while the spool is full.
func (f *File) Write(b []byte) (int, error) { return f.file.Write(b) }

// WriteAt implements io.WriterAt.
func (f *File) WriteAt(b []byte, off int64) (int, error) { return f.file.WriteAt(b, off) }

// Seek implements io.Seeker.
func (f *File) Seek(offset int64, whence int) (int64, error) { return f.file.Seek(offset, whence) }

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error { return f.file.Truncate(size) }

// ReadDir returns the next count entries of a folder in the order of their
// creation, or all that are left if count is not positive.
func (f *File) ReadDir(count int) ([]fs.DirEntry, error) { return f.file.ReadDir(count) }

// Sync makes all changes to the volume so far survive a crash of this machine.
// It waits for the stores only with Options.RemoteFsync; Volume.Sync always does.
func (f *File) Sync() error { return f.file.Sync() }

// Close does not sync.
func (f *File) Close() error { return f.file.Close() }
