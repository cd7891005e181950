package pathfs

import (
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/porfs/porfs/fs/internal/tree"
)

// maxLinks is how many symbolic links one path may lead through, as on Linux.
const maxLinks = 40

// A place is a name in a folder.
type place struct {
	dir   uint64
	name  string      // may be "." or ".."
	inode *tree.Inode // with a reference; nil if the name is free
}

// split returns the parts of a path. A slash at its end asks for a folder, as "/." does.
func split(name string) []string {
	if trimmed := trimSlashes(name); trimmed != name {
		name = trimmed + "/."
	}
	return slices.DeleteFunc(strings.Split(name, "/"), func(part string) bool { return part == "" })
}

func trimSlashes(name string) string { return strings.TrimRight(name, "/") }

// resolve follows the symbolic links in a path, and with follow one at its end too.
func (p *FS) resolve(name string, follow bool) (place, error) {
	dir, rest := uint64(tree.Root), split(name)
	for links := 0; ; {
		part := "."
		if len(rest) > 0 {
			part, rest = rest[0], rest[1:]
		}
		if part == ".." && dir == tree.Root {
			return place{}, ErrLeavesVolume
		}
		n, err := p.files.Lookup(dir, part)
		last := len(rest) == 0
		if errors.Is(err, syscall.ENOENT) && last {
			return place{dir: dir, name: part}, nil
		} else if err != nil {
			return place{}, absentIfStale(err)
		}
		isLink := n.Type() == syscall.S_IFLNK
		if last && (!isLink || !follow) {
			return place{dir, part, n}, nil
		}
		p.release(n)
		switch {
		case n.IsDir():
			dir = n.Ino
		case !isLink:
			return place{}, syscall.ENOTDIR
		case path.IsAbs(n.Target): // on a mount it would lead to the machine's own files
			return place{}, ErrLeavesVolume
		case links == maxLinks:
			return place{}, syscall.ELOOP
		default:
			links, rest = links+1, append(split(n.Target), rest...)
		}
	}
}

// release takes nil too.
func (p *FS) release(n *tree.Inode) {
	if n != nil {
		_ = p.files.Release(n.Ino, 1) // if an orphan cannot be deleted now, the next writer deletes it
	}
}

// absentIfStale is for a folder that was deleted while a path was being followed through it.
func absentIfStale(err error) error {
	if errors.Is(err, syscall.ESTALE) {
		return syscall.ENOENT
	}
	return err
}
