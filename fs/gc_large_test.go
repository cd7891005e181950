package fs

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/gc"
	"github.com/porfs/porfs/fs/internal/tree"
)

// A large is a writer whose volume counts as large. Each of its first files has a segment to itself.
type large struct {
	*session
	machine *machine
	files   content
	ids     map[string]segment.ID
	damaged atomic.Value // the segment that audits know to be so

	listed map[string]int // the prefixes of pieces, in the latest pass
}

func newLarge(t *testing.T, count, limit int) *large { return largeIn(smallWorld(t), count, limit) }

func largeIn(w *world, count, limit int) *large {
	l := &large{machine: w.machine(), files: content{}, ids: map[string]segment.ID{}}
	l.session = l.machine.open(Options{
		Mode: Write, gcLarge: true, gcLimit: limit, timeout: time.Minute,
		Damaged: func(id segment.ID) bool { return l.damaged.Load() == id },
	})
	for i := range count {
		// Segments of different sizes are not merged in the background.
		l.add(fmt.Sprint(i), []int{4, 100}[i%2])
	}
	return l
}

func (l *large) add(name string, kib int) {
	before := map[segment.ID]bool{}
	for _, e := range l.segments(segment.KindData) {
		before[e.ID] = true
	}
	l.files[name] = randomKiB(len(l.ids), kib)
	l.put(name, l.files[name]).sync()
	for _, e := range l.segments(segment.KindData) {
		if !before[e.ID] {
			l.ids[name] = e.ID
		}
	}
}

func (l *large) tidy(grace time.Duration) (gc.Report, error) {
	l.listed = map[string]int{}
	l.machine.hook(func(op fault.Op) error {
		if op.Kind == fault.List && strings.HasPrefix(op.Name, segment.Prefix) {
			l.listed[op.Name]++
		}
		return nil
	})
	defer l.machine.hook(nil)
	return l.collect(l.t.Context(), gc.Options{Grace: grace, Background: true}, false)
}

func (l *large) wantPass(grace time.Duration, full bool) gc.Report {
	l.t.Helper()
	report, err := l.tidy(grace)
	if must(l.t, err); full != (l.listed[segment.Prefix] > 0) {
		l.t.Fatalf("the pass has listed %v; want a full one: %v", l.listed, full)
	}
	return report
}

func (l *large) holds(name string) bool { return len(l.machine.objects(0, piecesOf(l.ids[name]))) > 0 }

func TestQuickPassListsWhatHasDiedAndWhatIsNew(t *testing.T) {
	l := newLarge(t, 6, 0)
	l.wantPass(0, true)
	l.add("new", 30)
	l.drop(l.files, "1")
	if report := l.wantPass(time.Hour, false); report.Dropped != 1 || !l.holds("1") {
		t.Fatalf("within the grace period: %+v", report)
	}
	for name, id := range l.ids {
		if listed := l.listed[piecesOf(id)] > 0; listed != (name == "1" || name == "new") {
			t.Errorf("the segment of %s was listed: %v", name, listed)
		}
	}
	l.machine.pass(time.Hour)
	if l.wantPass(time.Hour, false); l.holds("1") {
		t.Fatal("the dead segment outlasts its grace period")
	}
	l.machine.wantRecovered(l.files)
}

func TestQuickPassSurveysOnceEnoughHasChanged(t *testing.T) {
	for _, format1 := range []bool{false, true} {
		testQuickSurveys(t, largeIn(newWorld(t, 1, InitOptions{format1: format1}), 0, 0))
	}
}

func testQuickSurveys(t *testing.T, l *large) {
	l.add("tiny", 1)
	l.add("kept", 1)
	l.add("bulk", 4000)
	l.wantPass(0, true)
	l.drop(l.files, "tiny")
	if report := l.wantPass(0, false); report.Dropped != 0 {
		t.Fatalf("after a 4000th has died: %+v", report)
	}
	l.snapshot("holds").drop(l.files, "kept")
	l.add("more", 10)
	if l.wantPass(0, false); l.holds("tiny") || !l.holds("kept") {
		t.Fatal("the survey that was due has not freed just the dead file")
	}
	must(t, l.DeleteSnapshot(l.ctx, "holds"))
	if l.wantPass(0, false); l.holds("kept") {
		t.Fatal("what only a deleted snapshot needed is left")
	}
}

func TestQuickPassKeepsGarbageWhileASuccessorIsInDoubt(t *testing.T) {
	for name, harm := range map[string]func(*large){
		"the file's new version is gone": func(l *large) {
			l.add("1", 100)
			l.machine.lose(piecesOf(l.ids["1"]))
		},
		"the new version only shares an old segment, and that is gone": func(l *large) {
			l.storesNone(l.files, "1", l.files["3"])
			l.machine.lose(piecesOf(l.ids["3"]))
		},
		"audits know of an old segment that is gone": func(l *large) {
			l.drop(l.files, "1")
			l.machine.lose(piecesOf(l.ids["0"]))
			l.damaged.Store(l.ids["0"])
		},
		"the segment that data was moved to is gone": func(l *large) {
			n, err := l.session.files.Lookup(tree.Root, "1")
			must(l.t, err)
			_, err = l.session.files.SetAttr(n.Ino, tree.AttrChange{Size: new(uint64(1000))})
			must(l.t, err)
			if report := l.wantPass(time.Hour, false); report.Rewritten != 1 {
				l.t.Fatalf("the mostly dead segment was not moved: %+v", report)
			}
			for _, e := range l.segments(segment.KindData) {
				if e.Size == 1000 {
					l.machine.lose(piecesOf(e.ID))
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := largeIn(dedupWorld(t), 4, 0)
			l.wantPass(0, true)
			old := l.ids["1"]
			harm(l)
			l.machine.pass(time.Hour)
			for range 2 { // the second pass must not forget what the first has seen
				if _, err := l.tidy(0); err == nil || len(l.machine.objects(0, piecesOf(old))) == 0 {
					t.Fatalf("the old copy is deleted, or the pass does not say why not: %v", err)
				}
			}
		})
	}
}

func TestFullPassFollowsWhateverElseMakesGarbage(t *testing.T) {
	l := newLarge(t, 4, 0)
	l.wantPass(0, true)
	must(t, l.Rewrite(l.ctx, l.ids["1"]))
	if l.wantPass(0, true); l.holds("1") {
		t.Fatal("the segment that a repair has replaced is left")
	}
	l.wantPass(0, false)
	l.standing.AddSetback()
	l.wantPass(0, true)
}

func TestKeepTidyComesBackToWhatQuickPassesLeave(t *testing.T) {
	if testing.Short() {
		t.Skip("a simulated day takes long under the race detector")
	}
	prepareSimulation(t)
	for name, meanwhile := range map[string]func(*large){
		"after a day": func(*large) {},
		"after another job": func(l *large) {
			must(l.t, l.collector.Exclusively(l.ctx, func(context.Context) error { return nil }))
		},
	} {
		simulated(t, name, func(t *testing.T) {
			l := newLarge(t, 0, 0)
			l.add("tiny", 1)
			l.add("bulk", 4000)
			go l.KeepTidy(t.Context(), DefaultGrace)
			time.Sleep(3 * time.Hour)
			l.drop(l.files, "tiny").sync()
			if time.Sleep(12 * time.Hour); !l.holds("tiny") {
				t.Fatal("a quick pass has surveyed the volume for one small file")
			}
			meanwhile(l)
			time.Sleep(12 * time.Hour)
			l.machine.wantTidy(l.session)
			if l.holds("tiny") {
				t.Fatal("the dead segment is left")
			}
		})
	}
	simulated(t, "that only a listing shows", func(t *testing.T) {
		l := newLarge(t, 1, 0)
		go l.KeepTidy(t.Context(), DefaultGrace)
		time.Sleep(3 * time.Hour)
		must(t, l.writer.Committer.Checkpoint(l.ctx, nil)) // as a sync does when the journal is full
		time.Sleep(24 * time.Hour)
		l.machine.wantTidy(l.session)
	})
}

func TestGCEndsOnAStoreThatKeepsWhatIsDeleted(t *testing.T) {
	l := newLarge(t, 6, 2)
	for i := range 5 {
		l.drop(l.files, fmt.Sprint(i))
	}
	l.gc(GCOptions{Grace: time.Hour})
	pieces, sweeps := map[string][]byte{}, 0
	for name, size := range l.machine.objects(0, segment.Prefix) {
		pieces[name] = make([]byte, size)
		_, err := l.machine.buckets[0].Read(l.ctx, name, 0, pieces[name])
		must(t, err)
	}
	l.machine.hook(func(op fault.Op) (err error) {
		if op.Kind != fault.List || op.Name != segment.Prefix {
			return nil
		} else if sweeps++; sweeps > 5 {
			return errRefused
		}
		for name, data := range pieces {
			err = errors.Join(err, l.machine.buckets[0].Put(l.ctx, name, data))
		}
		return err
	})
	l.gc(GCOptions{})
}

func TestGCGoesOnPastItsLimit(t *testing.T) {
	l := newLarge(t, 12, 3)
	for i := range 11 {
		l.drop(l.files, fmt.Sprint(i))
	}
	if report := l.gc(GCOptions{Grace: time.Hour}); report.Dropped != 11 || report.WaitingObjects < 11*l.stores.Client.Layout().Pieces() {
		t.Errorf("within the grace period: %+v", report)
	}
	l.gc(GCOptions{})
	l.machine.wantTidy(l.session)
	l.machine.wantRecovered(l.files)
}
