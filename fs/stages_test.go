package fs

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/journal"
	"github.com/porfs/porfs/fs/internal/space"
)

// inMiniature makes each frame a segment, and a stage of a little less.
func inMiniature(opts Options) Options {
	opts.segmentSize, opts.stageSize = 1, 50_000
	return opts
}

// backlog writes files that end within frames, each a stage, and uploads nothing.
func (s *session) backlog(files content, count int) content {
	for range count {
		name := fmt.Sprintf("%02d", len(files))
		files[name] = noise(newRand(len(files)), 100_000, len(files)%2 == 0)
		must(s.t, s.WriteFile(name, []byte(files[name])))
		s.spool.Rotate()
		s.writer.keepStage()
	}
	return files
}

func TestBacklogReachesTheStoreInStages(t *testing.T) {
	w := smallWorld(t)
	var s *session
	var atHeads []*world
	var spooled []int64
	s = w.machine().open(inMiniature(Options{Mode: Write, OnHead: func() {
		atHeads, spooled = append(atHeads, w.clone(t)), append(spooled, s.spool.Size())
	}}))
	want := s.backlog(content{}, 12)
	s.sync()
	s.want(want)

	if len(atHeads) < 3 || spooled[len(spooled)-1] >= spooled[0] {
		t.Fatalf("at each head the spool held %d bytes", spooled)
	}
	found := 0
	for _, then := range atHeads {
		got := then.machine().open(Options{Mode: Follow}).content()
		for name, data := range got {
			if data != want[name] && data != "" { // a stage may fall between creating and writing
				t.Fatalf("a head holds %v, which is no part of %v", got, want)
			}
		}
		if len(got) < found {
			t.Fatalf("a head with %d files follows one with %d", len(got), found)
		}
		found = len(got)
	}
	w.wantRecovered(want)
	if got, whole := len(s.segments(segment.KindData)), 12*100_000/(64<<10)+1; got != whole {
		t.Errorf("the stages make %d segments of what fits into %d", got, whole)
	}
}

func TestWritesAskForStages(t *testing.T) {
	s := smallWorld(t).machine().open(inMiniature(Options{Mode: Write}))
	must(t, s.WriteFile("a", make([]byte, 2*chunkSize)))
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if kept := s.writer.stages.passed(s.spool.End() + 1); kept != nil {
			kept.Close()
			return
		}
	}
	t.Error("no stage is kept")
}

// The flush uploads only what its own cut needs, which no stage can live on.
func TestStageWhoseDataWasDeletedMakesNoHead(t *testing.T) {
	w := smallWorld(t)
	heads := 0
	s := w.machine().open(inMiniature(Options{Mode: Write, OnHead: func() { heads++ }}))
	want := s.backlog(content{}, 12)
	want["00"] = "replaced"
	s.put("00", want["00"]).sync()
	if heads != 1 {
		t.Errorf("got %d heads, want only that of the flush", heads)
	}
	w.wantRecovered(want)
}

// A checkpoint is all of a cut, which lacks the segments of heads made after it.
func TestCheckpointWithABacklog(t *testing.T) {
	t.Run("asked for", func(t *testing.T) {
		w := smallWorld(t)
		s := w.machine().open(inMiniature(Options{Mode: Write}))
		want := s.backlog(content{}, 20)
		must(t, s.writer.turn.take(t.Context()))
		err := s.writer.pack(t.Context(), space.Range{End: s.spool.End() / 2})
		s.writer.turn.give()
		must(t, err)
		if s.current().Placed == 0 {
			t.Fatal("half of the backlog made no head")
		}
		must(t, s.writer.writeCheckpoint(t.Context()))
		w.wantRecovered(want)
	})
	for room := range 4 {
		t.Run(fmt.Sprint("journal with room for ", room), func(t *testing.T) {
			w := smallWorld(t)
			s := w.machine().open(inMiniature(Options{Mode: Write})).put("first", "entry")
			s.sync()
			s.headMu.Lock()
			for len(s.head.Journal) < journal.MaxEntries-room {
				s.head.Journal = append(s.head.Journal, s.head.Journal[0])
			}
			s.headMu.Unlock()
			s.writer.tail = nil // or the next entry would replace the last
			want := s.backlog(content{"first": "entry"}, 12)
			s.sync()
			w.wantRecovered(want)
		})
	}
}

// A stage's head can take the first part of a segment, whose rest a crash then leaves unused.
func TestCrashAfterAStage(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	s := m.open(inMiniature(Options{Mode: Write, OnHead: func() {
		m.hook(func(fault.Op) error { return errRefused })
	}}))
	want := s.backlog(content{}, 12)
	wantError(t, s.Sync(t.Context()), "still pending")
	s.crash()
	m.hook(nil)
	if got := w.machine().open(Options{Mode: Follow}).content(); len(got) == 0 || maps.Equal(got, want) {
		t.Fatalf("the store holds %v, want some of the files", got)
	}
	s = m.write().want(want)
	s.gc(GCOptions{})
	s.want(want).close()
	w.wantRecovered(want)
}
