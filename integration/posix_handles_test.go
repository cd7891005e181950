package integration

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// handles are those of files in a mount, by name.
type handles map[string]unix.FileHandle

func handlesOf(t *testing.T, mnt *mount, names ...string) handles {
	t.Helper()
	h := handles{}
	for _, name := range names {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, mnt.path(name), 0)
		check(t, err)
		h[name] = handle
	}
	return h
}

// read opens a handle, and reads the file that a suffix leads to from there.
func (h handles) read(mnt *mount, name, suffix string) (string, error) {
	root, err := os.Open(mnt.dir)
	if err != nil {
		return "", err
	}
	defer root.Close()
	fd, err := unix.OpenByHandleAt(int(root.Fd()), h[name], unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	data, err := os.ReadFile(fmt.Sprint("/proc/self/fd/", fd, suffix))
	return string(data), err
}

func (h handles) want(t *testing.T, mnt *mount, name, suffix, want string) {
	t.Helper()
	if got, err := h.read(mnt, name, suffix); got != want || err != nil {
		t.Errorf("the handle of %s leads to %q, %v; want %q", name, got, err, want)
	}
}

func (h handles) wantStale(t *testing.T, mnt *mount, name string) {
	t.Helper()
	wantErrno(t, "the handle of "+name, errorOf(h.read(mnt, name, "")), unix.ESTALE)
}

func TestFileHandlesOutlastTheMount(t *testing.T) {
	t.Parallel()
	s := newStore(t, minio)
	mnt := newMachine(t).mount(s.url, "--init")
	writeFile(t, mnt.path("a", "b", "file"), []byte("old"))
	mnt.machine.must("snapshot", "create", mnt.dir, "s")
	writeFile(t, mnt.path("a", "b", "file"), []byte("new"))
	writeFile(t, mnt.path("gone"), nil)
	mnt = remounted(mnt, s)
	writeFile(t, mnt.path("a", "later"), []byte("later"))
	sh(t, mnt.dir, "ln a/b/file link; ls -lR . .snapshots") // each way in which the kernel learns of an inode
	link := sh(t, mnt.path(".snapshots", ".by-time"), "printf %s *")
	h := handlesOf(t, mnt, "a/b/file", "a/b", "a/later", "gone", ".snapshots/s/a/b/file", ".snapshots/s/a/b", ".snapshots/.by-time")
	check(t, os.Remove(mnt.path("gone")))

	mnt = recoveredElsewhere(mnt, s)
	writeFile(t, mnt.path("latest"), nil)
	h.want(t, mnt, "a/b/file", "", "new")
	h.want(t, mnt, "a/b", "/../b/file", "new")
	h.want(t, mnt, "a/later", "", "later")
	h.want(t, mnt, ".snapshots/s/a/b/file", "", "old")
	h.want(t, mnt, ".snapshots/s/a/b", "/../b/file", "old")
	h.want(t, mnt, ".snapshots/.by-time", "/"+link+"/a/b/file", "old")
	h.wantStale(t, mnt, "gone")
	if got := sh(t, mnt.dir, "echo $(ls -f . .snapshots)"); got != ".: . .. a link latest .snapshots: . .. s\n" {
		t.Errorf("the listings are %s", got)
	}
}

func TestHandleOfALostFileLeadsToNoOther(t *testing.T) {
	t.Parallel()
	s := newStore(t, minio)
	mnt := newMachine(t).mount(s.url, "--init", "--flush-every", "1h")
	writeFile(t, mnt.path("kept"), []byte("kept"))
	mnt.sync()
	writeFile(t, mnt.path("lost"), []byte("lost"))
	h, number := handlesOf(t, mnt, "kept", "lost"), sh(t, mnt.dir, "stat -c %i lost")
	mnt.kill()

	mnt = newMachine(t).mount(s.url, "--takeover")
	writeFile(t, mnt.path("other"), []byte("other"))
	if again := sh(t, mnt.dir, "stat -c %i other"); again != number {
		t.Fatalf("the new file has inode %s and not %s, so this tests nothing", again, number)
	}
	for range 2 { // with the inode in the kernel's cache, and without
		h.wantStale(t, mnt, "lost")
		h.want(t, mnt, "kept", "", "kept")
		mnt = remounted(mnt, s)
	}
}
