package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestGCMakesRoomOnADiskWithNoFreeBlock(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	mountTmpfs(t, m.path("disk"), "12m")
	store := m.path("disk", "store")
	mnt := m.mount(store, "--init")
	writeRandom(t, mnt.path("old"), 1, 6<<20)
	writeRandom(t, mnt.path("keep"), 2, 100<<10)
	m.must("snapshot", "create", mnt.dir, "before")
	writeRandom(t, mnt.path("new"), 3, 5<<20)
	m.fails(1, store+": the store is full", "sync")
	m.fails(3, store+": the store is full", "audit", "status")
	m.fails(3, `"full"`, "audit", "status", "--json")
	if !strings.Contains(m.logs(), "the store is full") {
		t.Error("the log does not tell")
	}
	check(t, os.Remove(mnt.path("old")))
	check(t, writeAndFsync(mnt.path("note"), nil))
	mnt.kill()

	m.fails(1, "snapshot delete is done, but 5.0 MiB of data is still pending", "snapshot", "delete", store, "before")
	sh(t, m.path("disk"), "! cat /dev/zero >filler 2>/dev/null")
	collectGarbage(m, "--grace", "0", store)
	m.verdict("healthy", "audit", "run", store)
	other := newMachine(t)
	other.must("restore", store, "--to", "out")
	wantRandom(t, other.path("out", "keep"), 2, 100<<10)
	wantRandom(t, other.path("out", "new"), 3, 5<<20)
}

// The folder is on another mount, whose daemon is stopped.
func TestMirrorGoesOnWhileOneFolderHangs(t *testing.T) {
	t.Parallel()
	hostMachine, m := newMachine(t), newMachine(t)
	host := hostMachine.mount(hostMachine.path("store"), "--init", "--audit-every", "off")
	mnt := m.mount(m.path("store"), "--init", "--also", host.path("half"), "--cache-size", "0")
	defer host.signal(syscall.SIGCONT)
	names := strings.Fields("a b c d e f")
	for i, name := range names {
		writeRandom(t, mnt.path(name), int64(i), 100<<10)
		mnt.sync()
	}
	mnt.umount()
	mnt = m.mount(m.path("store"), "--cache-size", "0")

	host.signal(syscall.SIGSTOP)
	check(t, syscall.Statfs(mnt.dir, new(syscall.Statfs_t)))
	for i, name := range names {
		wantRandom(t, mnt.path(name), int64(i), 100<<10)
	}
	writeRandom(t, mnt.path("meanwhile"), 10, 100<<10)
	m.fails(0, "did without "+host.path("half"), "sync", mnt.dir)
	m.fails(3, "does not answer", "audit", "status", mnt.dir)

	host.signal(syscall.SIGCONT)
	eventually(t, time.Minute, "the mirror is whole", func() bool { return m.run("repair", mnt.dir).code == 0 })
	m.verdict("healthy", "audit", "run", "--full", mnt.dir)
	mnt.umount()
}

func TestVolumeGoesOnWhileItsCacheHangs(t *testing.T) {
	t.Parallel()
	hostMachine, m := newMachine(t), newMachine(t)
	host := hostMachine.mount(hostMachine.path("store"), "--init", "--audit-every", "off")
	mnt := m.mount(m.path("store"), "--init", "--cache-size", "0")
	writeRandom(t, mnt.path("old"), 1, 1<<20)
	mnt.umount()
	mnt = m.mount(m.path("store"), "--cache-dir", host.path("cache"))

	defer host.signal(syscall.SIGCONT)
	host.signal(syscall.SIGSTOP)
	writeRandom(t, mnt.path("new"), 2, 1<<20)
	mnt.sync()
	wantRandom(t, mnt.path("old"), 1, 1<<20)
	m.verdict("healthy", "audit", "run", mnt.dir)
	mnt.umount()
}
