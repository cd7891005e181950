package fs

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/snapshot"
	"github.com/porfs/porfs/fs/internal/tree"
)

func (s *session) snapshot(name string) *session {
	s.t.Helper()
	_, err := s.CreateSnapshot(s.ctx, name)
	must(s.t, err)
	return s
}

func (s *session) snapshotNames() (names []string) {
	s.t.Helper()
	list, err := s.Snapshots()
	must(s.t, err)
	for _, snapshot := range list {
		names = append(names, snapshot.Name)
	}
	return names
}

func (s *session) wantSnapshots(want ...string) *session {
	s.t.Helper()
	if got := s.snapshotNames(); !slices.Equal(got, want) {
		s.t.Fatalf("the snapshots are %q, want %q", got, want)
	}
	return s
}

func TestSnapshotThatDoesNotReachTheStoreIsNotMade(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write().put("a", "old")
	m.hook(func(fault.Op) error { return errRefused })
	_, err := s.CreateSnapshot(s.ctx, "first")
	wantIs(t, err, errRefused)
	m.hook(nil)
	s.wantSnapshots().put("a", "new").snapshot("first")
	m.world.machine().wantSnapshot("first", content{"a": "new"})
}

// The data is in no file by the time of the flush.
func TestDataThatOnlyAScheduledSnapshotHasIsUploaded(t *testing.T) {
	w := smallWorld(t)
	s, old := w.machine().write(), content{"a": randomKiB(1, 100)}
	must(t, s.SetSchedule(s.ctx, Schedule{Daily: 1}))
	must(t, s.put("a", old["a"]).FollowSchedule(s.ctx))
	s.put("a", "new").gc(GCOptions{})
	w.machine().wantSnapshot(s.snapshotNames()[0], old)
}

func TestDeletionOfASnapshotIsFinishedAfterACrash(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write().put("a", randomKiB(1, 100)).snapshot("old").put("a", "new")
	old, err := snapshot.Find(s.local.DB, "old")
	must(t, err)
	must(t, s.local.DB.Update(func(tx meta.Tx) error { old.Hide(tx); return nil }))
	s.sync()
	s.crash()
	if report := m.write().wantSnapshots().gc(GCOptions{}); report.LiveBytes != 3 {
		t.Errorf("the data of the snapshot stays: %+v", report)
	}
}

// What the head must keep for the first snapshot, the database has long since dropped with it.
func TestSnapshotsAreDeletedAheadInAFullStore(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.open(patient).put("old", randomKiB(1, 1500)).put("same", "all along").snapshot("first").snapshot("second").snapshot("third")
	must(t, s.files.Rename(tree.Root, "same", tree.Root, "away", tree.RenameReplace))
	s.remove("old")
	s.sync()
	m.leaveRoom(0, 0)
	files := content{"same": "all along", "new": randomKiB(2, 1200)}
	must(t, s.files.Rename(tree.Root, "away", tree.Root, "same", tree.RenameReplace))
	s.put("new", files["new"]).wantFull()
	must(t, s.DeleteSnapshot(s.ctx, "third"))
	m.world.machine().open(Options{Mode: Follow}).wantSnapshots("first", "second").want(content{"away": "all along"})
	m.world.machine().wantSnapshot("second", content{"same": "all along", "old": randomKiB(1, 1500)})

	must(t, s.DeleteSnapshot(s.ctx, "first"))
	must(t, s.DeleteSnapshot(s.ctx, "second"))
	s.gc(GCOptions{})
	s.wantRoom()
	m.wantRecovered(files)
}

func TestSnapshotsComeThroughTheUpgrade(t *testing.T) {
	start := newWorld(t, 1, InitOptions{format1: true})
	s := start.machine().write()
	first, second := content{"a": randomKiB(1, 70), "b": "stays"}, content{"a": "second", "b": "stays", "c": "new"}
	s.put("a", first["a"]).put("b", "stays").snapshot("z").put("a", "second").put("c", "new").snapshot("y").put("a", "now")
	_, err := s.Diff(s.ctx, "z", "y")
	wantIs(t, err, ErrCopiedSnapshots)
	wantIs(t, s.SetSchedule(s.ctx, Schedule{Daily: 1}), ErrCopiedSnapshots)
	s.close()

	upgrade := func(t *testing.T, failAt int64) int {
		w := start.clone(t)
		m := w.machine()
		s := m.write()
		var requests atomic.Int64
		m.hook(func(op fault.Op) error {
			patient := op.Kind == fault.Read && strings.HasPrefix(op.Name, segment.Prefix) // which would only make the test slow
			if n := requests.Add(1); failAt > 0 && n >= failAt && !patient {
				return errRefused
			}
			return nil
		})
		_, _ = s.tryChange(Change{Upgrade: true})
		s.crash()
		m.hook(nil)
		w.machine().wantSnapshot("z", first)
		s = m.write().put("b", "later").snapshot("x").wantSnapshots("z", "y", "x")
		s.change(Change{Upgrade: true})
		if s.gc(GCOptions{}); len(s.segments(segment.KindSnapshot)) > 0 {
			t.Error("a copy of the tree stays")
		}
		differences, err := s.wantSnapshots("z", "y", "x").Diff(s.ctx, "z", "y")
		if want := []Difference{{"changed", "/a", "", "file"}, {"added", "/c", "", "file"}}; err != nil || !slices.Equal(differences, want) {
			t.Errorf("the differences are %v (%v), want %v", differences, err, want)
		}
		w.machine().wantSnapshot("z", first)
		w.machine().wantSnapshot("y", second)
		return int(requests.Load())
	}
	const stride = 9
	series(t, upgrade(t, 0)/stride, func(t *testing.T, n int) { upgrade(t, int64(n*stride)) })
}

func TestUpgradeNamesASnapshotThatIsLost(t *testing.T) {
	w := newWorld(t, 1, InitOptions{format1: true})
	s := w.machine().write().put("a", "first").snapshot("sound")
	before := s.segments(segment.KindSnapshot)
	for _, e := range s.put("a", "second").snapshot("lost").segments(segment.KindSnapshot) {
		if e.ID != before[0].ID {
			w.lose(piecesOf(e.ID))
		}
	}
	_, err := s.tryChange(Change{Upgrade: true})
	wantError(t, err, `snapshot "lost"`, "delete that snapshot", "'porfs upgrade'")
	w.machine().wantSnapshot("sound", content{"a": "first"})
	must(t, s.DeleteSnapshot(s.ctx, "lost"))
	s.change(Change{Upgrade: true})
	_, err = s.inSnapshot("sound", "a")
	must(t, err)
}

func TestConvertedSnapshotOutlivesItsCopy(t *testing.T) {
	w := newWorld(t, 1, InitOptions{format1: true})
	m := w.machine()
	s := m.write().put("a", "first").snapshot("z").put("a", "second")
	pieces := piecesOf(s.segments(segment.KindSnapshot)[0].ID)
	var converting atomic.Bool
	m.hook(func(op fault.Op) error {
		if op.Kind == fault.Read && strings.HasPrefix(op.Name, pieces) {
			converting.Store(true)
		} else if op.Kind == fault.Create && converting.Load() {
			return errRefused
		}
		return nil
	})
	_, err := s.tryChange(Change{Upgrade: true})
	wantIs(t, err, errRefused)
	m.hook(nil)
	w.lose(pieces)
	if s.sync(); s.audited().State != audit.Healthy {
		t.Errorf("the status is %+v", s.audited())
	}
	w.machine().wantSnapshot("z", content{"a": "first"})
}

func TestOfflineWriterTakesNoSnapshotOfNothingNew(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.write()
	must(t, s.SetSchedule(s.ctx, Schedule{Hourly: 2}))
	s.close()
	m.hook(func(fault.Op) error { return errRefused })
	s = m.open(Options{Mode: Write, Offline: true})
	must(t, s.FollowSchedule(s.ctx))
	must(t, s.wantSnapshots().put("a", "written offline").FollowSchedule(s.ctx))
	if names := s.snapshotNames(); len(names) != 1 {
		t.Errorf("the snapshots are %q, want one", names)
	}
}

// promised applies the rules of docs/snapshots.md to the times of all snapshots that were ever taken.
func promised(plan Schedule, taken []time.Time) (keep []int) {
	for count, period := range map[*int]func(time.Time) string{
		&plan.Hourly:  func(t time.Time) string { return t.Format("2006-01-02 15") },
		&plan.Daily:   func(t time.Time) string { return t.Format(time.DateOnly) },
		&plan.Weekly:  func(t time.Time) string { return fmt.Sprint(t.ISOWeek()) },
		&plan.Monthly: func(t time.Time) string { return t.Format("2006-01") },
	} {
		last := map[string]int{}
		for i, t := range taken {
			last[period(t.UTC())] = i
		}
		var ofPeriods []int
		for _, i := range last {
			ofPeriods = append(ofPeriods, i)
		}
		slices.Sort(ofPeriods)
		keep = append(keep, ofPeriods[max(0, len(ofPeriods)-*count):]...)
	}
	slices.Sort(keep)
	return slices.Compact(keep)
}

// A machine is used by day, sleeps at night and for some holidays, and has its clock set wrongly now and then.
func TestAYearOfTheSchedule(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	for seed, plan := range []Schedule{{Hourly: 24, Daily: 7, Weekly: 4, Monthly: 6}, {Daily: 30, Monthly: 24}} {
		w, rng := smallWorld(t), newRand(seed)
		w.inline = true
		w.frozen = time.Date(2031, 1, 1, 0, 7, 0, 0, time.FixedZone("east", 5*3600+1800))
		m := w.machine()
		s := m.write().put("a", "0").snapshot("auto-2030-12-31-1837") // a user's, with the name of the schedule's first
		must(t, s.SetSchedule(s.ctx, plan))
		shortest := map[bool]time.Duration{true: time.Hour, false: 24 * time.Hour}[plan.Hourly > 0]

		var taken []time.Time
		var held []string // in each of those
		text, wrongBy := "0", time.Duration(0)
		for elapsed := time.Duration(0); elapsed < 366*24*time.Hour; {
			now := w.now()
			if last := len(taken) - 1; last < 0 || held[last] != text && !taken[last].Truncate(shortest).Equal(now.Truncate(shortest)) {
				taken, held = append(taken, now), append(held, text)
			}
			must(t, s.FollowSchedule(s.ctx))
			if rng.IntN(25) == 0 {
				s.wantScheduled(promised(plan, taken), taken, held)
			}
			if rng.IntN(3) == 0 {
				text = fmt.Sprint(elapsed)
				must(t, s.WriteFile("a", []byte(text)))
			}
			step := time.Duration(10+rng.IntN(80)) * time.Minute
			switch n := rng.IntN(1000); {
			case n < 2:
				step = time.Duration(rng.IntN(20*24)) * time.Hour
			case n < 80:
				step = 14 * time.Hour
			case n < 85 && wrongBy == 0:
				wrongBy = []time.Duration{-time.Hour, -50 * time.Hour, 90 * time.Minute, 10 * 366 * 24 * time.Hour, -9000 * time.Hour}[rng.IntN(5)]
				w.pass(wrongBy)
			case n < 130:
				w.pass(-wrongBy)
				wrongBy = 0
			case n < 132:
				s.close()
				s = w.machine().open(Options{Mode: Write, Takeover: true})
			}
			w.pass(step)
			elapsed += step
		}
		s.sync()
		if want := promised(plan, taken); len(want) < 20 {
			t.Fatalf("only %d of %d snapshots are to be kept", len(want), len(taken))
		}
		w.machine().open(Options{Mode: Follow}).wantScheduled(promised(plan, taken), taken, held)
	}
}

// wantScheduled checks that a user's snapshot is followed by just some of those that were taken.
func (s *session) wantScheduled(keep []int, taken []time.Time, held []string) {
	s.t.Helper()
	list, err := s.Snapshots()
	if must(s.t, err); len(list) != 1+len(keep) || list[0].Scheduled {
		s.t.Fatalf("the snapshots are %v, want a user's and numbers %v of %d", list, keep, len(taken))
	}
	for i, got := range list[1:] {
		want, text := taken[keep[i]].UTC(), held[keep[i]]
		n, err := s.inSnapshot(got.Name, "a")
		must(s.t, err)
		data := make([]byte, n.Size)
		_, err = s.files.Read(s.ctx, n.Ino, 0, data)
		if must(s.t, err); !got.Time.Equal(want) || !strings.HasPrefix(got.Name, want.Format("auto-2006-01-02-1504")) || string(data) != text {
			s.t.Fatalf("snapshot %+v has %q, want one of %v with %q", got, data, want, text)
		}
	}
}
