package integration

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	ne "encoding/binary"

	"golang.org/x/sys/unix"
)

// A person is an identity for file access. None needs an account.
type person struct {
	uid, gid int
	groups   []int
}

const teamGroup = 61000

var (
	superuser = person{}
	alice     = person{61001, 61001, []int{teamGroup}}
	bob       = person{61002, 61002, []int{teamGroup}}
	outsider  = person{61003, 61003, nil}
)

// does runs fn with the person's rights to files, and none of root's.
func (p person) does(fn func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	groups, err := unix.Getgroups()
	if err == nil {
		err = unix.Setgroups(p.groups) // of this thread alone
	}
	if err != nil {
		return fmt.Errorf("this test must run as root: %w", err)
	}
	defer func() { _, _, _ = unix.Setfsuid(0), unix.Setfsgid(0), unix.Setgroups(groups) }()
	_, _ = unix.Setfsgid(p.gid), unix.Setfsuid(p.uid)
	return fn()
}

// withFile runs fn on a file, which it creates with mode 0666 if the flags say so.
func withFile(name string, flags int, fn func(fd int) error) error {
	fd, err := unix.Open(name, flags|unix.O_CLOEXEC, 0o666)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return fn(fd)
}

// openFD opens a file until the end of the test.
func openFD(t testing.TB, name string, flags int) int {
	t.Helper()
	fd, err := unix.Open(name, flags|unix.O_CLOEXEC, 0o644)
	check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	return fd
}

func errorOf[T any](_ T, err error) error { return err }

func pwriteAll(fd int, data []byte, off int64) error {
	n, err := unix.Pwrite(fd, data, off)
	if err == nil && n < len(data) {
		return io.ErrShortWrite
	}
	return err
}

func preadAll(t testing.TB, fd int, off int64, length int) []byte {
	t.Helper()
	data := make([]byte, length)
	n, err := unix.Pread(fd, data, off)
	check(t, err)
	return data[:n]
}

func lstatOf(t testing.TB, name string) (st unix.Stat_t) {
	t.Helper()
	check(t, unix.Lstat(name, &st))
	return st
}

func wantErrno(t testing.TB, what string, got error, want unix.Errno) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %s", what, got, unix.ErrnoName(want))
	}
}

func wantSame[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %.200s, want %.200s", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func wantMode(t testing.TB, name string, want uint32) {
	t.Helper()
	if got := lstatOf(t, name).Mode & 0o7777; got != want {
		t.Errorf("%s has mode %04o, want %04o", name, got, want)
	}
}

func xattrOf(name, attr string) (string, error) {
	value := make([]byte, 64<<10)
	n, err := unix.Lgetxattr(name, attr, value)
	return string(value[:max(n, 0)]), err
}

func xattrNamesOf(name string) ([]string, error) {
	names := make([]byte, 64<<10)
	n, err := unix.Llistxattr(name, names)
	return slices.Sorted(strings.FieldsFuncSeq(string(names[:max(n, 0)]), func(r rune) bool { return r == 0 })), err
}

// dataRanges returns the start and the end of all that is not a hole.
func dataRanges(t testing.TB, fd int) (ranges [][2]int64) {
	t.Helper()
	for end := int64(0); ; {
		start, err := unix.Seek(fd, end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return ranges
		}
		check(t, err)
		end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
		check(t, err)
		ranges = append(ranges, [2]int64{start, end})
	}
}

// A rawEntry is what getdents says of a name.
type rawEntry struct {
	name   string
	ino    uint64
	kind   uint8
	cursor int64
}

// readEntries returns the next entries of a folder that fit a small buffer.
func readEntries(t testing.TB, fd int) (entries []rawEntry) {
	t.Helper()
	buf := make([]byte, 1024)
	n, err := unix.Getdents(fd, buf)
	check(t, err)
	for buf = buf[:n]; len(buf) > 0; buf = buf[ne.NativeEndian.Uint16(buf[16:]):] {
		name, _, _ := bytes.Cut(buf[19:], []byte{0})
		entries = append(entries, rawEntry{string(name), ne.NativeEndian.Uint64(buf), buf[18], int64(ne.NativeEndian.Uint64(buf[8:]))})
	}
	return entries
}

func remainingEntries(t testing.TB, fd int) (all []rawEntry) {
	t.Helper()
	for some := readEntries(t, fd); len(some) > 0; some = readEntries(t, fd) {
		all = append(all, some...)
	}
	return all
}

// longAgo is later than any time that these tests set, and earlier than now.
const longAgo = 1_500_000_000

// portrait describes all below a folder that must be alike on any filesystem.
// Of times, that is those which a program has set. With exact, it adds what
// only one volume can repeat: inode numbers, all times, holes and cursors.
func portrait(t testing.TB, root string, exact bool) listing {
	t.Helper()
	l, firstName := listing{}, map[uint64]string{}
	check(t, filepath.WalkDir(root, func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		st, short := lstatOf(t, name), name[len(root):]
		if _, seen := firstName[st.Ino]; !seen {
			firstName[st.Ino] = short
		}
		text := fmt.Sprintf("mode %o owner %d:%d device %d first name %q", st.Mode, st.Uid, st.Gid, st.Rdev, firstName[st.Ino])
		if st.Mode&unix.S_IFMT != unix.S_IFDIR || exact {
			text += fmt.Sprint(" links ", st.Nlink, " size ", st.Size)
		}
		if st.Mtim.Sec < longAgo || exact {
			text += fmt.Sprint(" mtime ", st.Mtim)
		}
		if exact {
			text += fmt.Sprint(" inode ", st.Ino, " blocks ", st.Blocks, " atime ", st.Atim, " ctime ", st.Ctim)
		}
		attrs, err := xattrNamesOf(name)
		check(t, err)
		for _, attr := range attrs {
			value, err := xattrOf(name, attr)
			check(t, err)
			text += fmt.Sprintf(" %q=%.4x", attr, sha256.Sum256([]byte(value)))
		}
		l[short] = text + " content " + portrayContent(t, name, st, exact)
		return nil
	}))
	return l
}

func portrayContent(t testing.TB, name string, st unix.Stat_t, exact bool) (text string) {
	t.Helper()
	switch kind := st.Mode & unix.S_IFMT; {
	case kind == unix.S_IFLNK:
		target, err := os.Readlink(name)
		check(t, err)
		return target
	case kind == unix.S_IFREG && !exact:
		return digestFile(t, name)
	case kind != unix.S_IFREG && kind != unix.S_IFDIR || !exact:
		return ""
	}
	sum := sha256.New()
	check(t, withFile(name, unix.O_RDONLY, func(fd int) error {
		if st.Mode&unix.S_IFMT == unix.S_IFDIR {
			fmt.Fprint(sum, remainingEntries(t, fd))
			return nil
		}
		for _, r := range dataRanges(t, fd) {
			fmt.Fprint(sum, r)
			sum.Write(preadAll(t, fd, r[0], int(r[1]-r[0])))
		}
		return nil
	}))
	return fmt.Sprintf("%.12x", sum.Sum(nil))
}

func wantPortrait(t testing.TB, when string, got, want listing) {
	t.Helper()
	var differences []string
	for name := range got {
		if _, ok := want[name]; !ok {
			differences = append(differences, fmt.Sprintf("%q should not be there", name))
		}
	}
	for name := range want {
		if got[name] != want[name] {
			differences = append(differences, fmt.Sprintf("%q\n   got %s\n  want %s", name, got[name], want[name]))
		}
	}
	slices.Sort(differences)
	if len(differences) > 0 {
		t.Fatalf("%s, the files differ:\n%s", when, strings.Join(differences[:min(10, len(differences))], "\n"))
	}
}

// remounted unmounts, and mounts again from the same local state.
func remounted(mnt *mount, s store, flags ...string) *mount {
	mnt.machine.t.Helper()
	mnt.umount()
	return mnt.machine.mountOn(mnt.dir, s.url, flags...)
}

// recoveredElsewhere unmounts, and mounts on a machine that has only the passphrase.
func recoveredElsewhere(mnt *mount, s store, flags ...string) *mount {
	mnt.machine.t.Helper()
	mnt.umount()
	return newMachine(mnt.machine.t).mount(s.url, flags...)
}
