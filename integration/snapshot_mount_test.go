package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestMountShowsItsSnapshots(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init", "-o", "allow_other")
	check(t, os.Chmod(mnt.dir, 0o755))
	_, err := os.Stat(mnt.path(".snapshots"))
	wantErrno(t, "the folder without a snapshot", err, syscall.ENOENT)
	makeEveryKindOfFile(t, mnt.dir)
	writeRandom(t, mnt.path("big"), 1, size)
	sh(t, mnt.dir, `echo open >public; echo closed >private; chmod 644 public; chmod 600 private`)
	check(t, unix.Setxattr(mnt.path("public"), "user.note", []byte("then"), 0))
	want := list(t, mnt.dir)
	m.must("snapshot", "create", "monday")
	m.must("snapshot", "create", mnt.dir, "a/b")
	if got := sh(t, mnt.dir, `ls .snapshots; ls -a | grep -c snapshots || true`); got != "a%2Fb\nmonday\n0\n" {
		t.Errorf("the listings give %q", got)
	}
	sh(t, mnt.dir, `mv folder moved; rm big; chmod 600 public; chmod 644 private; echo new >new`)
	check(t, unix.Setxattr(mnt.path("public"), "user.note", []byte("now"), 0))
	collectGarbage(m, "--grace", "0")
	old := mnt.path(".snapshots", "monday")
	wantTree(t, old, want)
	wantTree(t, mnt.path(".snapshots", "a%2Fb"), want)
	if value := make([]byte, 4); !func() bool {
		n, _ := unix.Getxattr(old+"/public", "user.note", value)
		return string(value[:n]) == "then"
	}() {
		t.Errorf("the attribute is %q", value)
	}
	if got := sh(t, old+"/folder", `pwd -P; cd -P ../../..; pwd -P`); got != old+"/folder\n"+mnt.dir+"\n" {
		t.Errorf("the way up is %q", got)
	}
	if os.Geteuid() == 0 {
		for name, readable := range map[string]bool{"public": true, "private": false} {
			cat := exec.Command("cat", old+"/"+name)
			if cat.SysProcAttr = (&syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}); (cat.Run() == nil) != readable {
				t.Errorf("another user can read %s: %v", name, !readable)
			}
		}
	}
	wantUnchangeable(t, mnt, old)
	wantTree(t, old, want)

	proxy.Reset()
	sh(t, mnt.dir, `cp .snapshots/monday/big big`)
	mnt.sync()
	if wantRandom(t, mnt.path("big"), 1, size); proxy.Traffic("PUT", "").Uploaded > size/4 {
		t.Errorf("copying a file back has uploaded %d bytes", proxy.Traffic("PUT", "").Uploaded)
	}
	follower := newMachine(t).mount(s.url, "--read-only")
	wantTree(t, follower.path(".snapshots", "monday"), want)
	m.must("snapshot", "delete", "monday")
	_, err = os.Stat(old)
	wantErrno(t, "a snapshot that was deleted", err, syscall.ENOENT)

	// A folder of the user's wins, for as long as it has that name.
	sh(t, mnt.dir, `mkdir own; echo mine >own/file; mv -T own .snapshots; grep -q mine .snapshots/file; ls -a | grep -q snapshots
		rm -r .snapshots; test -d .snapshots/a%2Fb`)
	m.must("snapshot", "delete", mnt.dir, "a/b")
	collectGarbage(m, "--grace", "0")
	sh(t, mnt.dir, `echo mine >.snapshots`)
	mnt.umount()
	m.must("restore", s.url, "/big", "--to", "out")
	wantRandom(t, m.path("out", "big"), 1, size)
}

func wantUnchangeable(t *testing.T, mnt *mount, old string) {
	file := old + "/public"
	appendTo := func() error {
		f, err := os.OpenFile(file, os.O_WRONLY|os.O_APPEND, 0)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = f.WriteString("more")
		return err
	}
	for what, err := range map[string]error{
		"overwrite": os.WriteFile(file, nil, 0), "append": appendTo(), "create": os.WriteFile(old+"/new", nil, 0o644), "delete": unix.Unlink(file),
		"chmod": os.Chmod(file, 0o666), "mkdir": os.Mkdir(mnt.path(".snapshots", "new"), 0o755), "rmdir": unix.Rmdir(old),
		"move out": os.Rename(file, mnt.path("out")), "move in": os.Rename(mnt.path("new"), old+"/in"), "link": os.Link(file, mnt.path("link to old")),
		"xattr": unix.Setxattr(file, "user.note", nil, 0), "fallocate": func() error {
			f, err := os.OpenFile(file, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			defer f.Close()
			return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 1)
		}(),
	} {
		if os.Geteuid() == 0 || !errors.Is(err, syscall.EACCES) {
			wantErrno(t, what, err, syscall.EROFS)
		}
	}
	f, err := os.OpenFile(file, os.O_RDWR, 0)
	check(t, err)
	defer f.Close()
	mapped, err := unix.Mmap(int(f.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, err)
	copy(mapped, "evil")
	if unix.Msync(mapped, unix.MS_SYNC) == nil {
		t.Error("a change through a mapping is taken")
	}
	check(t, unix.Munmap(mapped))
	eventually(t, time.Minute, "the kernel has dropped that change", func() bool {
		data, err := os.ReadFile(file)
		return err == nil && string(data) == "open\n"
	})
}

func TestSnapshotsAreScheduledAndCompared(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	sh(t, mnt.dir, `mkdir folder; echo 1 >folder/text; echo x >gone; echo y >old; echo z >'e`+"\x1b"+`[2J'`)
	m.must("snapshot", "create", "named")
	m.fails(2, "from 0 to 10000", "snapshot", "schedule", "--hourly", "-1")
	m.fails(2, "none of the others", "snapshot", "schedule", "--off", "--daily", "1")
	m.must("snapshot", "schedule", "--hourly", "24", "--daily", "7")
	eventually(t, time.Minute, "the mount takes a snapshot", func() bool { return len(snapshotNames(m, mnt.dir)) == 2 })
	auto := snapshotNames(m, mnt.dir)[1]
	m.fails(0, "24 hourly, 30 daily", "snapshot", "schedule", "--daily", "30")

	sh(t, mnt.dir, `echo 22 >folder/text; rm gone e*; mv old new; mkdir made; touch made/file`)
	const want = "removed  /e\\x1b[2J\nchanged  /folder/text\nremoved  /gone\nadded    /made/\nadded    /made/file\nrenamed  /old -> /new\n"
	m.must("snapshot", "create", "later")
	for _, args := range [][]string{{"named"}, {mnt.dir, "named"}, {auto, "later"}, {s.url, "named", "later"}} {
		if got := m.must(append([]string{"snapshot", "diff"}, args...)...); got != want {
			t.Errorf("the differences of %q are\n%s", args, got)
		}
	}
	m.refuses("no snapshot", "snapshot", "diff", "never")
	m.fails(2, "name of a snapshot", "snapshot", "diff", mnt.dir)
	m.refuses("neither in the volume nor in any snapshot", "snapshot", "versions", "/never")
	m.fails(0, auto+" and 1 earlier", "snapshot", "versions", mnt.path("gone"))
	m.fails(0, auto+" and 1 earlier", "snapshot", "versions", mnt.path(".snapshots", "named", "gone"))
	m.must("restore", mnt.path(".snapshots", "named", "folder"), "--to", "out")
	wantFile(t, m.path("out", "folder", "text"), []byte("1\n"))
	m.must("audit", "run", "--path", mnt.path(".snapshots", "named", "gone"))
	m.refuses("no such file", "restore", mnt.path(".snapshots", "never", "gone"), "--to", "out")
	sh(t, mnt.dir, `mkdir -p own/named; echo mine >own/named/gone; mv -T own .snapshots`)
	m.must("restore", mnt.path(".snapshots", "named", "gone"), "--to", "out")
	wantFile(t, m.path("out", "gone"), []byte("mine\n"))
	mnt.umount()

	other := newMachine(t)
	other.fails(0, "24 hourly, 30 daily", "snapshot", "schedule", s.url)
	var got struct {
		Versions []struct {
			Size      int
			Snapshots []string
			Current   bool
		}
	}
	other.report(&got, "snapshot", "versions", s.url, "folder/text")
	if v := got.Versions; len(v) != 2 || v[0].Size != 2 || v[0].Current || !slices.Equal(v[0].Snapshots, []string{"named", auto}) || v[1].Size != 3 || !v[1].Current {
		t.Errorf("the versions are %+v", v)
	}
	other.fails(0, "no schedule", "snapshot", "schedule", "--off")
	if out := other.must("snapshot", "list"); !strings.Contains(out, auto) {
		t.Errorf("the snapshots are\n%s", out)
	}
}

func TestSnapshotIsReadBesideTheMountThatTookIt(t *testing.T) {
	t.Parallel()
	const metadata = 1 << 20
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--audit-every", "off", "--flush-every", "1h")
	for i := range metadata / (32 << 10) {
		check(t, unix.Setxattr(mnt.dir, fmt.Sprint("user.", i), randomBytes(int64(i), 32<<10), 0))
	}
	sh(t, mnt.dir, `printf old >0; printf old >1`)
	m.must("snapshot", "schedule", "--hourly", "2")
	eventually(t, time.Minute, "the mount takes a snapshot", func() bool { return len(snapshotNames(m, mnt.dir)) > 0 })
	auto := snapshotNames(m, mnt.dir)[0]
	check(t, os.WriteFile(mnt.path("0"), []byte("new"), 0o644))

	proxy.Reset()
	m.must("restore", mnt.path("0"), "--snapshot", auto, "--to", "out")
	wantFile(t, m.path("out", "0"), []byte("old"))
	views, _ := filepath.Glob(filepath.Join(m.home, "*", "views"))
	check(t, os.RemoveAll(views[0]))
	old := m.mount(s.url, "--snapshot", auto, "--audit-every", "off")
	wantFile(t, old.path("0"), []byte("old"))
	m.must("restore", mnt.path("0"), "--to", "out")
	wantFile(t, m.path("out", "0"), []byte("new"))
	if got := proxy.Traffic("GET", "").Downloaded; got > metadata/2 {
		t.Errorf("%d bytes were downloaded, although this machine has the metadata", got)
	}

	mnt.signal(syscall.SIGSTOP)
	m.must("restore", s.url, "/1", "--snapshot", auto, "--to", "out")
	wantFile(t, m.path("out", "1"), []byte("old"))
}
