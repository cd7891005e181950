package fs

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/tree"
)

// patient has a volume wait for its stores as long as usual, with segments of 256 KiB.
var patient = Options{Mode: Write, timeout: time.Minute, segmentSize: 256 << 10}

func randomKiB(seed, size int) string { return noise(newRand(seed), size<<10, false) }

// leaveRoom lets a store take so many more bytes.
func (m *machine) leaveRoom(slot int, bytes int64) {
	held, err := fault.Size(m.t.Context(), m.buckets[slot])
	must(m.t, err)
	m.links[slot].SetLimit(held + bytes)
}

func (s *session) remove(names ...string) {
	s.t.Helper()
	for _, name := range names {
		must(s.t, s.Remove(s.ctx, name))
	}
}

func (s *session) wantFull() {
	s.t.Helper()
	err := s.Sync(s.ctx)
	wantIs(s.t, err, backend.ErrFull)
	wantError(s.t, err, "s3://in-memory/0", "porfs gc --grace 0")
	wantIs(s.t, s.Standing().Full, backend.ErrFull)
}

func (s *session) wantRoom() {
	s.t.Helper()
	s.sync()
	if standing := s.Standing(); standing.Full != nil || standing.Stalled != nil {
		s.t.Fatalf("the standing is %+v after a sync", standing)
	}
}

// overfilled returns a volume whose store holds "old" and "keep", and has no room for "new".
func overfilled(t *testing.T, room int64) (*machine, *session, content) {
	m := smallWorld(t).machine()
	files := content{"old": randomKiB(1, 1500), "keep": randomKiB(2, 50), "new": randomKiB(3, 1200)}
	s := m.open(patient)
	s.put("old", files["old"]).put("keep", files["keep"]).sync()
	m.leaveRoom(0, room)
	s.put("new", files["new"]).wantFull()
	return m, s, files
}

func (c content) without(names ...string) content {
	c = maps.Clone(c)
	for _, name := range names {
		delete(c, name)
	}
	return c
}

func TestGCMakesRoomInAFullStore(t *testing.T) {
	for _, room := range []int64{0, 900 << 10} {
		for _, deleted := range [][]string{{"old"}, {"new"}, {"old", "new"}} {
			for _, killed := range []bool{false, true} {
				t.Run(fmt.Sprint(room, deleted, killed), func(t *testing.T) {
					t.Parallel()
					m, s, files := overfilled(t, room)
					if killed {
						s.crash()
						m.leaveRoom(0, 0) // not even for the lease
						s = m.open(patient)
					}
					s.remove(deleted...)
					if r := s.gc(GCOptions{}); r.Full != "" {
						t.Fatalf("the store is still full: %+v", r)
					}
					s.wantRoom()
					m.wantTidy(s)
					m.wantRecovered(files.without(deleted...))
				})
			}
		}
	}
}

func TestDeletingWhatDoesNotFitIsEnough(t *testing.T) {
	m, s, files := overfilled(t, 900<<10)
	s.remove("new")
	s.wantRoom()
	m.wantRecovered(files.without("new"))
}

func TestUploadsGoOnWhenAStoreHasRoomAgain(t *testing.T) {
	m, s, files := overfilled(t, 900<<10)
	m.links[0].SetLimit(0)
	s.wantRoom()
	m.wantRecovered(files)
}

func TestFullStoreIsTriedEverMoreRarely(t *testing.T) {
	prepareSimulation(t)
	for name, end := range map[string]func(*machine, *session){
		"the quota is raised": func(m *machine, _ *session) {
			m.links[0].SetLimit(0)
			time.Sleep(5 * time.Minute)
		},
		"what does not fit is deleted": func(_ *machine, s *session) { s.remove("new") },
	} {
		simulated(t, name, func(t *testing.T) {
			m := smallWorld(t).machine()
			s := m.open(Options{Mode: Write, FlushEvery: time.Second})
			s.put("old", randomKiB(1, 1500)).sync()
			m.leaveRoom(0, 200<<10)
			const size = 1200 << 10
			s.put("new", randomKiB(2, size>>10))
			time.Sleep(10 * time.Minute)
			var sent atomic.Int64
			m.hook(func(op fault.Op) error {
				if op.Kind == fault.Put && strings.HasPrefix(op.Name, segment.Prefix) {
					sent.Add(int64(op.Len))
				}
				return nil
			})
			time.Sleep(10 * time.Minute)
			if sent.Load() < size || sent.Load() > 5*size {
				t.Errorf("in ten minutes, %d bytes were sent for a file of %d", sent.Load(), size)
			}
			end(m, s)
			time.Sleep(5 * time.Second)
			if _, pending, cause := s.Pending(); pending {
				t.Errorf("changes are still pending: %v", cause)
			}
		})
	}
}

func TestFullStoreKeepsItsGracePeriod(t *testing.T) {
	m, s, files := overfilled(t, 0)
	s.remove("old")
	if r := s.gc(GCOptions{Grace: time.Hour}); r.Full == "" || r.FreedBytes > 0 || r.WaitingBytes < 1500<<10 || r.DeletedAhead != 1 {
		t.Fatalf("the first pass reports %+v", r)
	}
	s.wantFull()
	m.wantRecovered(files.without("old", "new"))
	m.pass(2 * time.Hour)
	s.gc(GCOptions{Grace: time.Hour})
	s.wantRoom()
	m.wantRecovered(files.without("old"))
}

// Each of these leaves "old" needed, by the stores or by this machine.
func TestFullStoreKeepsWhatIsStillNeeded(t *testing.T) {
	for name, change := range map[string]func(*session, content){
		"replaced": func(s *session, files content) {
			must(s.t, s.Rename(s.ctx, "new", "old"))
			files["old"] = files["new"]
			delete(files, "new")
		},
		"overwritten": func(s *session, files content) {
			files["old"] = "shorter"
			s.put("old", files["old"])
		},
		"renamed": func(s *session, files content) {
			must(s.t, s.Rename(s.ctx, "old", "other"))
			files["other"] = files["old"]
			delete(files, "old")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, s, files := overfilled(t, 0)
			acknowledged := files.without("new")
			change(s, files)
			if r := s.gc(GCOptions{}); r.Full == "" || r.DeletedAhead > 0 {
				t.Fatalf("the pass reports %+v", r)
			}
			s.want(files)
			m.wantRecovered(acknowledged)
		})
	}
}

func TestFullStoreKeepsDataThatAPendingFileShares(t *testing.T) {
	m, s, files := overfilled(t, 0)
	s.put("clone", "")
	for done, size := uint64(0), uint64(len(files["old"])); done < size; {
		_, n, err := s.files.Clone(s.inode("old"), done, s.inode("clone"), done, size-done)
		must(t, err)
		done += n
	}
	files["clone"] = files["old"]
	s.remove("old")
	s.gc(GCOptions{})
	m.links[0].SetLimit(0)
	s.want(files.without("old")).sync()
	m.wantRecovered(files.without("old"))
}

func TestEmptyingAFileOrDeletingASnapshotMakesRoom(t *testing.T) {
	m := smallWorld(t).machine()
	s := m.open(patient).put("old", randomKiB(1, 1500))
	_, err := s.CreateSnapshot(s.ctx, "kept")
	must(t, err)
	m.leaveRoom(0, 0)
	files := content{"old": "", "new": randomKiB(2, 1200)}
	s.put("new", files["new"]).wantFull()
	_, err = s.files.SetAttr(s.inode("old"), tree.AttrChange{Size: new(uint64)})
	must(t, err)
	if r := s.gc(GCOptions{}); r.Full == "" {
		t.Fatalf("the pass frees what a snapshot needs: %+v", r)
	}
	must(t, s.DeleteSnapshot(s.ctx, "kept"))
	s.gc(GCOptions{})
	s.wantRoom()
	m.wantRecovered(files)
}

// No segment is wholly dead, and the store has no room to move all that is live.
func TestFullStoreMovesDataInSteps(t *testing.T) {
	m := smallWorld(t).machine()
	s, files := m.open(patient), content{}
	for i := range 48 {
		files[fmt.Sprint(i)] = randomKiB(i, 64)
		s.put(fmt.Sprint(i), files[fmt.Sprint(i)])
	}
	s.sync()
	m.leaveRoom(0, 0)
	files["new"] = randomKiB(100, 1000)
	s.put("new", files["new"])
	for i := 0; i < 48; i += 2 {
		s.remove(fmt.Sprint(i))
		delete(files, fmt.Sprint(i))
	}
	s.gc(GCOptions{})
	s.wantRoom()
	m.wantRecovered(files)
}

func TestStoreThatTakesNoWriteSaysWhatToDo(t *testing.T) {
	m, s, files := overfilled(t, 0)
	m.links[0].SetLimit(1)
	s.remove("old")
	_, err := s.GC(s.ctx, GCOptions{})
	wantError(t, err, "the store is full", "quota")
	s.crash()
	wantError(t, m.refuses(patient), "the store is full", "quota")
	m.wantRecovered(files.without("new"))
}

func TestOneFullStoreOfSeveral(t *testing.T) {
	for _, stores := range []int{2, 3} {
		t.Run(fmt.Sprint(stores), func(t *testing.T) {
			t.Parallel()
			m := newWorld(t, stores, InitOptions{}).machine()
			s := m.open(patient)
			auditor, err := audit.OpenVolume(s.Volume, audit.Options{})
			must(t, err)
			defer auditor.Close()
			s.put("old", randomKiB(1, 2500)).sync()
			m.leaveRoom(1, 0)
			files := content{"new": randomKiB(2, 1200)}
			s.put("new", files["new"]).sync()
			status, err := auditor.Status()
			must(t, err)
			if text := fmt.Sprint(status.Concerns); len(s.Missing()) != 1 || !strings.Contains(text, "in-memory/1: ") || !strings.Contains(text, "the store is full") {
				t.Fatalf("the sync did without %q, and the concerns are %s", s.Missing(), text)
			}
			s.remove("old")
			s.sync()
			s.gc(GCOptions{Grace: time.Hour})
			if r := s.gc(GCOptions{}); r.Held != "" || r.FreedBytes < 2500<<10 {
				t.Fatalf("the pass reports %+v", r)
			}
			_, err = auditor.Audit(s.ctx, audit.Request{Full: true})
			must(t, err)
			if status, err = auditor.Status(); err != nil || status.State != audit.Healthy || len(status.Concerns) > 0 {
				t.Fatalf("after a repair: %+v, %v", status, err)
			}
			m.wantRecovered(files)
		})
	}
}

// The machine dies at each write of a pass.
func TestCrashWhileMakingRoom(t *testing.T) {
	pass := func(t *testing.T, n int) int {
		m, s, files := overfilled(t, 0)
		must(t, s.Remove(s.ctx, "old")) // which nothing makes durable but the pass
		var writes atomic.Int64
		alive, die := context.WithCancel(t.Context())
		defer die()
		m.links[0].SetHook(func(_ context.Context, op fault.Op) error {
			// One object of each segment and head stands for the others, which may have arrived.
			counted := op.Kind != fault.Read && op.Kind != fault.List && strings.HasSuffix(op.Name, ".1")
			switch {
			case alive.Err() != nil:
				return errRefused
			case counted && writes.Add(1) == int64(n):
				die()
				return errRefused
			}
			return nil
		})
		if _, err := s.GC(alive, GCOptions{}); err != nil && alive.Err() == nil {
			t.Fatal(err)
		}
		disk := m.disk.CrashClone(vfs.CrashCloneCfg{})
		s.crash()
		m.hook(nil)
		m.disk = disk

		reader := m.machine().open(Options{Mode: Follow})
		m.wantWhole(reader)
		for name, data := range reader.content() {
			if data != files[name] {
				t.Fatalf("a new machine finds other bytes in %s", name)
			}
		}
		s = m.open(patient)
		if s.content()["old"] != "" {
			s.want(files).remove("old")
		}
		s.want(files.without("old")).gc(GCOptions{})
		s.wantRoom()
		m.wantRecovered(files.without("old"))
		return int(writes.Load())
	}
	series(t, pass(t, 0), func(t *testing.T, n int) { pass(t, n) })
}

// Nothing is pending, so only the pass can tell why it has made no room.
func TestPassSaysThatLiveDataHasNoRoomToMove(t *testing.T) {
	m := smallWorld(t).machine()
	files := content{"keep": randomKiB(1, 700)}
	s := m.open(Options{Mode: Write, timeout: time.Minute, segmentSize: 4 << 20})
	s.put("keep", files["keep"]).put("old", randomKiB(2, 1000)).sync()
	s.remove("old")
	s.sync()
	m.leaveRoom(0, 0)
	if r := s.gc(GCOptions{}); !strings.Contains(r.Full, "700 KiB of live data") {
		t.Fatalf("the pass reports %+v", r)
	}
	m.wantRecovered(files)
}
