package integration

import (
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/integration/testenv"
)

// posixtestSkips names the cases of go-fuse's suite that are not run, and why.
var posixtestSkips = map[string]string{
	"FcntlFlockLocksFile": "it wants a process's fcntl locks to conflict with each other, which POSIX forbids and " +
		"no local disk does; TestPOSIXFeatures has locks between processes",
}

func TestGoFusePosixtest(t *testing.T) {
	mnt := newMachine(t).mount(newStore(t, minio).url, "--init")
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		t.Run(name, func(t *testing.T) {
			if reason, ok := posixtestSkips[name]; ok {
				t.Skip(reason)
			}
			defer func() {
				if t.Skipped() { // some cases skip where they should fail
					t.Error("skipped without an explanation")
				}
			}()
			check(t, os.Mkdir(mnt.path(name), 0o755))
			posixtest.All[name](t, mnt.path(name))
		})
	}
	wantSame(t, "cases, as docs/posix.md counts them", len(posixtest.All), 32)
}

// posixFeatures each try one feature in an empty folder, and leave their files.
var posixFeatures = map[string]func(t *testing.T, dir string){
	"hard links":      tryHardLinks,
	"special files":   trySpecialFiles,
	"owners":          tryOwners,
	"setuid":          trySetuid,
	"times":           tryTimes,
	"xattrs":          tryXattrs,
	"ACLs":            tryACLs,
	"names":           tryNames,
	"rename flags":    tryRenameFlags,
	"cursors":         tryCursors,
	"locks":           tryLocks,
	"mmap":            tryMmap,
	"open flags":      tryOpenFlags,
	"O_TMPFILE":       tryTmpfile,
	"open unlinked":   tryOpenUnlinked,
	"sparse files":    trySparse,
	"fallocate":       tryFallocate,
	"copy_file_range": tryCopyRange,
	"unsupported":     tryUnsupported,
}

// Every feature is tried on a new volume, after a remount and after a recovery,
// and all that can be seen of its files must outlast both.
func TestPOSIXFeatures(t *testing.T) {
	s, flags := newStore(t, minio), []string{"-o", "dev,suid"}
	mnt := newMachine(t).mount(s.url, append(flags, "--init")...)
	try := func(stage string) {
		for _, name := range slices.Sorted(maps.Keys(posixFeatures)) {
			t.Run(stage+"/"+name, func(t *testing.T) {
				dir := mnt.path(stage + " " + name)
				check(t, os.Mkdir(dir, 0o777))
				check(t, os.Chmod(dir, 0o777))
				posixFeatures[name](t, dir)
			})
		}
	}
	try("new")
	want := portrait(t, mnt.dir, true)
	mnt = remounted(mnt, s, flags...)
	wantPortrait(t, "after a remount", portrait(t, mnt.dir, true), want)

	try("remounted")
	want = portrait(t, mnt.dir, true)
	mnt = recoveredElsewhere(mnt, s, flags...)
	wantPortrait(t, "after a recovery", portrait(t, mnt.dir, true), want)
	try("recovered")
}

func statfsOf(t testing.TB, dir string) (st unix.Statfs_t, usedBytes, usedInodes uint64) {
	t.Helper()
	check(t, unix.Statfs(dir, &st))
	return st, (st.Blocks - st.Bfree) * uint64(st.Frsize), st.Files - st.Ffree
}

func TestStatfsCountsWhatIsThere(t *testing.T) {
	t.Parallel()
	s := newStore(t, minio)
	mnt := newMachine(t).mount(s.url, "--init")
	want := func(when string, bytes, inodes uint64) {
		t.Helper()
		eventually(t, commandTimeout/10, "statfs is right "+when, func() bool { // the kernel lets go of a file late
			_, gotBytes, gotInodes := statfsOf(t, mnt.dir)
			return gotBytes == bytes && gotInodes == inodes
		})
	}
	want("at first", 0, 1)
	st, _, _ := statfsOf(t, mnt.dir)
	wantSame(t, "longest name", st.Namelen, 255)
	wantSame(t, "noatime is declared", st.Flags&unix.ST_NOATIME, unix.ST_NOATIME)

	writeRandom(t, mnt.path("a"), 1, 1<<20)
	writeRandom(t, mnt.path("b"), 2, 2<<20)
	check(t, os.Truncate(mnt.path("a"), 1<<40))
	check(t, os.Link(mnt.path("a"), mnt.path("c")))
	want("after writes", 3<<20, 3)
	check(t, withFile(mnt.path("b"), unix.O_RDONLY, func(int) error {
		check(t, os.Remove(mnt.path("b")))
		want("while a removed file is open", 3<<20, 3)
		return nil
	}))
	want("when it is closed", 1<<20, 2)

	// A crash leaves files without a name, which must not stay for ever.
	fd := openFD(t, mnt.dir, unix.O_TMPFILE|unix.O_RDWR)
	check(t, pwriteAll(fd, randomBytes(3, 1<<20), 0))
	mnt.sync()
	want("with an unnamed file", 2<<20, 3)
	mnt.kill()
	mnt = mnt.machine.mountOn(mnt.dir, s.url)
	want("after a crash", 1<<20, 2)
	mnt = recoveredElsewhere(mnt, s)
	want("after a recovery", 1<<20, 2)
}

// mountTmpfs makes a folder a small disk until the end of the test.
func mountTmpfs(t *testing.T, dir, size string) {
	t.Helper()
	check(t, os.Mkdir(dir, 0o700))
	check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "mode=700,size="+size))
	t.Cleanup(func() { check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
}

func TestStatfsOfADirectoryStoreShowsItsRoom(t *testing.T) {
	t.Parallel()
	const size = 100 << 20
	m := newMachine(t)
	mountTmpfs(t, m.path("disk"), "100m")
	mnt := m.mount(m.path("disk", "store"), "--init")

	st, _, _ := statfsOf(t, mnt.dir)
	if free := st.Bavail * uint64(st.Frsize); free > size*8/10 || free < size*7/10 {
		t.Errorf("%d bytes are said to be free, want 8/10 of %d at most, and nearly that", free, size)
	}
	fd := openFD(t, mnt.path("file"), unix.O_CREAT|unix.O_RDWR)
	wantErrno(t, "fallocate of more than is free", unix.Fallocate(fd, 0, 0, size), unix.ENOSPC)
	check(t, unix.Fallocate(fd, 0, 0, size/2))
}

func TestCopyFileRangeMovesNoData(t *testing.T) {
	t.Parallel()
	const size = 8 << 20
	s := newStore(t, minio)
	mnt := newMachine(t).mount(s.url, "--init")
	writeRandom(t, mnt.path("original"), 1, size)
	mnt.umount()
	_, before := s.usage()

	proxy := testenv.StartProxy(t, minio)
	mnt = newMachine(t, proxy.Env()...).mount(s.url, "--audit-every", "off")
	proxy.Reset()
	check(t, withFile(mnt.path("original"), unix.O_RDONLY, func(from int) error {
		return withFile(mnt.path("copy"), unix.O_CREAT|unix.O_WRONLY, func(to int) error {
			return errorOf(unix.CopyFileRange(from, nil, to, nil, size, 0))
		})
	}))
	mnt.sync()
	wantSame(t, "reads of segments", proxy.Traffic("GET", "segments/").Requests, 0)
	if _, after := s.usage(); after-before > size/50 {
		t.Errorf("the copy added %d bytes to the store", after-before)
	}

	check(t, os.Remove(mnt.path("original")))
	mnt.machine.must("gc", mnt.dir, "--grace", "0")
	wantRandom(t, recoveredElsewhere(mnt, s).path("copy"), 1, size)
}

// The daemon is killed at once, so only what the calls made durable is left.
func TestSynchronousWritesSurviveACrash(t *testing.T) {
	t.Parallel()
	s, data := newStore(t, minio), randomBytes(1, 8192)
	mnt := newMachine(t).mount(s.url, "--init", "--flush-every", "1h")
	for name, flags := range map[string]int{"O_SYNC": unix.O_SYNC, "O_DSYNC": unix.O_DSYNC, "O_DIRECT": unix.O_DIRECT | unix.O_SYNC, "msync": 0} {
		fd := openFD(t, mnt.path(name), unix.O_CREAT|unix.O_RDWR|flags)
		if flags != 0 {
			check(t, pwriteAll(fd, data, 0))
		} else {
			pages := mapShared(t, fd, len(data))
			copy(pages, data)
			check(t, unix.Msync(pages, unix.MS_SYNC))
		}
		mnt.kill()
		mnt = mnt.machine.mountOn(mnt.dir, s.url, "--flush-every", "1h")
		wantFile(t, mnt.path(name), data)
	}
}

func TestSyncTakesPagesThatAreStillMapped(t *testing.T) {
	t.Parallel()
	s, data := newStore(t, minio), randomBytes(1, 4<<20)
	mnt := newMachine(t).mount(s.url, "--init", "--flush-every", "1h")
	copy(mapShared(t, openFD(t, mnt.path("mapped"), unix.O_CREAT|unix.O_RDWR), len(data)), data)
	mnt.sync()
	mnt.kill()
	wantFile(t, newMachine(t).mount(s.url, "--read-only").path("mapped"), data)
}

func TestReservedNameLosesNoFile(t *testing.T) {
	t.Parallel()
	const reserved = ".go-fuse-epoll-hack"
	mnt := newMachine(t).mount(newStore(t, minio).url, "--init")
	writeFile(t, mnt.path("below", reserved), []byte("kept"))
	writeFile(t, mnt.path("file"), []byte("kept"))
	wantErrno(t, "a write", os.WriteFile(mnt.path(reserved), []byte("x"), 0o644), unix.ERANGE)
	wantErrno(t, "a rename", os.Rename(mnt.path("file"), mnt.path(reserved)), unix.ERANGE)
	wantFile(t, mnt.path("file"), []byte("kept"))
	wantFile(t, mnt.path("below", reserved), []byte("kept"))
}
