package fs

import (
	"errors"
	"fmt"
	"os"
	"path"
	"syscall"

	"github.com/porfs/porfs/fs/internal/tree"
)

// chunkSize is the most that the kernel reads or writes at once.
const chunkSize = 1 << 20

// WriteFile makes or replaces a file, in a folder that exists, without FUSE.
func (v *Volume) WriteFile(name string, data []byte) error {
	dirName, base := path.Split(path.Clean("/" + name))
	state := v.db.Snapshot()
	defer state.Close()
	n, err := tree.Reader{Reader: state}.Resolve(dirName)
	if err == nil {
		if err = v.files.Unlink(n.Ino, base); err == nil || errors.Is(err, syscall.ENOENT) {
			n, err = v.files.Create(n.Ino, base, tree.Spec{Mode: syscall.S_IFREG | 0o644, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())})
		}
	}
	if err == nil {
		err = v.files.Release(n.Ino, 1)
	}
	for off := 0; err == nil && off < len(data); off += chunkSize {
		_, err = v.files.Write(v.ctx, n.Ino, uint64(off), data[off:min(off+chunkSize, len(data))])
	}
	if err != nil {
		return fmt.Errorf("writing %q: %w", name, err)
	}
	return nil
}

// ReadFile returns the content of a file, without FUSE.
func (v *Volume) ReadFile(name string) ([]byte, error) {
	state := v.db.Snapshot()
	defer state.Close()
	n, err := tree.Reader{Reader: state}.Resolve(name)
	var data []byte
	for read := chunkSize; err == nil && read > 0; {
		buf := make([]byte, min(chunkSize, n.Size+1))
		read, err = v.files.Read(v.ctx, n.Ino, uint64(len(data)), buf)
		data = append(data, buf[:read]...)
	}
	if err != nil {
		return nil, fmt.Errorf("reading %q: %w", name, err)
	}
	return data, nil
}
