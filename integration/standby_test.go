package integration

import (
	"bytes"
	"errors"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/porfs/porfs/integration/testenv"
)

// awaitWriter returns how long it takes until a mount accepts a file.
func (mnt *mount) awaitWriter(t testing.TB) time.Duration {
	t.Helper()
	began := time.Now()
	eventually(t, 3*time.Minute, "the standby takes over", func() bool {
		err := os.WriteFile(mnt.path("probe"), nil, 0o644)
		if err != nil && !errors.Is(err, syscall.EROFS) {
			t.Fatal(err)
		}
		return err == nil
	})
	check(t, os.Remove(mnt.path("probe")))
	return time.Since(began)
}

func (m *machine) isStandby() bool {
	var status struct{ Standby bool }
	m.report(&status, "audit", "status")
	return status.Standby
}

func TestStandbyGoesOnAfterAnUnmount(t *testing.T) {
	t.Parallel()
	first, s := newMachine(t), newStore(t, minio)
	writer := first.mount(s.url, "--init", "--wait")
	writeRandom(t, writer.path("file"), 1, 1<<20)
	writer.sync()

	second := newMachine(t)
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: second.path("notify")})
	check(t, err)
	defer systemd.Close()
	standby, _ := second.with("NOTIFY_SOCKET="+second.path("notify")).mountInForeground(s.url, "--wait")
	wantNotice(t, systemd, "STATUS=Standing by while another machine writes")
	if first.isStandby() || !second.isStandby() {
		t.Fatal("the status has the roles wrong")
	}
	second.fails(1, "standby", "snapshot", "create", standby.dir, "refused")
	if _, err := os.OpenFile(standby.path("file"), os.O_RDWR, 0); !errors.Is(err, syscall.EROFS) {
		t.Errorf("opening a standby's file for writing: %v", err)
	}

	sh(t, standby.dir, `sync file`)
	if r := second.run("restore", s.url, "--to", "restored"); r.code != 0 || strings.Contains(r.stderr, "left out") {
		t.Errorf("restoring beside a standby: %v", r)
	}

	// The kernel has the file's pages, and neither its size nor its time shows the next change.
	held, err := os.Open(standby.path("file"))
	check(t, err)
	defer held.Close()
	before, err := held.Stat()
	check(t, err)
	holds := func(seed int64) bool {
		got := make([]byte, 1<<20)
		_, err := held.ReadAt(got, 0)
		check(t, err)
		return bytes.Equal(got, randomBytes(seed, len(got)))
	}
	rewrite := func(seed int64) {
		check(t, withFile(writer.path("file"), unix.O_WRONLY, func(fd int) error { return pwriteAll(fd, randomBytes(seed, 1<<20), 0) }))
		check(t, os.Chtimes(writer.path("file"), before.ModTime(), before.ModTime()))
	}
	if !holds(1) {
		t.Fatal("the standby shows other bytes than were synced")
	}
	rewrite(2)
	writer.umount()
	t.Log("the standby took over after", standby.awaitWriter(t))
	wantNotice(t, systemd, "STATUS=Writing")
	wantNotice(t, systemd, "READY=1")
	if !holds(2) || second.isStandby() {
		t.Fatal("the new writer shows an earlier state")
	}

	writeRandom(t, standby.path("later"), 3, 1<<20)
	want := list(t, standby.dir)
	check(t, held.Close())
	second.verdict("healthy", "audit", "run")
	standby.umount()
	wantTree(t, fromStoreAlone(t, s), want)
}

func TestStandbyReplacesAWriterThatHangs(t *testing.T) {
	t.Parallel()
	first, second, s := newMachine(t), newMachine(t), newStore(t, minio)
	first.must("init", s.url)
	old, daemon := first.mountInForeground(s.url, "--wait", "--fsync", "remote")
	standby := second.mount(s.url, "--wait")
	check(t, writeAndFsync(old.path("synced"), randomBytes(1, 1<<20)))
	writeFile(t, old.path("unsynced"), []byte("only on the first"))
	old.signal(syscall.SIGSTOP)
	defer old.signal(syscall.SIGCONT)
	late := meanwhile(func() error { return writeAndFsync(old.path("late"), []byte("never acknowledged")) })

	t.Log("the standby took over after", standby.awaitWriter(t))
	wantRandom(t, standby.path("synced"), 1, 1<<20)
	writeFile(t, standby.path("later"), []byte("by the second"))
	standby.sync()
	want := list(t, standby.dir)

	old.signal(syscall.SIGCONT)
	if outcome(t, late) == nil {
		t.Error("the old writer has acknowledged an fsync")
	}
	daemon.says("another machine has taken over")
	daemon.endsWith(1)
	back := first.mountOn(old.dir, s.url, "--wait")
	wantTree(t, back.dir, want)
	back.umount()
	first.must("restore", s.url, "unsynced", "--unsynced", "--to", "kept")
	wantFile(t, first.path("kept/unsynced"), []byte("only on the first"))
	second.verdict("healthy", "audit", "run")
}

func TestDeadMountStaysUntilTheVolumeIsOpen(t *testing.T) {
	t.Parallel()
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	mnt.kill()
	var bare atomic.Bool
	proxy.SetHook(testenv.Only(http.MethodPut, "leases/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if mounted, _ := mountinfo.GetMounts(mountinfo.SingleEntryFilter(mnt.dir)); len(mounted) == 0 {
			bare.Store(true)
		}
		next.ServeHTTP(w, r)
	}))
	writeFile(t, m.mountOn(mnt.dir, s.url).path("file"), nil)
	if bare.Load() {
		t.Error("programs could write into the folder beneath while the volume was opening")
	}
}

func TestWaitRefusesWhatNeedsAPerson(t *testing.T) {
	m := newMachine(t)
	for _, flag := range []string{"--read-only", "--snapshot=a", "--offline", "--takeover", "--accept-rollback", "--keep-local"} {
		m.fails(2, "--wait", "mount", "store", "mnt", "--wait", flag)
	}
}

// BenchmarkFailover reports the longest time until a standby accepts a file. A writer without
// --wait has the longest lease just after a renewal, which comes 42 seconds after it has mounted.
func BenchmarkFailover(b *testing.B) {
	longest := map[string]time.Duration{}
	for b.Loop() {
		for how, stop := range map[string]func(*mount){"unmount": (*mount).umount, "kill": (*mount).kill} {
			s := newStore(b, minio)
			writer := newMachine(b).mount(s.url, "--init")
			standby := newMachine(b).mount(s.url, "--wait")
			writeRandom(b, writer.path("file"), 1, 1<<20)
			writer.sync()
			if how == "kill" {
				time.Sleep(43 * time.Second)
			}
			stop(writer)
			longest[how] = max(longest[how], standby.awaitWriter(b))
			wantRandom(b, standby.path("file"), 1, 1<<20)
			standby.umount()
		}
	}
	b.ReportMetric(0, "ns/op")
	for how, took := range longest {
		b.ReportMetric(took.Seconds(), "s-after-"+how)
	}
}
