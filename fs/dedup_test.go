package fs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
	"github.com/porfs/porfs/fs/internal/tree"
)

func dedupWorld(t *testing.T) *world {
	return newWorld(t, 1, InitOptions{Dedup: true, NoCompress: true})
}

// dataSize returns the bytes in the segments of file data that the head needs.
func (s *session) dataSize() (size int) {
	for _, e := range s.segments(segment.KindData) {
		size += e.Size
	}
	return size
}

// grows checks how many more bytes the segments hold after a file has been synced, frames and padding aside.
func (s *session) grows(files content, name, data string, least, most int) *session {
	s.t.Helper()
	before := s.dataSize()
	files[name] = data
	s.put(name, data).sync()
	if grown := s.dataSize() - before; grown < least || grown > most+most/40 {
		s.t.Fatalf("%s has added %d bytes, want %d to %d", name, grown, least, most)
	}
	return s
}

func (s *session) storesAll(files content, name, data string) *session {
	s.t.Helper()
	return s.grows(files, name, data, len(data), len(data))
}

func (s *session) storesNone(files content, name, data string) *session {
	s.t.Helper()
	return s.grows(files, name, data, 0, 0)
}

func (s *session) drop(files content, names ...string) *session {
	s.t.Helper()
	for _, name := range names {
		delete(files, name)
		must(s.t, s.files.Unlink(tree.Root, name))
	}
	return s
}

func (s *session) rows(table meta.Table) (count int) {
	must(s.t, s.view(func(r meta.Reader) error {
		return r.Scan(table.Key(), table.Next(), func(string, []byte) error { count++; return nil })
	}))
	return count
}

func TestSameDataIsStoredOnce(t *testing.T) {
	w, files, data := dedupWorld(t), content{}, randomKiB(1, 3000)
	s := w.machine().write().storesAll(files, "first", data).storesNone(files, "second", data)
	s.grows(files, "longer", data[:1_500_000]+"inserted"+data[1_500_000:], 1, 2<<20)
	s.want(files).close()

	s = w.machine().write().storesNone(files, "on a new machine", data)
	files["twin"] = randomKiB(2, 400)
	s.put("twin", files["twin"]).storesAll(files, "in the same flush", files["twin"])
	if logical, err := s.LogicalBytes(); err != nil || logical != int64(4*len(data)+len("inserted")+2*400<<10) {
		t.Errorf("the files hold %d bytes: %v", logical, err)
	}
	s.close()
	w.wantRecovered(files)
}

func TestDedupCanBeTurnedOnAndOff(t *testing.T) {
	w, files, data := newWorld(t, 1, InitOptions{NoCompress: true}), content{}, randomKiB(1, 100)
	s := w.machine().write().storesAll(files, "a", data).storesAll(files, "b", data)
	if rows := s.rows(meta.Chunks); rows > 0 {
		t.Errorf("without dedup the index has %d rows", rows)
	}
	s.change(Change{Dedup: new(true)})
	s.storesAll(files, "c", data).storesNone(files, "d", data)
	s.change(Change{Dedup: new(false)})
	s.storesAll(files, "e", data).drop(files, "c").gc(GCOptions{})
	s.change(Change{Dedup: new(true)})
	s.storesNone(files, "f", data).close()
	w.wantRecovered(files)
}

func TestFormat1HasNoDedup(t *testing.T) {
	s := newWorld(t, 1, InitOptions{format1: true}).machine().write()
	_, err := s.tryChange(Change{Dedup: new(true)})
	wantError(t, err, "porfs upgrade")
	s.change(Change{Upgrade: true})
	s.change(Change{Dedup: new(true)})
	files, data := content{}, randomKiB(1, 100)
	s.storesAll(files, "a", data).storesNone(files, "b", data).want(files)
}

func TestSharedDataOutlivesItsFirstFile(t *testing.T) {
	w, files, data := dedupWorld(t), content{}, randomKiB(1, 100)
	s := w.machine().write().put("filler", randomKiB(2, 400)).put("first", data)
	s.sync()
	s.storesNone(files, "second", data).drop(files, "filler", "first").snapshot("kept")
	kept := maps.Clone(files)
	if s.drop(files, "second").gc(GCOptions{}).Rewritten != 1 {
		t.Fatal("the shared data was not moved")
	}
	s.change(Change{Layout: segment.Layout{Data: 3, Parity: 2}})
	s.rotate(w)
	s.gc(GCOptions{})
	w.machine().wantSnapshot("kept", kept)
	if size := s.storesNone(files, "third", data).dataSize(); size > len(data)*11/10 {
		t.Errorf("the segments hold %d bytes for %d", size, len(data))
	}
	w.wantRecovered(files)

	must(t, s.drop(files, "third").DeleteSnapshot(t.Context(), "kept"))
	s.gc(GCOptions{})
	if size, links, rows := s.dataSize(), s.rows(meta.Links), s.rows(meta.Chunks); size > 0 || links > 0 || rows != 1 {
		t.Errorf("an empty volume keeps %d bytes, %d links, and %d rows of the index with its key", size, links, rows)
	}
	s.storesAll(files, "fourth", data).want(files)
}

func TestLostSegmentNamesAllWhoShareIt(t *testing.T) {
	w, files, data := dedupWorld(t), content{}, randomKiB(1, 100)
	s := w.machine().write().storesAll(files, "first", data)
	lost := s.segments(segment.KindData)[0]
	s.storesNone(files, "second", data).drop(files, "first").snapshot("kept")
	s.storesNone(files, "third", data).storesAll(files, "other", randomKiB(2, 100)).storesNone(files, "its copy", files["other"])
	w.lose(piecesOf(lost.ID))
	if status := s.audited(); fmt.Sprint(status.LostFiles, status.LostSnapshots) != "[/second /third] [kept]" {
		t.Errorf("lost are %v and %v", status.LostFiles, status.LostSnapshots)
	}
	s.drop(files, "third")
	wantIs(t, s.Rewrite(t.Context(), lost.ID), segment.ErrLost)
}

func TestNewDataDoesNotRestOnDamage(t *testing.T) {
	for name, damage := range map[string]func(*machine, segment.ID, *atomic.Bool){
		"lost unnoticed":     func(m *machine, id segment.ID, _ *atomic.Bool) { m.lose(piecesOf(id)) },
		"degraded unnoticed": func(m *machine, id segment.ID, _ *atomic.Bool) { m.lose(id.PieceName(2)) },
		"known to an audit":  func(_ *machine, _ segment.ID, known *atomic.Bool) { known.Store(true) },
		"found during the flush": func(m *machine, id segment.ID, known *atomic.Bool) {
			m.hook(func(op fault.Op) error {
				if op.Kind == fault.Put && strings.HasPrefix(op.Name, "segments/") && !known.Swap(true) {
					m.lose(piecesOf(id))
				}
				return nil
			})
		},
		"lost during a long flush": func(m *machine, id segment.ID, _ *atomic.Bool) {
			var once sync.Once
			m.hook(func(op fault.Op) error {
				if op.Kind == fault.Put && strings.HasPrefix(op.Name, "segments/") {
					once.Do(func() { m.lose(piecesOf(id)); m.pass(61 * time.Second) })
				}
				return nil
			})
		},
		"out of reach": func(m *machine, id segment.ID, _ *atomic.Bool) {
			m.hook(func(op fault.Op) error {
				if op.Kind == fault.Read && strings.HasPrefix(op.Name, piecesOf(id)) {
					return errRefused
				}
				return nil
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, files, data := dedupWorld(t).machine(), content{}, randomKiB(1, 200)
			var first segment.ID
			var known atomic.Bool
			s := m.open(Options{Mode: Write, Damaged: func(id segment.ID) bool { return known.Load() && id == first }})
			first = s.storesAll(files, "first", data).segments(segment.KindData)[0].ID
			damage(m, first, &known)
			files["unique"] = "so that a segment is uploaded"
			s.put("unique", files["unique"]).storesAll(files, "again", data).storesNone(files, "once more", data)
			m.lose(piecesOf(first))
			s.drop(files, "first").gc(GCOptions{})
			m.wantRecovered(files)
		})
	}
}

func TestNoDataRestsOnASegmentThatLacksAPiece(t *testing.T) {
	for n := range 30 { // a sample that is drawn at random would miss the piece in some
		w, files, data := newWorld(t, 1, InitOptions{Dedup: true, NoCompress: true, Layout: segment.Layout{Data: 8, Parity: 2}}), content{}, randomKiB(n, 32)
		s := w.machine().write().storesAll(files, "first", data)
		w.lose(s.segments(segment.KindData)[0].ID.PieceName(n % 10))
		s.storesAll(files, "again", data).close()
	}
}

func TestLinksOfAFailedFlushAreTestedAgain(t *testing.T) {
	m, files, data := dedupWorld(t).machine(), content{}, randomKiB(1, 200)
	s := m.open(Options{Mode: Write, timeout: 300 * time.Millisecond}).storesAll(files, "first", data)
	first := s.segments(segment.KindData)[0].ID
	s.drop(files, "first").sync()
	m.hook(func(op fault.Op) error {
		if isHeadWrite(op) {
			return errRefused
		}
		return nil
	})
	files["again"] = data
	wantIs(t, s.put("again", data).Sync(s.ctx), errRefused)
	m.lose(piecesOf(first))
	m.hook(nil)
	s.sync()
	m.machine().open(Options{Mode: Follow}).want(files)
}

func TestStoreThatIsDownIsNotAskedForSamples(t *testing.T) {
	m, files, data := newWorld(t, 2, InitOptions{Dedup: true, NoCompress: true}).machine(), content{}, randomKiB(1, 200)
	s := m.open(Options{Mode: Write, timeout: 300 * time.Millisecond}).storesAll(files, "first", data)
	var samples atomic.Int64
	m.links[1].SetHook(func(_ context.Context, op fault.Op) error {
		if op.Kind == fault.Read && strings.HasPrefix(op.Name, "segments/") {
			samples.Add(1)
		}
		return errors.New("no answer")
	})
	s.storesAll(files, "other", randomKiB(2, 200)).storesAll(files, "again", data)
	if samples.Load() > 0 {
		t.Errorf("the store was asked for %d records", samples.Load())
	}
}

func TestScatteredChunksStayOutOfTheIndex(t *testing.T) {
	const size = 16
	s, files := dedupWorld(t).machine().write().put("a", "").put("b", ""), content{"a": randomKiB(1, 40), "b": randomKiB(2, 40)}
	for off := 0; off < len(files["a"]); off += size {
		for _, name := range []string{"a", "b"} {
			_, err := s.files.Write(s.ctx, s.inode(name), uint64(off), []byte(files[name][off:][:size]))
			must(t, err)
		}
	}
	if s.sync(); s.want(files).rows(meta.Chunks) > 0 {
		t.Error("the index has rows")
	}
}

// onRepeatedTest makes a flush long, and answers the samples of a segment that follow its uploads.
func (m *machine) onRepeatedTest(id segment.ID, answer func() error) (uploads *atomic.Int64) {
	uploads = new(atomic.Int64)
	var uploaded atomic.Bool
	m.hook(func(op fault.Op) error {
		switch {
		case op.Kind == fault.List: // as the flush starts over
			uploaded.Store(false)
		case op.Kind == fault.Put && strings.HasPrefix(op.Name, "segments/") && op.Len > 32<<10 && !uploaded.Swap(true):
			m.pass(61 * time.Second)
			if uploads.Add(1) > 5 {
				m.hook(nil)
			}
		case op.Kind == fault.Read && strings.HasPrefix(op.Name, piecesOf(id)) && uploaded.Load():
			return answer()
		}
		return nil
	})
	return uploads
}

func TestRepeatedTestWithoutAnAnswerCostsLittle(t *testing.T) {
	t.Parallel()
	asked := sync.OnceValue(time.Now)
	for name, c := range map[string]struct {
		answer  func() error
		uploads int64
	}{
		"each is refused": {func() error { return errRefused }, 2},
		"one is throttled": {func() error {
			if left := time.Until(asked().Add(4 * time.Second)); left > 0 {
				return &backend.ThrottledError{RetryAfter: left}
			}
			return nil
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			m, files, data := dedupWorld(t).machine(), content{"unique": randomKiB(2, 500)}, randomKiB(1, 200)
			s := m.open(Options{Mode: Write, timeout: time.Minute}).storesAll(files, "first", data)
			uploads := m.onRepeatedTest(s.segments(segment.KindData)[0].ID, c.answer)
			files["again"] = data
			if s.put("again", data).put("unique", files["unique"]).sync(); uploads.Load() != c.uploads {
				t.Errorf("the flush was uploaded %d times, want %d", uploads.Load(), c.uploads)
			}
			m.hook(nil)
			s.storesNone(files, "once more", data)
			m.wantRecovered(files)
		})
	}
}

func TestSparseCopiesAreFoundWhateverIsWrittenBesideThem(t *testing.T) {
	const runs, stride = 100, 256 << 10
	s := dedupWorld(t).machine().write()
	copyTo := func(names ...string) (grown int) {
		before := s.dataSize()
		for _, name := range names {
			s.put(name, "")
		}
		for run := range runs {
			for _, name := range names {
				_, err := s.files.Write(s.ctx, s.inode(name), uint64(run*stride), []byte(randomKiB(run, 4+run%5*16)))
				must(t, err)
			}
		}
		s.sync()
		return s.dataSize() - before
	}
	if first, more := copyTo("alone"), copyTo("one", "two", "three"); more > first/20 {
		t.Errorf("the first copy has added %d bytes, and three more side by side %d", first, more)
	}
	if files := s.content(); files["one"] != files["alone"] || files["three"] != files["alone"] {
		t.Error("the copies differ")
	}
}

// Each pass has found the data dead, and is about to give it up.
func TestWriteBringsDeadDataBackDuringAPass(t *testing.T) {
	type pass struct {
		drops bool // the segment holds nothing else, and the pass reads another
		run   func(*session, segment.ID) error
	}
	for name, p := range map[string]pass{
		"gc that drops": {true, func(s *session, _ segment.ID) error { return collect(s) }},
		"gc that moves": {false, func(s *session, _ segment.ID) error { return collect(s) }},
		"reshape": {false, func(s *session, _ segment.ID) error {
			_, err := s.tryChange(Change{Layout: segment.Layout{Data: 3, Parity: 2}})
			return err
		}},
		"rewrite": {false, func(s *session, id segment.ID) error {
			wantError(s.t, s.Rewrite(s.ctx, id), "new data has come to share")
			return s.Rewrite(s.ctx, id)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			m, files, data := dedupWorld(t).machine(), content{}, randomKiB(1, 200)
			s := m.write()
			if files["live"] = randomKiB(2, 20); !p.drops {
				s.put("live", files["live"])
			}
			id := s.put("dead", data).snapshot("syncs").segments(segment.KindData)[0].ID
			if p.drops {
				s.put("live", files["live"]).put("waste", randomKiB(3, 100)).sync()
				s.drop(files, "waste")
			}
			must(t, s.drop(files, "dead").DeleteSnapshot(s.ctx, "syncs"))
			var begun atomic.Bool
			var done sync.WaitGroup
			done.Add(1)
			m.hook(func(op fault.Op) error {
				if op.Kind == fault.Read && strings.HasPrefix(op.Name, "segments/") && !begun.Swap(true) {
					defer done.Done()
					s.storesNone(files, "back", data)
				}
				return nil
			})
			must(t, p.run(s, id))
			done.Wait()
			m.wantRecovered(files)
			s.gc(GCOptions{})
			m.wantRecovered(files)
			for _, e := range s.segments("") {
				if e.Shape != s.state.Config().Shape {
					t.Errorf("segment %v is left in shape %d", e.ID, e.Shape)
				}
			}
		})
	}
}

func TestEachStageHoldsWhatItsLinksLeadTo(t *testing.T) {
	w, files := dedupWorld(t), content{}
	var atHeads []*world
	s := w.machine().open(inMiniature(Options{Mode: Write, OnHead: func() { atHeads = append(atHeads, w.clone(t)) }})).oneUploadAtATime()
	for n := range 18 {
		name := fmt.Sprintf("%02d", n)
		files[name] = randomKiB(n*2/3, 100)
		must(t, s.WriteFile(name, []byte(files[name])))
		s.local.Spool.Rotate()
		s.writer.Committer.KeepStage()
	}
	s.sync()
	if size := s.want(files).dataSize(); len(atHeads) < 3 || size > 13*100<<10 {
		t.Fatalf("%d heads have stored %d bytes", len(atHeads), size)
	}
	for _, then := range atHeads {
		for name, data := range then.machine().open(Options{Mode: Follow}).content() {
			if data != files[name] && data != "" {
				t.Fatalf("a head has other bytes in %s", name)
			}
		}
	}
}
