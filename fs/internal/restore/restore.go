// Package restore copies part of a tree to a local folder. Every call names
// its file relative to an open folder and follows no symbolic link, so nothing
// in the tree or in the target can lead it outside.
package restore

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/fs/internal/vfs"
)

// A Problem is a file that was not copied, or not all of it.
type Problem struct {
	Path         string
	Cause        string
	Lost         bool
	Saved        string
	MissingBytes int64
}

// A Job is one copy.
type Job struct {
	Tree  tree.Reader // does not change
	Files *vfs.FS
	// Snapshot, if set, is the one among those of Files whose tree that is.
	Snapshot *kept.Snapshot
	// Client serves to find out which bytes a failed read lacked.
	Client *segment.Client
	// Reachable tells a store that is down, which ends the job, from one that
	// withholds some objects.
	Reachable func() error
	Problem   func(Problem)
	Progress  func(done, total int64) // may be nil

	root         folder
	files, bytes int64                        // that were saved
	done, total  int64                        // bytes that were dealt with
	damaged      map[segment.ID]segmentDamage // nil until a read has failed
	linked       map[uint64]place             // the first copy of each file with several names
	buf          []byte
}

// A folder is open in the target.
type folder struct {
	fd     int
	path   string // from the target
	source uint64 // the inode of the folder that is copied into it, if there is one
}

// A place is a name in a folder.
type place struct {
	folder
	name string
}

func (p place) relative() string { return path.Join(p.path, p.name) }

// Run copies top, whose path in the tree is given, into target.
func (j *Job) Run(ctx context.Context, top *tree.Inode, topPath, target string) (files, bytes int64, err error) {
	topPath = path.Clean("/" + topPath)
	if err := j.measure(top); err != nil {
		return 0, 0, err
	}
	_, statErr := os.Stat(target)
	if err := os.MkdirAll(target, 0o777); err != nil {
		return 0, 0, err
	}
	if j.root.fd, err = unix.Open(target, unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return 0, 0, fmt.Errorf("opening %s: %w", target, err)
	}
	defer unix.Close(j.root.fd)
	j.linked, j.buf = map[uint64]place{}, make([]byte, chunkSize)

	if top.Ino != tree.Root {
		err = j.copy(ctx, top, topPath, place{j.root, path.Base(topPath)})
	} else if err = j.copyEntries(ctx, top, "/", j.root); err == nil && statErr != nil {
		err = j.setAttrs(top, place{j.root, "."}) // a folder that was there keeps its own
	}
	if err == nil {
		err = syncAll(j.root)
	}
	return j.files, j.bytes, err
}

func (j *Job) measure(top *tree.Inode) error {
	j.total = int64(top.Allocated)
	if !top.IsDir() {
		return nil
	}
	seen := map[uint64]bool{}
	return j.Tree.Walk(top.Ino, "/", func(_ string, e tree.Entry) error {
		if e.Type != syscall.S_IFREG || seen[e.Ino] {
			return nil
		}
		n, err := j.Tree.Inode(e.Ino)
		if err != nil {
			return err
		}
		j.total += int64(n.Allocated)
		if n.Links > 1 {
			seen[n.Ino] = true
		}
		return nil
	})
}

func (j *Job) copyEntries(ctx context.Context, dir *tree.Inode, dirPath string, to folder) error {
	to.source = dir.Ino
	return j.Tree.List(dir.Ino, 0, func(e tree.Entry) error {
		n, err := j.Tree.Inode(e.Ino)
		if err != nil {
			return err
		}
		return j.copy(ctx, n, path.Join(dirPath, e.Name), place{to, e.Name})
	})
}

// copy returns only the errors that would hit all further files too.
func (j *Job) copy(ctx context.Context, n *tree.Inode, from string, to place) (err error) {
	problem := Problem{Path: from}
	if n.IsDir() {
		var opened folder
		if opened, err = openFolder(to); err == nil {
			defer unix.Close(opened.fd)
			if err := j.copyEntries(ctx, n, from, opened); err != nil {
				return err
			}
			err = j.setAttrs(n, to)
		}
	} else {
		err = j.copyFile(ctx, n, to, &problem)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err == nil {
		j.files++
		return nil
	}

	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EROFS):
		return fmt.Errorf("restore has stopped at %q, since its target takes no more: %w", from, err)
	case errors.Is(err, errStoreDown):
		return err
	}
	problem.Cause, problem.Lost = err.Error(), isLoss(err)
	j.Problem(problem)
	return nil
}

func openFolder(p place) (folder, error) {
	if err := unix.Mkdirat(p.fd, p.name, 0o700); err != nil && !errors.Is(err, syscall.EEXIST) {
		return folder{}, err
	}
	fd, err := unix.Openat(p.fd, p.name, unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP) {
		return folder{}, errors.New("a file or symbolic link of this folder's name is in the way")
	} else if err != nil {
		return folder{}, err
	}
	_ = unix.Fchmod(fd, 0o700) // an earlier run may have left it read-only; another's folder stays as it is
	return folder{fd: fd, path: p.relative()}, nil
}

// copyFile makes a file of any type under a temporary name, so that the real
// name never shows a part of it.
func (j *Job) copyFile(ctx context.Context, n *tree.Inode, to place, problem *Problem) (err error) {
	temp := place{to.folder, ".porfs-" + rand.Text()}
	defer func() { _ = unix.Unlinkat(temp.fd, temp.name, 0) }() // gone, unless something failed
	if first, ok := j.linked[n.Ino]; ok && j.link(first, temp) == nil {
		return replace(temp, to)
	}

	var damage error
	switch n.Type() {
	case syscall.S_IFREG:
		problem.MissingBytes, damage, err = j.copyData(ctx, n, temp, to.relative())
	case syscall.S_IFLNK:
		err = unix.Symlinkat(n.Target, temp.fd, temp.name)
	default:
		err = makeSpecial(n, temp)
	}
	if err != nil {
		return err
	}
	attrErr := j.setAttrs(n, temp)
	if damage != nil {
		if problem.MissingBytes < int64(n.Allocated) {
			problem.Saved, err = j.savePartial(temp, to)
		}
		return errors.Join(damage, err)
	}
	if err := replace(temp, to); err != nil {
		return err
	}
	if n.Links > 1 {
		j.linked[n.Ino] = to
	}
	return attrErr
}

func replace(temp, to place) error {
	err := unix.Renameat(temp.fd, temp.name, to.fd, to.name)
	if errors.Is(err, syscall.EISDIR) {
		return errors.New("a folder of this file's name is in the way")
	}
	return err
}

// link finds a file's first copy again, one folder at a time.
func (j *Job) link(first, to place) error {
	dir := j.root.fd
	for name := range strings.FieldsFuncSeq(first.path, func(r rune) bool { return r == '/' }) {
		var err error
		if dir, err = openForLookup(dir, name); err != nil {
			return err
		}
		defer unix.Close(dir)
	}
	return unix.Linkat(dir, first.name, to.fd, to.name, 0)
}

// savePartial gives a damaged file a name that says so, and that no other file
// has or is going to get.
func (j *Job) savePartial(temp, to place) (string, error) {
	base := to.name[:min(len(to.name), tree.MaxName-32)]
	for n := 1; ; n++ {
		to.name = base + ".partial"
		if n > 1 {
			to.name = fmt.Sprintf("%s.%d.partial", base, n)
		}
		if _, err := j.Tree.Lookup(to.source, to.name); err == nil {
			continue
		}
		// Not every filesystem has links, or a rename that refuses to replace.
		if fd, err := unix.Openat(to.fd, to.name, unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600); err == nil {
			return to.relative(), errors.Join(unix.Close(fd), replace(temp, to))
		} else if !errors.Is(err, syscall.EEXIST) {
			return "", err
		}
	}
}
