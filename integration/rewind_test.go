package integration

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

const thiefsPassphrase = "the thief's"

// lockedVolume makes one with a file, and returns a time at which all was well.
func (m *machine) lockedVolume(s store, flags ...string) (before string) {
	mnt := m.mount(s.url, append(flags, "--init")...)
	writeRandom(m.t, mnt.path("file"), 1, 1<<20)
	m.must("lock", "--for", "30d")
	mnt.umount()
	return moment()
}

// setPassphrase runs a command that takes a new passphrase, and returns the machine with that one.
func (m *machine) setPassphrase(args ...string) *machine {
	check(m.t, os.WriteFile(m.path("new"), []byte(thiefsPassphrase), 0o600))
	m.must(append(args, "--new-passphrase-file", m.path("new"))...)
	return m.with("PORFS_PASSPHRASE=" + thiefsPassphrase)
}

// wantAsLocked checks that a new machine finds the file and the lock with the first passphrase, and can write.
func (s store) wantAsLocked(t *testing.T) {
	t.Helper()
	wantRandom(t, filepath.Join(restored(t, s.url), "file"), 1, 1<<20)
	other := newMachine(t)
	other.with("PORFS_PASSPHRASE="+thiefsPassphrase).refuses("wrong passphrase", "sync", s.url)
	other.must("sync", s.url)
	if got := other.lockStatus("audit", "run", s.url); got.State != "healthy" || time.Until(got.Lock.Until) < 29*24*time.Hour {
		t.Errorf("the status is %+v", got)
	}
}

func TestMachineThatSawLaterSettingsDoesNotUndoARewind(t *testing.T) {
	t.Parallel()
	for name, own := range map[string]bool{"it rewinds": true, "another rewinds": false} {
		t.Run(name, func(t *testing.T) {
			m, s := newMachine(t), newLockingStore(t)
			before := m.lockedVolume(s)
			m.setPassphrase("key", "passphrase", s.url).must("lock", "--off")
			rewinder := m
			if !own {
				rewinder = newMachine(t)
			}
			rewinder.fails(0, "brings back the passphrase", "store", "rewind", s.url, "--as-of", before, "--dry-run")
			var rewound struct {
				Undo string `json:"undo_as_of"`
			}
			rewinder.report(&rewound, "store", "rewind", s.url, "--as-of", before)
			m.must("audit", "run", "--full")
			s.wantLocked(t, m.lockStatus("audit", "status").Lock.Until)
			s.wantAsLocked(t)

			// Nor does it undo the undoing.
			rewinder.with("PORFS_PASSPHRASE="+thiefsPassphrase).must("store", "rewind", s.url, "--as-of", rewound.Undo)
			m.with("PORFS_PASSPHRASE=").must("audit", "run", "--full")
			newMachine(t).with("PORFS_PASSPHRASE="+thiefsPassphrase).must("sync", s.url)
		})
	}
}

func TestRewindGoesBackPastAChangeOfKeyOrParity(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*machine){
		"key":    func(m *machine) { m.setPassphrase("key", "rotate") },
		"parity": func(m *machine) { m.must("reshape", "--parity", "4+2") },
	} {
		t.Run(name, func(t *testing.T) {
			m, s := newMachine(t), newLockingStore(t)
			before := m.lockedVolume(s)
			change(m)
			newMachine(t).fails(0, "must start afresh", "store", "rewind", s.url, "--as-of", before)
			for _, args := range [][]string{{"audit", "run", "--full"}, {"sync", "--accept-rollback"}, {"sync", "--keep-local"}} {
				m.with("PORFS_PASSPHRASE=").refuses("a rewind", args...)
			}
			if name == "parity" { // another way to write the address has the configuration read afresh
				m.refuses("a rewind", "sync", s.url+"?region=us-east-1")
			}
			s.wantAsLocked(t)
			check(t, os.RemoveAll(m.home))
			m.setPassphrase("key", "rotate", s.url).must("audit", "run")
		})
	}
}

func TestLaterSettingsPrevailUntilAllStoresAreRewound(t *testing.T) {
	t.Parallel()
	m, first, second := newMachine(t), newLockingStore(t), newLockingStore(t)
	before := m.lockedVolume(first, "--also", second.url)
	m.setPassphrase("key", "passphrase").must("lock", "--off")
	other := newMachine(t)
	other.fails(0, "PREVAIL", "store", "rewind", first.url, "--as-of", before)
	newMachine(t).with("PORFS_PASSPHRASE="+thiefsPassphrase).must("restore", second.url, "--to", "out")
	other.fails(0, "brings back the passphrase", "store", "rewind", second.url, "--as-of", before)
	m.must("audit", "run", "--full")
	first.wantAsLocked(t)
	second.wantAsLocked(t)
}

func TestLaterExtensionDoesNotCountForARewoundStore(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	before := m.lockedVolume(s, "--also", m.path("disk"))
	mnt := m.mount(s.url)
	check(t, os.Remove(mnt.path("file")))
	collectGarbage(m, "--grace", "0")
	m.must("lock", "--for", "300d")
	mnt.umount()
	check(t, os.Rename(m.path("disk"), m.path("unplugged")))
	m.fails(0, "PREVAIL", "store", "rewind", s.url, "--as-of", before)
	m.must("sync", "--accept-rollback")
	if status := m.lockStatus("audit", "status"); !status.Lock.Until.IsZero() || status.Lock.Warning == "" {
		t.Errorf("before the next extension the status is %+v", status)
	}
	m.must("lock")
	s.wantLocked(t, m.wantProtected(300))
}

func TestRewindLeavesOutAStoreThatWasAddedSince(t *testing.T) {
	t.Parallel()
	m, s, added := newMachine(t), newLockingStore(t), newLockingStore(t)
	before := m.lockedVolume(s)
	m.must("store", "add", added.url)
	mnt := m.mount(s.url)
	check(t, os.Remove(mnt.path("file")))
	collectGarbage(m, "--grace", "0")
	mnt.umount()
	kept := added.List(storePrefix)
	m.fails(0, added.url, "store", "rewind", s.url, "--as-of", before)
	m.refuses("--accept-rollback", "sync", s.url)
	m.must("sync", s.url, "--accept-rollback")
	collectGarbage(m, "--grace", "0")
	m.must("audit", "run", "--full")
	if s.wantAsLocked(t); !slices.Equal(added.List(storePrefix), kept) {
		t.Error("the store that was left out has changed")
	}
}

func TestRewindOfAStoreThatHasLeftLeavesTheVolumeAlone(t *testing.T) {
	t.Parallel()
	m, old, next := newMachine(t), newLockingStore(t), newLockingStore(t)
	before := m.lockedVolume(old)
	m.must("store", "move", old.url, next.url)
	m.fails(0, "PREVAIL", "store", "rewind", old.url, "--as-of", before)
	wantRandom(t, filepath.Join(restored(t, old.url), "file"), 1, 1<<20)
	m.run("snapshot", "list", old.url)
	m.fails(0, next.url, "store", "list")
	m.must("audit", "run", next.url)
}

func TestGovernanceLocksAreExtendedOverComplianceOnes(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	before := m.lockedVolume(s)
	m.must("lock", "--mode", "compliance", "--yes")
	m.must("store", "rewind", s.url, "--as-of", before)
	m.must("lock", "--for", "60d", "--accept-rollback")
	s.wantLocked(t, m.wantProtected(60))
	wantRandom(t, filepath.Join(restored(t, s.url), "file"), 1, 1<<20)
	if top := s.Versions(storePrefix + "segments/")[0]; !s.Destroy(top, true) {
		t.Error("a compliance lock has been extended")
	}
}

func TestRewindRefusesATimeOfWhichNoHeadIsLeft(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	mnt := m.mount(s.url, "--init")
	writeRandom(t, mnt.path("file"), 1, 1<<20)
	mnt.sync()
	before := moment()
	writeRandom(t, mnt.path("other"), 2, 1<<20)
	collectGarbage(m, "--grace", "0")
	mnt.umount()
	for _, v := range s.Versions(storePrefix + "heads/") { // as a lifecycle rule would
		if !v.Latest {
			s.Destroy(v, false)
		}
	}
	m.refuses("keeps nothing from that time", "store", "rewind", s.url, "--as-of", before)
	m.must("audit", "run")
}

func TestRewindGoesBackPastANewVolume(t *testing.T) {
	t.Parallel()
	m, s := newMachine(t), newLockingStore(t)
	before := m.lockedVolume(s)
	for _, o := range s.List(storePrefix) {
		s.Delete(o.Key)
	}
	m.must("init", s.url)
	mnt := m.mount(s.url)
	writeRandom(t, mnt.path("new"), 2, 1<<20)
	m.refuses("unmount the volume", "store", "rewind", s.url, "--as-of", before)
	mnt.umount()
	later := moment()
	m.must("store", "rewind", s.url, "--as-of", before)
	m.must("restore", s.url, "--to", "old")
	wantRandom(t, m.path("old", "file"), 1, 1<<20)
	m.must("store", "rewind", s.url, "--as-of", later)
	m.must("restore", s.url, "--to", "new")
	wantRandom(t, m.path("new", "new"), 2, 1<<20)
}
