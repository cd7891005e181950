package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

// resetTo makes the bucket hold exactly the given objects.
func (s store) resetTo(objects map[string]string) {
	for _, o := range s.List("") {
		s.Delete(o.Key)
	}
	for key, data := range objects {
		s.Put(key, []byte(data))
	}
}

// peakKiB returns the most memory that the daemon has ever held.
func (mnt *mount) peakKiB() (kib int) {
	t := mnt.machine.t
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", mnt.pid))
	check(t, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &kib)
	check(t, err)
	return kib
}

func (mnt *mount) wantModestMemory() {
	t, kib := mnt.machine.t, mnt.peakKiB()
	t.Logf("the daemon held at most %d MiB", kib>>10)
	if kib > 512<<10 {
		t.Error("that is too much for a few MiB of files")
	}
}

// lieUntilMended returns a function that ends the lie, and breaks off the
// answers under way, as the restart of a server does.
func lieUntilMended(proxy *testenv.Proxy, lie testenv.Hook) (mend func()) {
	lying, end := context.WithCancel(context.Background())
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		defer context.AfterFunc(lying, cancel)()
		lie(w, r.WithContext(ctx), next)
	})
	return func() {
		proxy.SetHook(nil)
		end()
	}
}

func TestLyingStoreCausesNoWrongDataAndNoHang(t *testing.T) {
	t.Parallel()
	const size = 2 << 20
	tests := map[string]func(*testing.T){}
	for name, lie := range map[string]func(*testenv.Proxy) testenv.Hook{
		"endless bodies": func(*testenv.Proxy) testenv.Hook { return testenv.EndlessBody },
		"short bodies":   func(*testenv.Proxy) testenv.Hook { return testenv.ShortBody },
		"whole objects":  func(p *testenv.Proxy) testenv.Hook { return p.Ignore("Range") },
		"503":            func(*testenv.Proxy) testenv.Hook { return testenv.Refuse(503, "SlowDown", "") },
		"stalls":         func(*testenv.Proxy) testenv.Hook { return testenv.Stall },
		"drips":          func(*testenv.Proxy) testenv.Hook { return testenv.Drip(1, time.Second) },
	} {
		tests[name] = func(t *testing.T) {
			m, proxy := behindProxy(t)
			m, s := m.with("PORFS_PASSPHRASE="), newStore(t, minio)
			mnt := m.mount(s.url, "--init")
			writeRandom(t, mnt.path("padding"), 1, 10_000)
			writeRandom(t, mnt.path("file"), 2, size)
			mnt.umount()
			mnt = m.mount(s.url)
			other := newMachine(t, append(proxy.Env(), "PORFS_PASSPHRASE="+m.must("key", "recovery"))...)

			mend := lieUntilMended(proxy, lie(proxy))
			began, restore := time.Now(), other.launch("restore", s.url, "--to", "out")
			check(t, writeAndFsync(mnt.path("new"), randomBytes(3, size)))
			sync := m.launch("sync")
			var got []byte
			err := outcome(t, meanwhile(func() (err error) {
				got, err = os.ReadFile(mnt.path("file"))
				return err
			}))
			took := time.Since(began)
			t.Logf("a read gave %d bytes and %v after %v", len(got), err, took)
			if !bytes.HasPrefix(randomBytes(2, size), got) || !errors.Is(err, syscall.EIO) && len(got) < size || took > 2*time.Minute {
				t.Fatal("want the bytes written or EIO, within two minutes")
			}
			eventually(t, 2*time.Minute, "restore ends", func() bool { return hasEnded(restore.ended) })
			t.Log("restore:", restore.said())
			if restore.cmd.ProcessState.Success() {
				wantRandom(t, other.path("out/file"), 2, size)
			} else {
				restore.endsWith(1)
			}

			mend()
			sync.endsWith(0)
			wantRandom(t, mnt.path("file"), 2, size)
			mnt.wantModestMemory()
			mnt.kill()
			other.must("restore", s.url, "--to", "out")
			wantRandom(t, other.path("out/new"), 3, size)
		}
	}
	sideBySide(t, tests)
}

func TestAnotherVolumesObjectsAreNeverBelieved(t *testing.T) {
	// Two volumes with the same passphrase, and objects of the same sizes.
	fill := func(seed int64) (*machine, store) {
		m, s := newMachine(t), newStore(t, minio)
		mnt := m.mount(s.url, "--init")
		writeRandom(t, mnt.path("file"), seed, 1<<20)
		mnt.umount()
		return m.with("PORFS_PASSPHRASE="), s
	}
	m, s := fill(1)
	_, theirs := fill(2)
	own, foreign := s.contents(), theirs.contents()

	s.resetTo(foreign)
	m.refuses("another porfs volume", "mount", s.url, "mnt")

	mixed := maps.Clone(own)
	for key, data := range foreign {
		if _, ok := own[key]; ok && strings.Contains(key, "/heads/") {
			mixed[key] = data
		}
	}
	s.resetTo(mixed)
	newMachine(t).refuses("head", "restore", s.url, "--to", "out")

	s.resetTo(own)
	segment, theirSegment := s.segmentsOver(100 << 10)[0], theirs.segmentsOver(100 << 10)[0]
	for piece := range 10 {
		s.Put(fmt.Sprint(segment, ".", piece), []byte(foreign[fmt.Sprint(theirSegment, ".", piece)]))
	}
	if got, err := os.ReadFile(m.mount(s.url).path("file")); !errors.Is(err, syscall.EIO) || len(got) > 0 {
		t.Fatalf("a read gave %d bytes and %v", len(got), err)
	}
}

// rolledBack returns a machine that has synced two files, and a store that shows only the first.
func rolledBack(t *testing.T) (m *machine, s store, newer map[string]string) {
	m, s = newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("first"), 1, 100_000)
	mnt.umount()
	older := s.contents()
	m = m.with("PORFS_PASSPHRASE=")
	mnt = m.mount(s.url)
	writeRandom(t, mnt.path("second"), 2, 100_000)
	mnt.umount()
	newer = s.contents()
	s.resetTo(older)
	return m, s, newer
}

func wantNames(t testing.TB, dir string, want ...string) {
	t.Helper()
	if got := strings.Fields(sh(t, dir, "ls -A")); !slices.Equal(got, want) {
		t.Fatalf("%s holds %q, want %q", dir, got, want)
	}
}

func TestRollbackIsRefusedByName(t *testing.T) {
	m, s, newer := rolledBack(t)
	before := s.contents()
	for _, args := range [][]string{
		{"mount", s.url, "mnt"}, {"mount", s.url, "mnt", "--read-only"}, {"mount", s.url, "mnt", "--takeover"},
		{"sync"}, {"gc", "--grace", "0"}, {"restore", s.url, "--to", "out"},
	} {
		m.refuses("rolled back", args...)
	}
	m.must("restore", s.url, "--accept-rollback", "--to", "out")
	wantNames(t, m.path("out"), "first")
	if !maps.Equal(before, s.contents()) {
		t.Fatal("the store has changed")
	}
	m.refuses("rolled back", "sync")

	// Heads that a machine without the history piles on do not hide it.
	other := newMachine(t).mount(s.url)
	for i := range 3 {
		writeFile(t, other.path(fmt.Sprint(i)), nil)
		other.sync()
	}
	other.umount()
	m.refuses("rolled back", "mount", s.url, "mnt")

	s.resetTo(newer)
	wantRandom(t, m.mount(s.url).path("second"), 2, 100_000)
}

func TestRollbackUnderAMountIsFoundByTheNextAudit(t *testing.T) {
	m, s := newMachine(t), newStore(t, minio)
	mnt := m.mount(s.url, "--init", "--audit-every", "off", "--cache-size", "0")
	writeRandom(t, mnt.path("first"), 1, 100_000)
	mnt.sync()
	older := s.contents()
	writeRandom(t, mnt.path("second"), 2, 100_000)
	mnt.sync()
	s.resetTo(older)
	writeRandom(t, mnt.path("third"), 3, 100_000)
	mnt.sync()
	m.fails(5, "/second", "audit", "run")
	mnt.umount()

	dir := fromStoreAlone(t, s)
	wantRandom(t, dir+"/first", 1, 100_000)
	wantRandom(t, dir+"/third", 3, 100_000)
	if _, err := os.ReadFile(dir + "/second"); !errors.Is(err, syscall.EIO) {
		t.Fatalf("want EIO, got %v", err)
	}
}

func TestRollbackCanBeAccepted(t *testing.T) {
	m, s, _ := rolledBack(t)
	mnt := m.mount(s.url, "--accept-rollback")
	writeRandom(t, mnt.path("third"), 3, 100_000)
	mnt.umount()
	for _, dir := range []string{m.mount(s.url).dir, fromStoreAlone(t, s)} {
		wantNames(t, dir, "first", "third")
		wantRandom(t, dir+"/third", 3, 100_000)
	}
}

func TestRollbackOfHeadsAloneIsUndoneFromLocalState(t *testing.T) {
	m, s, newer := rolledBack(t)
	for key, data := range newer {
		if strings.Contains(key, "/segments/") {
			s.Put(key, []byte(data))
		}
	}
	m.must("sync", "--keep-local")
	wantRandom(t, m.mount(s.url).path("second"), 2, 100_000)
	wantRandom(t, fromStoreAlone(t, s)+"/second", 2, 100_000)
}

func TestUploadsWhoseAnswersAreLostStillArrive(t *testing.T) {
	m, proxy := behindProxy(t)
	s := newStore(t, minio)
	mnt := m.mount(s.url, "--init")
	var seen sync.Map
	proxy.SetHook(testenv.Only("PUT", "", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if _, again := seen.LoadOrStore(r.URL.Path, true); again {
			next.ServeHTTP(w, r)
			return
		}
		next.ServeHTTP(httptest.NewRecorder(), r)
		panic(http.ErrAbortHandler)
	}))
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.umount()
	wantRandom(t, newMachine(t).mount(s.url).path("file"), 1, 1<<20)
}
