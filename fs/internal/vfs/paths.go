package vfs

import (
	"errors"
	"path"
	"strings"
	"syscall"

	"github.com/porfs/porfs/fs/internal/snapshot/kept"
	"github.com/porfs/porfs/fs/internal/tree"
)

// SplitSnapshot returns the snapshot that a path leads into as it would in a mount, and the rest
// of the path. For any other path it returns nil and that path.
func SplitSnapshot(r tree.Reader, name string) (_ *kept.Snapshot, rest string, err error) {
	inside, ok := strings.CutPrefix(path.Clean("/"+name), "/"+SnapshotsName+"/")
	if !ok {
		return nil, name, nil
	} else if _, err := r.Lookup(tree.Root, SnapshotsName); !errors.Is(err, syscall.ENOENT) { // the user's own wins
		return nil, name, err
	}
	folder, rest, _ := strings.Cut(inside, "/")
	s, err := findSnapshot(r, folder)
	if errors.Is(err, syscall.ENOENT) {
		return nil, name, nil
	}
	return &s, "/" + rest, err
}

// NumberIn returns the number by which an FS knows an inode of a snapshot, or with nil one of its own tree.
func NumberIn(s *kept.Snapshot, ino uint64) uint64 {
	if s == nil {
		return ino
	}
	return uint64(placeFor(*s)) | ino
}
