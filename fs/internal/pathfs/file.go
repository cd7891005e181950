package pathfs

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
)

const (
	// chunkSize is the most that is read or written in one operation, as by the kernel.
	chunkSize = 1 << 20
	// pageEntries is the most entries of a folder that are read in one operation.
	pageEntries = 256

	accessModes = os.O_RDONLY | os.O_WRONLY | os.O_RDWR
	knownFlags  = accessModes | os.O_APPEND | os.O_CREATE | os.O_EXCL | os.O_TRUNC | os.O_SYNC
)

// A File is open. It is safe for concurrent use, and its methods are those of os.File.
type File struct {
	fs         *FS
	ctx        context.Context
	name       string
	ino        uint64
	flag       int
	isDir      bool
	sizeAtOpen uint64
	unpin      func()

	// closeMu is held shared during each call, and alone by Close. It is taken after mu.
	closeMu sync.RWMutex
	closed  bool // guarded by closeMu

	mu     sync.Mutex // guards the fields below, and is held for a call that uses them
	offset int64
	page   vfs.Page // the next of a folder
}

// Open does what os.OpenFile does. All calls on the file end when ctx does.
func (p *FS) Open(ctx context.Context, name string, flag int, perm fs.FileMode) (f *File, err error) {
	err = p.call(ctx, "open", name, func(context.Context) error {
		unpin := func() {}
		if err := p.files.CheckWritable(); err != nil && flag&^os.O_SYNC != os.O_RDONLY {
			return err
		} else if err != nil { // another machine may delete the file while it is open
			pin := p.files.Pin()
			unpin = func() { p.files.Unpin(pin) }
		}
		n, err := p.openInode(name, flag, perm)
		if err != nil {
			unpin()
			return absentIfStale(err)
		}
		f = p.newFile(ctx, name, n, flag)
		f.unpin = unpin
		return nil
	})
	return f, err
}

// newFile takes over a reference.
func (p *FS) newFile(ctx context.Context, name string, n *tree.Inode, flag int) *File {
	return &File{fs: p, ctx: ctx, name: name, ino: n.Ino, flag: flag, isDir: n.IsDir(), sizeAtOpen: n.Size, unpin: func() {}}
}

// openInode returns a reference.
func (p *FS) openInode(name string, flag int, perm fs.FileMode) (*tree.Inode, error) {
	writes, creates := flag&accessModes != os.O_RDONLY, flag&os.O_CREATE != 0
	exclusive := creates && flag&os.O_EXCL != 0
	if flag&^knownFlags != 0 || flag&accessModes == accessModes || flag&os.O_TRUNC != 0 && !writes {
		return nil, syscall.EINVAL
	}
	pl, err := p.resolve(name, !exclusive)
	for err == nil && pl.inode == nil && creates {
		n, createErr := p.files.Create(pl.dir, pl.name, newSpec(syscall.S_IFREG, perm))
		if exclusive || !errors.Is(createErr, syscall.EEXIST) {
			return n, createErr
		}
		pl, err = p.resolve(name, true) // another call was first
	}
	switch {
	case err != nil:
	case pl.inode == nil:
		err = syscall.ENOENT
	case exclusive:
		err = syscall.EEXIST
	case pl.inode.IsDir() && (writes || creates):
		err = syscall.EISDIR
	case flag&os.O_TRUNC != 0:
		_, err = p.files.SetAttr(pl.inode.Ino, resize(0))
	}
	if err != nil {
		p.release(pl.inode)
		return nil, err
	}
	return pl.inode, nil
}

func resize(size int64) tree.AttrChange {
	return tree.AttrChange{Size: new(uint64(size)), MtimeNow: true}
}

func (f *File) call(op string, fn func(context.Context) error) error {
	f.closeMu.RLock()
	defer f.closeMu.RUnlock()
	if f.closed {
		return &fs.PathError{Op: op, Path: f.name, Err: fs.ErrClosed}
	}
	return f.fs.call(f.ctx, op, f.name, fn)
}

// Name returns the name that the file was opened by.
func (f *File) Name() string { return f.name }

// Close waits for the calls that are running. It works even if the file's context has ended.
func (f *File) Close() error {
	f.closeMu.Lock()
	defer f.closeMu.Unlock()
	if f.closed {
		return &fs.PathError{Op: "close", Path: f.name, Err: fs.ErrClosed}
	}
	f.closed = true
	return f.fs.call(context.WithoutCancel(f.ctx), "close", f.name, func(context.Context) error {
		f.unpin()
		return f.fs.files.Release(f.ino, 1)
	})
}

// Stat describes the file as it is now.
func (f *File) Stat() (info fs.FileInfo, err error) {
	err = f.call("stat", func(context.Context) error {
		n, err := f.fs.files.GetAttr(f.ino)
		if err == nil {
			info = newInfo(f.name, n)
		}
		return err
	})
	return info, err
}

// Read implements io.Reader.
func (f *File) Read(b []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(b, f.offset)
	f.offset += int64(n)
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(b []byte, off int64) (done int, err error) {
	err = f.call("read", func(ctx context.Context) error {
		if f.flag&accessModes == os.O_WRONLY {
			return syscall.EBADF
		} else if off < 0 {
			return syscall.EINVAL
		}
		for chunk := range slices.Chunk(b, chunkSize) {
			n, err := f.fs.files.Read(ctx, f.ino, uint64(off)+uint64(done), chunk)
			done += n
			if err != nil || n < len(chunk) {
				return err
			}
		}
		return nil
	})
	if err == nil && done < len(b) {
		err = io.EOF
	}
	return done, err
}

// Write implements io.Writer.
func (f *File) Write(b []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.write(b, func(ctx context.Context, chunk []byte) error {
		if f.flag&os.O_APPEND == 0 {
			return f.writeChunk(ctx, chunk, &f.offset)
		}
		n, err := f.fs.files.Append(ctx, f.ino, chunk)
		if err == nil {
			f.offset = int64(n.Size)
		}
		return err
	})
}

// WriteAt implements io.WriterAt.
func (f *File) WriteAt(b []byte, off int64) (int, error) {
	if off < 0 || f.flag&os.O_APPEND != 0 {
		return 0, &fs.PathError{Op: "write", Path: f.name, Err: syscall.EINVAL}
	}
	return f.write(b, func(ctx context.Context, chunk []byte) error { return f.writeChunk(ctx, chunk, &off) })
}

// writeChunk advances off past the chunk.
func (f *File) writeChunk(ctx context.Context, chunk []byte, off *int64) error {
	_, err := f.fs.files.Write(ctx, f.ino, uint64(*off), chunk)
	if err == nil {
		*off += int64(len(chunk))
	}
	return err
}

func (f *File) write(b []byte, writeChunk func(context.Context, []byte) error) (done int, err error) {
	err = f.call("write", func(ctx context.Context) error {
		if f.flag&accessModes == os.O_RDONLY {
			return syscall.EBADF
		}
		for chunk := range slices.Chunk(b, chunkSize) {
			if err := ctx.Err(); err != nil {
				return err
			} else if err := writeChunk(ctx, chunk); err != nil {
				return err
			}
			done += len(chunk)
		}
		if f.flag&os.O_SYNC != 0 {
			return f.fs.files.Fsync(ctx)
		}
		return nil
	})
	return done, err
}

// Seek implements io.Seeker. In a folder, it starts the listing again.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.call("seek", func(context.Context) error {
		switch whence {
		case io.SeekStart:
		case io.SeekCurrent:
			offset += f.offset
		case io.SeekEnd:
			n, err := f.fs.files.GetAttr(f.ino)
			if err != nil {
				return err
			}
			offset += newInfo(f.name, n).Size()
		default:
			return syscall.EINVAL
		}
		if offset < 0 || f.isDir && offset > 0 {
			return syscall.EINVAL
		}
		f.offset, f.page = offset, vfs.Page{}
		return nil
	})
	return f.offset, err
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error {
	return f.call("truncate", func(context.Context) error {
		if size < 0 || f.flag&accessModes == os.O_RDONLY {
			return syscall.EINVAL
		}
		_, err := f.fs.files.SetAttr(f.ino, resize(size))
		return err
	})
}

// Sync does what fsync does on a mount.
func (f *File) Sync() error { return f.call("sync", f.fs.files.Fsync) }

// ReadDir implements fs.ReadDirFile.
func (f *File) ReadDir(count int) (entries []fs.DirEntry, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for more := true; more && err == nil && (count <= 0 || len(entries) < count); {
		f.page.Inodes, f.page.Limit = true, pageEntries
		if count > 0 {
			f.page.Limit = min(pageEntries, count-len(entries))
		}
		err = f.call("readdir", func(context.Context) error {
			if !f.isDir {
				return syscall.ENOTDIR
			}
			l, err := f.fs.files.ReadDir(f.ino, f.page)
			for _, e := range l.Entries {
				f.fs.release(e.Inode)
				entries = append(entries, fs.FileInfoToDirEntry(info{e.Name, e.Inode}))
				f.page.After, f.page.End = e.Cursor, l.End
			}
			more = len(l.Entries) == f.page.Limit
			return err
		})
	}
	if err == nil && count > 0 && len(entries) == 0 {
		err = io.EOF
	}
	return entries, err
}
