package integration

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/porfs/porfs/integration/testenv"
)

func newLockingStore(t testing.TB) store {
	b := minio.NewLockingBucket(t)
	return store{b, "s3://" + b.Name + "/vol"}
}

type lockStatus struct {
	State string
	Lock  struct {
		Until   time.Time `json:"protected_until"`
		Warning string
	}
}

func (m *machine) lockStatus(args ...string) (s lockStatus) {
	m.t.Helper()
	m.report(&s, args...)
	return s
}

// wantLocked checks the configuration, the newest head and the pieces. The volume has no garbage.
func (s store) wantLocked(t *testing.T, until time.Time) {
	t.Helper()
	heads := s.List(storePrefix + "heads/")
	for _, o := range slices.Concat(s.List(storePrefix+"config"), heads[len(heads)-3:], s.List(storePrefix+"segments/")) {
		if got := s.LockedUntil(o.Key); got.Before(until) {
			t.Fatalf("%s is locked until %v, and the volume until %v", o.Key, got, until)
		}
	}
	for _, o := range slices.Concat(s.List(storePrefix+"leases/"), s.List(storePrefix+"reserve")) {
		if !s.LockedUntil(o.Key).IsZero() {
			t.Fatalf("%s is locked", o.Key)
		}
	}
}

// wreck overwrites or deletes every object, and then removes every earlier version that will go.
func (s store) wreck() {
	for i, o := range s.List(storePrefix) {
		if i%2 == 0 {
			s.Put(o.Key, []byte("pay up"))
		} else {
			s.Delete(o.Key)
		}
	}
	for _, v := range s.Versions(storePrefix) {
		if !v.Latest {
			s.Destroy(v, false)
		}
	}
}

func moment() string { return time.Now().Format(time.RFC3339Nano) }

func TestLockedVolumeComesBackAfterAllIsDeleted(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("before the lock"), 1, 2<<20)
	writeRandom(t, mnt.path("deleted"), 2, 4<<20)
	m.must("snapshot", "create", "first")
	first := list(t, mnt.dir)
	if out := m.must("lock", "--for", "30d", "--dry-run"); !strings.Contains(out, "a month") || !s.LockedUntil(storePrefix+"config.0").IsZero() {
		t.Fatalf("the dry run has locked something, or gives no price:\n%s", out)
	}
	m.must("lock", "--for", "30d")
	check(t, os.Remove(mnt.path("deleted")))
	makeEveryKindOfFile(t, mnt.dir)
	collectGarbage(m, "--grace", "0")
	writeRandom(t, mnt.path("after gc"), 3, 1<<20)
	mnt.sync()
	want, status := list(t, mnt.dir), m.lockStatus("audit", "run")
	if left := time.Until(status.Lock.Until); left < 30*24*time.Hour || left > 38*24*time.Hour || status.Lock.Warning != "" {
		t.Fatalf("the status is %+v", status)
	}
	s.wantLocked(t, status.Lock.Until)
	other, before := newMachine(t), moment()
	other.refuses("in use for writing", "store", "rewind", s.url, "--as-of", before)
	m.refuses("unmount the volume", "store", "rewind", s.url, "--as-of", before)
	mnt.kill()

	s.wreck()
	s.Put(storePrefix+"notes.txt", []byte("the user's own"))
	wrecked, versions := moment(), s.Versions(storePrefix)
	other.refuses("'porfs store rewind", "restore", s.url, "--to", "out")
	other.refuses("choose an earlier one", "store", "rewind", s.url, "--as-of", wrecked)
	other.refuses("keeps nothing from that time", "store", "rewind", s.url, "--as-of", "1d ago")
	other.with("PORFS_PASSPHRASE=wrong").refuses("wrong passphrase", "store", "rewind", s.url, "--as-of", before)
	other.fails(2, "write a time like", "store", "rewind", s.url, "--as-of", "yesterday")
	if other.must("store", "rewind", s.url, "--as-of", before, "--dry-run"); len(s.Versions(storePrefix)) != len(versions) {
		t.Fatal("the bucket has changed")
	}

	m.fails(1, "'porfs store rewind", "sync", s.url)

	var rewound struct {
		Undo string `json:"undo_as_of"`
	}
	other.report(&rewound, "store", "rewind", s.url, "--as-of", before)
	other.report(new(any), "store", "rewind", s.url, "--as-of", rewound.Undo)
	newMachine(t).fails(1, "", "restore", s.url, "--to", "out")
	other.must("store", "rewind", s.url, "--as-of", before)
	after := s.Versions(storePrefix)
	for _, v := range versions {
		if !slices.ContainsFunc(after, func(kept testenv.Version) bool { return kept.ID == v.ID }) {
			t.Errorf("the rewinds have destroyed %+v", v)
		}
	}
	other.must("restore", s.url, "--to", "out")
	wantTree(t, other.path("out"), want)
	other.must("restore", s.url, "--snapshot", "first", "--to", "first")
	wantTree(t, other.path("first"), first)
	if got := other.lockStatus("audit", "run", s.url, "--full"); got.State != "healthy" || got.Lock != status.Lock {
		t.Errorf("after the rewind the status is %+v, and before it was %+v", got, status)
	}
	if !slices.ContainsFunc(s.List(storePrefix), func(o testenv.Object) bool { return strings.HasSuffix(o.Key, "notes.txt") }) {
		t.Error("the rewind has hidden an object that is not the volume's")
	}
	s.wantLocked(t, status.Lock.Until)
}

// A bucket has only versioning, and the slip was the user's own.
func TestRewindGoesBackPastGarbageCollection(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.sync()
	before := moment()
	writeRandom(t, mnt.path("file"), 2, 1<<20)
	versions := len(s.Versions(storePrefix + "segments/"))
	if collectGarbage(m, "--grace", "0"); len(s.Versions(storePrefix+"segments/")) < 2*versions {
		t.Error("gc has destroyed versions, although the volume has no lock")
	}
	mnt.umount()
	m.must("store", "rewind", s.url, "--as-of", before)
	m.refuses("--accept-rollback", "sync", s.url)
	m.must("sync", s.url, "--accept-rollback")
	m.must("restore", s.url, "--to", "out")
	wantRandom(t, m.path("out", "file"), 1, 1<<20)
	m.must("audit", "run")
}

func TestLocksAreExtendedAndGarbageIsFreedWhenTheyRunOut(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	m, proxy := behindProxy(t)
	s := newLockingStore(t)
	mnt := m.mount(s.url, "--init", "--on-alert", `echo "$PORFS_STATE/$PORFS_LOCK_WARNING" >>`+m.path("alerts"))
	// On a busy machine an extension can be late, and raise a warning of its own.
	warned := func(of string) {
		t.Helper()
		eventually(t, time.Minute, fmt.Sprintf("the status and the last alert warn of %q", of), func() bool {
			alerts, _ := os.ReadFile(m.path("alerts"))
			warning := m.lockStatus("audit", "status").Lock.Warning
			alerted := len(alerts) > 0 && !strings.HasSuffix(string(alerts), "/\n")
			return strings.Contains(warning, of) && alerted == (of != "") && alerted == (warning != "")
		})
	}
	writeRandom(t, mnt.path("stays"), 1, size)
	mnt.sync()
	m.must("lock", "--for", "10s")
	first := m.lockStatus("audit", "status")
	writeRandom(t, mnt.path("goes"), 2, 4*size)
	mnt.sync()
	check(t, os.Remove(mnt.path("goes")))
	collectGarbage(m, "--grace", "0")
	eventually(t, 2*time.Minute, "the mount has freed the garbage, and its markers", func() bool {
		return len(s.Versions(storePrefix+"segments/")) == len(s.List(storePrefix+"segments/"))
	})
	needed := slices.MaxFunc(s.List(storePrefix+"segments/"), func(a, b testenv.Object) int { return int(a.Size - b.Size) })
	if until := m.lockStatus("audit", "status").Lock.Until; s.LockedUntil(needed.Key).Before(until) || !until.After(first.Lock.Until) {
		t.Fatalf("%s is locked until %v, and the volume until %v", needed.Key, s.LockedUntil(needed.Key), until)
	}

	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut && (r.URL.Query().Has("retention") || r.Header.Get("X-Amz-Object-Lock-Mode") != "") {
			testenv.Refuse(http.StatusForbidden, "AccessDenied", "no permission to lock")(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
	writeRandom(t, mnt.path("without a lock"), 3, size)
	mnt.sync()
	warned("no permission to lock")
	proxy.SetHook(nil)
	warned("")
	mnt.umount()

	// The only sound version of a needed piece is hidden, and its lock runs out.
	lockedUntil := s.LockedUntil(needed.Key)
	s.Put(needed.Key, make([]byte, needed.Size))
	eventually(t, time.Minute, "the locks have run out", func() bool {
		return strings.Contains(m.lockStatus("audit", "status").Lock.Warning, "have run out")
	})
	eventually(t, time.Minute, "so has that of the piece", func() bool { return time.Now().After(lockedUntil.Add(time.Second)) })
	collectGarbage(m, "--grace", "0")
	if versions := s.Versions(needed.Key); len(versions) < 2 {
		t.Errorf("the versions of a piece that was overwritten are %+v", versions)
	}
	m.must("lock", "--off")
	if status := m.lockStatus("audit", "run"); !status.Lock.Until.IsZero() {
		t.Errorf("without a lock the status is %+v", status)
	}
}

func TestAuditFindsObjectsWithoutTheirLocks(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.umount()
	m.must("lock", "--for", "1h")
	for _, o := range s.List(storePrefix + "segments/") {
		s.Put(o.Key, s.Get(o.Key))
	}
	if status := m.lockStatus("audit", "run", "--no-repair"); status.State != "healthy" || !strings.Contains(status.Lock.Warning, "has no lock") {
		t.Fatalf("the status is %+v", status)
	}
	m.fails(0, "Run 'porfs lock'", "audit", "status")
	status := m.lockStatus("audit", "run")
	if s.wantLocked(t, status.Lock.Until); status.Lock.Warning != "" {
		t.Errorf("the status is %+v", status)
	}
}

func TestComplianceModeMustBeConfirmed(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	m.must("init", s.url)
	m.refuses("has no lock", "lock")
	m.fails(2, "needs a unit", "lock", "--for", "30")
	m.fails(2, "governance or compliance", "lock", "--for", "1d", "--mode", "strict")
	m.refuses("at most 3650 days", "lock", "--for", "4000d")
	m.must("lock", "--for", "2h")
	m.fails(1, "must be confirmed", "lock", "--for", "1h", "--mode", "compliance")
	m.must("lock", "--for", "1h", "--mode", "compliance", "--yes")
	if heads := s.Versions(storePrefix + "heads/"); s.Destroy(heads[len(heads)-1], true) {
		t.Error("the newest head could be destroyed")
	}
	m.must("lock")
	m.fails(1, "must be confirmed", "lock", "--for", "2h")
	m.refuses("can have no other", "lock", "--mode", "governance")
}

func TestLockNeedsStoresThatCanGiveTheVolumeBack(t *testing.T) {
	t.Parallel()
	m, plain, locking := newMachine(t), newStore(t, minio), newLockingStore(t)
	mnt := m.mount(plain.url, "--init")
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	m.refuses("--object-lock-enabled-for-bucket", "lock", "--for", "1d")
	m.refuses("only a bucket with versioning", "store", "rewind", "s3://"+plain.Name+"/none", "--as-of", moment())
	m.refuses("is a directory", "store", "rewind", m.dir, "--as-of", moment())
	m.must("store", "add", locking.url)
	m.fails(0, "left out", "lock", "--for", "1d")
	next := newLockingStore(t)
	m.fails(0, "keeps the versions", "store", "move", locking.url, next.url)
	status := m.lockStatus("audit", "status")
	if next.wantLocked(t, status.Lock.Until); time.Until(status.Lock.Until) < 24*time.Hour {
		t.Errorf("after the move the status is %+v", status)
	}
	m.must("store", "remove", next.url)
	if status := m.lockStatus("audit", "status"); !status.Lock.Until.IsZero() || status.Lock.Warning == "" {
		t.Errorf("without a store that locks, the status is %+v", status)
	}
}

var waysToHide = map[string]func(store, testenv.Object){
	"deleted":     func(s store, o testenv.Object) { s.Delete(o.Key) },
	"overwritten": func(s store, o testenv.Object) { s.Put(o.Key, make([]byte, o.Size)) },
}

func TestProtectionIsNotExtendedOverHiddenPieces(t *testing.T) {
	t.Parallel()
	for name, spoil := range waysToHide {
		t.Run(name, func(t *testing.T) {
			m, s := newMachine(t), newLockingStore(t)
			mnt := m.mount(s.url, "--init")
			writeRandom(t, mnt.path("file"), 1, 1<<20)
			mnt.umount()
			unlocked := moment()
			m.must("lock", "--for", "1d")
			before, whole := m.lockStatus("audit", "run"), moment()
			for _, o := range s.List(storePrefix + "segments/") {
				spoil(s, o)
			}
			m.fails(1, "'porfs store rewind' before the locks", "lock", "--for", "30d")
			if after := m.lockStatus("audit", "status"); !after.Lock.Until.Equal(before.Lock.Until) {
				t.Errorf("the volume is said to be protected until %v, and its data is until %v", after.Lock.Until, before.Lock.Until)
			}
			if name == "deleted" {
				m.fails(5, "ALREADY MISSING", "store", "rewind", s.url, "--as-of", moment(), "--dry-run")
			}
			m.fails(0, "had no lock at that time", "store", "rewind", s.url, "--as-of", unlocked, "--dry-run")
			m.must("store", "rewind", s.url, "--as-of", whole)
			other := newMachine(t)
			other.must("lock", s.url, "--for", "30d")
			s.wantLocked(t, time.Now().Add(30*24*time.Hour))
		})
	}
}

func TestExtensionCoversWhatWasHiddenDuringAnEarlierAttempt(t *testing.T) {
	t.Parallel()
	for name, hide := range waysToHide {
		t.Run(name, func(t *testing.T) {
			m, s := newMachine(t), newLockingStore(t)
			m.lockedVolume(s)
			for _, o := range s.List(storePrefix + "segments/") {
				hide(s, o)
			}
			m.fails(1, "not extended", "lock", "--for", "60d")
			for _, v := range s.Versions(storePrefix + "segments/") {
				if v.Latest && !s.Destroy(v, true) {
					t.Fatalf("%+v stays on top", v)
				}
			}
			m.must("lock", "--for", "60d")
			s.wantLocked(t, m.wantProtected(60))
		})
	}
}

func TestExtensionWritesAHiddenHeadAgain(t *testing.T) {
	t.Parallel()
	for name, hide := range waysToHide {
		t.Run(name, func(t *testing.T) {
			m, s := newMachine(t), newLockingStore(t)
			mnt := m.mount(s.url, "--init", "--audit-every", "off")
			writeRandom(t, mnt.path("file"), 1, 1<<20)
			m.must("lock", "--for", "1d")
			for _, o := range s.List(storePrefix + "heads/") {
				hide(s, o)
			}
			m.must("lock", "--for", "30d")
			mnt.kill()
			wantRandom(t, filepath.Join(restored(t, s.url), "file"), 1, 1<<20)
			s.wantLocked(t, time.Now().Add(30*24*time.Hour))
		})
	}
}

func TestStoreIsProtectedOnlyOnceItsObjectsAreLocked(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*machine, store) store{
		"it comes back": func(m *machine, s store) store {
			m.must("store", "move", s.url, m.path("disk"))
			m.must("store", "move", m.path("disk"), s.url)
			return s
		},
		"it replaces another": func(m *machine, s store) store {
			next := newLockingStore(m.t)
			m.must("store", "add", m.path("disk"))
			m.must("store", "replace", s.url, next.url)
			return next
		},
		"it is a copy": func(m *machine, s store) store {
			next := newLockingStore(m.t)
			for _, o := range s.List(storePrefix) {
				next.Put(o.Key, s.Get(o.Key))
			}
			m.must("sync", next.url)
			if status := m.lockStatus("audit", "status"); !status.Lock.Until.IsZero() {
				m.t.Errorf("in the copy the status is %+v", status)
			}
			m.must("lock")
			return next
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, s := newMachine(t), newLockingStore(t)
			m.lockedVolume(s)
			change(m, s).wantLocked(t, m.wantProtected(30))
		})
	}
}

// wantProtected returns until when the status says that the volume is protected, which is for at least some days.
func (m *machine) wantProtected(days time.Duration) time.Time {
	m.t.Helper()
	status := m.lockStatus("audit", "status")
	if time.Until(status.Lock.Until) < days*24*time.Hour || status.Lock.Warning != "" {
		m.t.Fatalf("the status is %+v", status)
	}
	return status.Lock.Until
}

func TestPeriodThatIsWithdrawnLocksNothingMore(t *testing.T) {
	t.Parallel()
	m, proxy := behindProxy(t)
	s := newLockingStore(t)
	mnt := m.mount(s.url, "--init")
	writeAndCheck := func(name string, days time.Duration) {
		t.Helper()
		old := s.List(storePrefix + "segments/")
		writeRandom(t, mnt.path(name), 1, 1<<20)
		mnt.sync()
		m.must("lock", "--for", fmt.Sprint(int(days), "d"))
		for _, o := range s.List(storePrefix + "segments/") {
			if left := time.Until(s.LockedUntil(o.Key)) / (24 * time.Hour); !slices.Contains(old, o) && (left < days || left > 2*days) {
				t.Fatalf("%s is locked for %d days, and the volume for %d", o.Key, left, days)
			}
		}
	}
	writeAndCheck("first", 3000)
	m.must("lock", "--for", "10d")
	writeAndCheck("after the period was shortened", 10)

	// An extension fails after all its locks are set, and the next is under another lock.
	proxy.SetHook(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Query().Has("versions") {
			testenv.Refuse(http.StatusForbidden, "AccessDenied", "no listing")(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	})
	m.fails(1, "extending the locks", "lock", "--for", "100d")
	m.must("lock", "--off")
	proxy.SetHook(nil)
	writeAndCheck("while there was no lock", 20)
}
