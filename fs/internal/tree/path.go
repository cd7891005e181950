package tree

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/porfs/porfs/fs/internal/meta"
)

// Resolve returns the inode at a path from the top folder. It follows no
// symbolic link, and its error names the path.
func (r Reader) Resolve(name string) (*Inode, error) {
	n, err := r.Inode(Root)
	for part := range strings.SplitSeq(path.Clean("/"+name), "/") {
		switch {
		case err != nil || part == "":
		case !n.IsDir():
			err = syscall.ENOTDIR
		default:
			n, err = r.Lookup(n.Ino, part)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%q in the volume: %w", name, err)
	}
	return n, nil
}

// Walk calls fn for everything below a folder, whose path is given, each
// folder before what it holds.
func (r Reader) Walk(dir uint64, dirPath string, fn func(path string, e Entry) error) error {
	return r.walk(dir, dirPath, map[uint64]bool{}, fn)
}

func insideItself(dir uint64) error {
	return fmt.Errorf("folder %d is inside itself: %w", dir, meta.ErrMalformed)
}

func (r Reader) walk(dir uint64, dirPath string, above map[uint64]bool, fn func(path string, e Entry) error) error {
	if above[dir] {
		return insideItself(dir)
	}
	above[dir] = true
	defer delete(above, dir)
	return r.List(dir, 0, func(e Entry) error {
		name := path.Join(dirPath, e.Name)
		if err := fn(name, e); err != nil || e.Type != syscall.S_IFDIR {
			return err
		}
		return r.walk(e.Ino, name, above, fn)
	})
}

// Paths returns all paths of some inodes, sorted.
func (r Reader) Paths(inos map[uint64]bool) (paths []string, err error) {
	if len(inos) == 0 {
		return nil, nil
	}
	err = r.Walk(Root, "/", func(path string, e Entry) error {
		if inos[e.Ino] {
			paths = append(paths, path)
		}
		return nil
	})
	slices.Sort(paths)
	return paths, err
}
