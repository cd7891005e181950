package fs

import (
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
)

func (s *session) openSnapshot(name string) *session {
	s.t.Helper()
	v, err := s.OpenSnapshot(s.ctx, name)
	must(s.t, err)
	return &session{Volume: v, t: s.t}
}

// tables returns all rows that go to the stores.
func (s *session) tables() map[string]string {
	rows := map[string]string{}
	must(s.t, s.view(func(state meta.Reader) error {
		return state.Scan(meta.FirstShared, meta.End, func(key string, value []byte) error {
			rows[key] = string(value)
			return nil
		})
	}))
	return rows
}

// countMetadataReads counts the reads of the segments that now hold a writer's metadata.
func (m *machine) countMetadataReads(s *session) *atomic.Int64 {
	reads, entries := new(atomic.Int64), s.segments(segment.KindMetadata)
	m.hook(func(op fault.Op) error {
		for _, e := range entries {
			if op.Kind == fault.Read && strings.HasPrefix(op.Name, piecesOf(e.ID)) {
				reads.Add(1)
			}
		}
		return nil
	})
	return reads
}

func TestSnapshotBesideAWriterLoadsNoMetadata(t *testing.T) {
	m, old := smallWorld(t).machine(), content{"a": "old"}
	s := m.write().put("a", old["a"]).snapshot("first")
	for _, pending := range []string{"", "a small change"} {
		s.put("a", "new").gc(GCOptions{}) // with a checkpoint, which no earlier follower builds on
		if pending != "" {
			s.put("a", pending)
		}
		reads := m.countMetadataReads(s)
		if s.openSnapshot("first").want(old).close(); reads.Load() > 0 {
			t.Errorf("with %q pending, the snapshot took %d reads of metadata", pending, reads.Load())
		}
	}
}

func TestOlderSnapshotDoesNotWaitForUploads(t *testing.T) {
	m, old := smallWorld(t).machine(), content{"a": "old"}
	s := m.write().put("a", old["a"]).snapshot("first").put("a", randomKiB(1, 2048))
	s.openSnapshot("first").want(old).close()
	if _, pending, _ := s.Pending(); !pending {
		t.Error("the snapshot has waited for data that it does not have")
	}
}

func TestScheduledSnapshotOpensBeforeTheNextFlush(t *testing.T) {
	m, old := smallWorld(t).machine(), content{"a": randomKiB(1, 2048)}
	s := m.write()
	must(t, s.SetSchedule(s.ctx, Schedule{Daily: 1}))
	must(t, s.put("a", old["a"]).FollowSchedule(s.ctx))
	s.openSnapshot(s.put("a", "new").snapshotNames()[0]).want(old).close()

	m.pass(24 * time.Hour)
	must(t, s.FollowSchedule(s.ctx))
	m.unplug()
	_, err := s.OpenSnapshot(s.ctx, s.snapshotNames()[0])
	wantError(t, err, "only on this machine")
}

// Whatever the writer is doing, a follower that it has prepared for holds what a new machine
// would load. It goes on doing so.
func TestPreparedFollowerHoldsTheHead(t *testing.T) {
	series(t, 6, func(t *testing.T, seed int) {
		w := newWorld(t, 1, InitOptions{format1: seed%3 == 2, Dedup: seed%3 == 1})
		w.inline = seed%2 == 1
		m, model := w.machine(), newModel(seed)
		s := m.write()
		wantHead := func(follower *session) {
			t.Helper()
			fresh := w.machine().open(Options{Mode: Follow})
			defer fresh.close()
			if !maps.Equal(follower.tables(), fresh.tables()) {
				t.Fatalf("at head %v, a follower holds other rows than a new machine", fresh.Head().Number)
			}
		}
		work := func() {
			for range model.rng.IntN(20) {
				must(t, model.step(s))
			}
		}
		for round := range 6 {
			if work(); round%2 == 0 {
				must(t, model.sync(s))
			}
			must(t, s.PrepareFollower(s.ctx, ""))
			follower := m.open(Options{Mode: Follow})
			wantHead(follower)
			work()
			must(t, follower.Refresh(s.ctx))
			wantHead(follower)
			follower.close()
		}
	})
}
