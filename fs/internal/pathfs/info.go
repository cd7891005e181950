package pathfs

import (
	"io/fs"
	"path"
	"syscall"
	"time"

	"github.com/porfs/porfs/fs/internal/tree"
)

var (
	fileTypes = map[uint32]fs.FileMode{
		syscall.S_IFDIR: fs.ModeDir, syscall.S_IFLNK: fs.ModeSymlink, syscall.S_IFIFO: fs.ModeNamedPipe,
		syscall.S_IFSOCK: fs.ModeSocket, syscall.S_IFBLK: fs.ModeDevice, syscall.S_IFCHR: fs.ModeDevice | fs.ModeCharDevice,
	}
	specialBits = map[uint32]fs.FileMode{syscall.S_ISUID: fs.ModeSetuid, syscall.S_ISGID: fs.ModeSetgid, syscall.S_ISVTX: fs.ModeSticky}
)

func unixPermissions(perm fs.FileMode) uint32 {
	mode := uint32(perm.Perm())
	for bit, flag := range specialBits {
		if perm&flag != 0 {
			mode |= bit
		}
	}
	return mode
}

// info implements fs.FileInfo.
type info struct {
	name  string
	inode *tree.Inode
}

func newInfo(name string, n *tree.Inode) info { return info{path.Base(path.Clean(name)), n} }

func (i info) Name() string       { return i.name }
func (i info) ModTime() time.Time { return i.inode.Mtime }
func (i info) IsDir() bool        { return i.inode.IsDir() }
func (i info) Sys() any           { return nil }
func (i info) String() string     { return fs.FormatFileInfo(i) }

func (i info) Size() int64 {
	if i.IsDir() {
		return 0
	}
	return int64(i.inode.Size)
}

func (i info) Mode() fs.FileMode {
	mode := fileTypes[i.inode.Type()] | fs.FileMode(i.inode.Mode).Perm()
	for bit, flag := range specialBits {
		if i.inode.Mode&bit != 0 {
			mode |= flag
		}
	}
	return mode
}
