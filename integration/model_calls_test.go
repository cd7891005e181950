package integration

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path"
	"slices"

	le "encoding/binary"

	"golang.org/x/sys/unix"
)

type modelCall = func(*modelSide) error

// A modelOp is a kind of call. Its weight is from 1 to 10.
type modelOp struct {
	name   string
	weight int
	draw   func(*modelDice) modelCall
}

// onPath is a call that needs only a path.
func onPath(call func(s *modelSide, name string) error) func(*modelDice) modelCall {
	return func(d *modelDice) modelCall {
		name := d.path()
		return func(s *modelSide) error { return call(s, s.root+name) }
	}
}

var modelOps = slices.Concat(modelNameOps, modelAttrOps, modelDataOps)

var modelNameOps = []modelOp{
	{"mkdir", 4, func(d *modelDice) modelCall {
		name, mode := d.path(), d.mode()
		return func(s *modelSide) error { return unix.Mkdir(s.root+name, mode) }
	}},
	{"mknod", 1, func(d *modelDice) modelCall {
		name, mode := d.path(), d.mode()|pickOne[uint32](d, unix.S_IFSOCK, unix.S_IFREG)
		return func(s *modelSide) error { return unix.Mknod(s.root+name, mode, 0) }
	}},
	{"symlink", 1, func(d *modelDice) modelCall {
		name, target := d.path(), pickOne(d, "a", "b", "c/d", ".") // none leads out
		return func(s *modelSide) error { return unix.Symlink(target, s.root+name) }
	}},
	{"link", 3, func(d *modelDice) modelCall {
		from, to := d.path(), d.path()
		return func(s *modelSide) error { return linkAfterStat(s.root+from, s.root+to, 0) }
	}},
	{"link of an open file", 2, func(d *modelDice) modelCall {
		slot, to := d.slot(), d.path()
		return func(s *modelSide) error {
			return linkAfterStat(fmt.Sprint("/proc/self/fd/", s.fds[slot]), s.root+to, unix.AT_SYMLINK_FOLLOW)
		}
	}},
	{"rename", 8, func(d *modelDice) modelCall {
		from, to, flags := d.path(), d.path(), pickOne[uint](d, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE)
		return func(s *modelSide) error {
			return unix.Renameat2(unix.AT_FDCWD, s.root+from, unix.AT_FDCWD, s.root+to, flags)
		}
	}},
	{"unlink", 6, onPath(func(_ *modelSide, name string) error { return unix.Unlink(name) })},
	{"rmdir", 3, onPath(func(_ *modelSide, name string) error { return unix.Rmdir(name) })},
	{"readdir", 2, onPath(func(s *modelSide, name string) error {
		return withFile(name, unix.O_DIRECTORY, func(fd int) error {
			var names []string
			for buf := make([]byte, 8192); ; { // any signal can cut a call short
				n, err := unix.Getdents(fd, buf)
				if n <= 0 {
					return s.gave(slices.Sorted(slices.Values(names)), err)
				}
				_, _, names = unix.ParseDirent(buf[:n], -1, names)
			}
		})
	})},
}

func (s *modelSide) gaveStat(st *unix.Stat_t, err error) error {
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		st.Size = 0
	}
	if st.Mtim.Sec > longAgo {
		st.Mtim = unix.Timespec{}
	}
	return s.gave(fmt.Sprintf("mode %o, owner %d:%d, %d links, %d bytes, time %v", st.Mode, st.Uid, st.Gid, st.Nlink, st.Size, st.Mtim), err)
}

// acl returns an ACL in the kernel's form, with or without named entries.
func (d *modelDice) acl() []byte {
	entries := [][2]int{{0x01, -1}, {0x02, alice.uid}, {0x04, -1}, {0x08, teamGroup}, {0x10, -1}, {0x20, -1}}
	if d.IntN(4) == 0 {
		entries = [][2]int{entries[0], entries[2], entries[5]}
	}
	acl := []byte{2, 0, 0, 0}
	for _, e := range entries {
		acl = append(acl, byte(e[0]), 0, pickOne[byte](d, 7, 7, 7, 6, 5, 0), 0)
		acl = le.LittleEndian.AppendUint32(acl, uint32(e[1]))
	}
	return acl
}

var (
	modelXattrs = []string{"user.a", "user.b", "trusted.c"}
	modelACLs   = []string{"system.posix_acl_access", "system.posix_acl_default"}
)

var modelAttrOps = []modelOp{
	{"stat", 8, onPath(func(s *modelSide, name string) error {
		var st unix.Stat_t
		return s.gaveStat(&st, unix.Lstat(name, &st))
	})},
	{"fstat", 8, func(d *modelDice) modelCall {
		slot := d.slot()
		return func(s *modelSide) error {
			var st unix.Stat_t
			return s.gaveStat(&st, unix.Fstat(s.fds[slot], &st))
		}
	}},
	{"chmod", 4, func(d *modelDice) modelCall {
		name, mode := d.path(), d.mode()
		return func(s *modelSide) error { return unix.Chmod(s.root+name, mode) }
	}},
	{"chown", 3, func(d *modelDice) modelCall {
		name, uid, gid := d.path(), pickOne(d, -1, 0, alice.uid, bob.uid), pickOne(d, -1, 0, alice.gid, teamGroup)
		if uid == -1 && gid == -1 { // FUSE does not say that this is a chown; see docs/posix.md
			gid = noteDrawn(d, bob.gid)
		}
		return func(s *modelSide) error { return unix.Lchown(s.root+name, uid, gid) }
	}},
	{"utimens", 6, func(d *modelDice) modelCall {
		name, when := d.path(), pickOne(d, unix.NsecToTimespec(d.Int64N(2e18)-1e18), unix.NsecToTimespec(d.Int64N(1e18)), unix.Timespec{Nsec: unix.UTIME_NOW})
		return func(s *modelSide) error {
			return unix.UtimesNanoAt(unix.AT_FDCWD, s.root+name, []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW)
		}
	}},
	{"setxattr", 3, func(d *modelDice) modelCall {
		name, attr, value := d.path(), pickOne(d, modelXattrs...), randomBytes(d.Int64(), d.IntN(100))
		flags := pickOne(d, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE)
		return func(s *modelSide) error { return unix.Lsetxattr(s.root+name, attr, value, flags) }
	}},
	{"setfacl", 3, func(d *modelDice) modelCall {
		name, attr, acl := d.path(), pickOne(d, modelACLs...), d.acl()
		return func(s *modelSide) error { return unix.Lsetxattr(s.root+name, attr, acl, 0) }
	}},
	{"removexattr", 2, func(d *modelDice) modelCall {
		name, attr := d.path(), pickOne(d, slices.Concat(modelXattrs, modelACLs)...)
		return func(s *modelSide) error { return unix.Lremovexattr(s.root+name, attr) }
	}},
	{"getxattr", 3, func(d *modelDice) modelCall {
		name, attr := d.path(), pickOne(d, slices.Concat(modelXattrs, modelACLs)...)
		return func(s *modelSide) error {
			value, err := xattrOf(s.root+name, attr)
			return s.gave([]byte(value), err)
		}
	}},
}

var modelDataOps = []modelOp{
	{"open", 10, func(d *modelDice) modelCall {
		slot, name, mode := d.slot(), d.path(), d.mode()
		flags := pickOne(d, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_WRONLY, unix.O_RDONLY) | pickOne(d, 0, unix.O_CREAT, unix.O_CREAT) |
			pickOne(d, 0, 0, 0, 0, unix.O_EXCL, unix.O_TRUNC, unix.O_APPEND, unix.O_NOFOLLOW)
		if d.IntN(10) == 0 {
			name, flags = path.Dir(name), noteDrawn(d, flags&unix.O_EXCL|unix.O_TMPFILE|unix.O_RDWR)
		}
		return func(s *modelSide) error {
			fd, err := unix.Open(s.root+name, flags|unix.O_CLOEXEC, mode)
			if err == nil {
				s.keep(slot, fd)
			}
			return err
		}
	}},
	{"write", 4, func(d *modelDice) modelCall {
		slot, data := d.slot(), d.data()
		return func(s *modelSide) error { return s.gave(unix.Write(s.fds[slot], data)) }
	}},
	{"pwrite", 10, func(d *modelDice) modelCall {
		slot, off, data := d.slot(), d.size(), d.data()
		return func(s *modelSide) error { return s.gave(unix.Pwrite(s.fds[slot], data, off)) }
	}},
	{"pread", 10, func(d *modelDice) modelCall {
		slot, off, length, uncached := d.slot(), d.size(), d.size(), pickOne(d, true, true, false)
		return func(s *modelSide) error {
			if uncached {
				_ = unix.Fadvise(s.fds[slot], 0, 0, unix.FADV_DONTNEED) // if it fails, so will the read
			}
			data := make([]byte, length)
			n, err := unix.Pread(s.fds[slot], data, off)
			return s.gave(fmt.Sprintf("%d bytes, %.8x", n, sha256.Sum256(data)), err)
		}
	}},
	{"truncate", 2, func(d *modelDice) modelCall {
		name, size := d.path(), d.size()
		return func(s *modelSide) error { return unix.Truncate(s.root+name, size) }
	}},
	{"ftruncate", 2, func(d *modelDice) modelCall {
		slot, size := d.slot(), d.size()
		return func(s *modelSide) error { return unix.Ftruncate(s.fds[slot], size) }
	}},
	{"fallocate", 4, func(d *modelDice) modelCall {
		slot, off, length := d.slot(), d.size(), d.size()
		mode := pickOne[uint32](d, 0, unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE) | pickOne[uint32](d, 0, unix.FALLOC_FL_KEEP_SIZE)
		return func(s *modelSide) error { return unix.Fallocate(s.fds[slot], mode, off, length) }
	}},
	{"copy_file_range", 6, func(d *modelDice) modelCall {
		from, fromOff, to, toOff, length := d.slot(), d.size(), d.slot(), d.size(), d.size()
		return func(s *modelSide) error {
			fromOff, toOff := fromOff, toOff
			return s.gave(unix.CopyFileRange(s.fds[from], &fromOff, s.fds[to], &toOff, int(length), 0))
		}
	}},
	{"write through mmap", 3, func(d *modelDice) modelCall {
		slot, off, data := d.slot(), d.size(), d.data()
		return func(s *modelSide) error {
			var st unix.Stat_t
			if err := unix.Fstat(s.fds[slot], &st); err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || off >= st.Size {
				return unix.ENXIO
			}
			pages, err := unix.Mmap(s.fds[slot], 0, int(st.Size), unix.PROT_WRITE, unix.MAP_SHARED)
			if err != nil {
				return err
			}
			return s.gave(copy(pages[off:], data), unix.Munmap(pages))
		}
	}},
	{"fsync", 1, func(d *modelDice) modelCall {
		slot := d.slot()
		return func(s *modelSide) error { return unix.Fsync(s.fds[slot]) }
	}},
}

// linkAfterStat makes the kernel fetch the file's mode first. It would otherwise
// refuse a link for a setuid bit that a write has cleared; see docs/posix.md.
func linkAfterStat(from, to string, flags int) error {
	_, _ = os.Stat(from) // if this fails, so does the link, or from is a symbolic link
	return unix.Linkat(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags)
}
