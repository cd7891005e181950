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
	var n *tree.Inode
	err := v.files.Grow(func(t *tree.Tx) error {
		dirName, base := path.Split(path.Clean("/" + name))
		dir, err := t.Resolve(dirName)
		if err != nil {
			return err
		}
		if err := t.Remove(dir.Ino, base, false); err != nil && !errors.Is(err, syscall.ENOENT) {
			return err
		}
		n, err = t.Create(dir.Ino, base, tree.Spec{Mode: syscall.S_IFREG | 0o644, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())})
		return err
	})
	for off := 0; err == nil && off < len(data); off += chunkSize {
		_, err = v.files.Write(n.Ino, uint64(off), data[off:min(off+chunkSize, len(data))], nil)
	}
	if err != nil {
		return fmt.Errorf("writing %q: %w", name, err)
	}
	return nil
}

// ReadFile returns the content of a file, without FUSE.
func (v *Volume) ReadFile(name string) ([]byte, error) {
	var n *tree.Inode
	err := v.files.View(func(r tree.Reader) (err error) {
		n, err = r.Resolve(name)
		return err
	})
	var data []byte
	for read := chunkSize; err == nil && read > 0; {
		buf := make([]byte, min(chunkSize, n.Size+1))
		read, err = v.files.Read(n.Ino, uint64(len(data)), buf)
		data = append(data, buf[:read]...)
	}
	if err != nil {
		return nil, fmt.Errorf("reading %q: %w", name, err)
	}
	return data, nil
}
