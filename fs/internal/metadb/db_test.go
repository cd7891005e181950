package metadb

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"pgregory.net/rapid"

	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/fs/internal/meta"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

var errInjected = errors.New("failed for the test")

type state map[string]string

func (s state) write(key string, value []byte) error {
	s[key] = string(value)
	if value == nil {
		delete(s, key)
	}
	return nil
}

func wantState(t fixture.T, r meta.Reader, want state) {
	t.Helper()
	got, last := state{}, ""
	fixture.Must(t, r.Scan(meta.FirstShared, meta.End, func(key string, value []byte) error {
		if key <= last {
			t.Fatalf("%q comes after %q", key, last)
		}
		last = key
		return got.write(key, value)
	}))
	if !maps.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

// countKey tells which of a machine's states a database is in.
var countKey = meta.Local.Key() + "count"

// A machine is a database beside a model of what it shows, what its disk
// holds, and what its last head does.
type machine struct {
	fs      *vfs.MemFS
	db      *DB
	failing bool

	current, head state
	states        []state // after each transaction
	durable       int     // the oldest that a power loss may leave

	cuts []*openCut // oldest first
}

type openCut struct {
	*Cut
	want     state
	index    int // of that state
	proposed bool
}

func (m *machine) open(t fixture.T) {
	var err error
	m.db, err = Open(Options{Disk: disk.New(m.fs, "/"), Barrier: func() error {
		if m.failing {
			return errInjected
		}
		return nil
	}})
	fixture.Must(t, err)
}

func (m *machine) keepNewestCuts(n int) {
	for ; len(m.cuts) > n; m.cuts = m.cuts[1:] {
		m.cuts[0].Close()
	}
}

func (m *machine) close(t fixture.T) {
	m.keepNewestCuts(0)
	fixture.Must(t, m.db.Close())
}

func (m *machine) update(t *rapid.T) {
	next, fails := maps.Clone(m.current), rapid.IntRange(0, 4).Draw(t, "outcome") == 4
	err := m.db.Update(func(tx meta.Tx) error {
		for _, key := range rapid.SliceOfN(rapid.StringMatching("[a-c][0-1]?"), 1, 4).Draw(t, "keys") {
			_, present := next[key]
			value := []byte(rapid.StringMatching("[x-z]{0,2}").Draw(t, "value"))
			switch kind := rapid.IntRange(0, 2).Draw(t, "kind"); {
			case kind == 0:
				value = nil
				tx.Delete(key)
			case kind == 1 && !present:
				tx.Insert(key, value)
			default:
				tx.Set(key, value)
			}
			_ = next.write(key, value)
			if got, err := tx.Get(key); err != nil || string(got) != string(value) || (got == nil) != (value == nil) {
				t.Fatalf("%q reads back as %q, %v", key, got, err)
			}
		}
		wantState(t, tx, next)
		tx.Set(countKey, meta.Encoder(nil).Uint(uint64(len(m.states))))
		if fails {
			return errInjected
		}
		return nil
	})
	if (err != nil) != fails {
		t.Fatalf("got error %v", err)
	} else if !fails {
		m.current, m.states = next, append(m.states, next)
	}
}

func (m *machine) commit(t *rapid.T) {
	m.failing = rapid.IntRange(0, 3).Draw(t, "barrier") == 3
	pending := m.db.view.overlay.Len() > 0
	if err := m.db.Commit(); (err != nil) != (m.failing && pending) {
		t.Fatalf("got error %v", err)
	} else if err == nil {
		m.durable = len(m.states) - 1
	}
}

func (m *machine) takeCut(t *rapid.T) {
	m.keepNewestCuts(2 - rapid.IntRange(0, 2).Draw(t, "dropped"))
	cut := &openCut{Cut: m.db.Cut(), want: m.current, index: len(m.states) - 1}
	m.cuts = append(m.cuts, cut)
	if !cut.Dirty && !maps.Equal(m.head, cut.want) {
		t.Fatalf("the cut %q is not dirty, but the head holds %q", cut.want, m.head)
	}
}

// checkCuts checks that the last head and each cut's changes add up to that cut.
func (m *machine) checkCuts(t *rapid.T) {
	for _, cut := range m.cuts {
		wantState(t, cut, cut.want)
		replayed := maps.Clone(m.head)
		fixture.Must(t, cut.Changes(meta.FirstShared, meta.End, replayed.write))
		if !maps.Equal(replayed, cut.want) {
			t.Fatalf("the journal gives %q, and the cut is %q", replayed, cut.want)
		}
	}
}

// publish takes the oldest cut one step on: first it is proposed, and then applied.
func (m *machine) publish(t *rapid.T) {
	if len(m.cuts) == 0 {
		t.Skip()
	}
	cut := m.cuts[0]
	if !cut.proposed {
		cut.proposed = true
		fixture.Must(t, m.db.Propose([]meta.Change{{Key: meta.Local.Key() + "intent", Value: []byte{}}}, cut.Cut))
		return
	}
	fixture.Must(t, m.db.Apply(nil, cut.Cut))
	m.head, m.durable = cut.want, max(m.durable, cut.index)
	m.keepNewestCuts(len(m.cuts) - 1)
}

// crash is a kill or a power loss, after which the data of some transaction may be missing.
func (m *machine) crash(t *rapid.T) {
	oldest, newest := new(openCut), len(m.states)-1
	if len(m.cuts) > 0 {
		oldest = m.cuts[0]
	}
	kept, accepted := rapid.SampledFrom([]int{0, 50, 100}).Draw(t, "kept"), rapid.IntRange(0, newest).Draw(t, "accepted")
	m.fs = m.fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: kept, RNG: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))})
	m.close(t)
	m.failing = false
	m.open(t)
	left := accepted
	_, err := m.db.Replay(func([]meta.Change) (bool, error) { left--; return left >= 0, nil })
	fixture.Must(t, err)
	count, err := m.db.number(countKey)
	index, most := int(count), min(newest, m.durable+accepted)
	if err != nil || index < m.durable || index > most || kept == 100 && index != most {
		t.Fatalf("the database is in state %d, and not from %d to %d: %v", index, m.durable, most, err)
	}
	m.current, m.states, m.durable = m.states[index], m.states[:index+1], index
	if covered, err := m.db.Covered(); err != nil || oldest.proposed && index != oldest.index && covered != (index < oldest.index) {
		t.Fatalf("Covered is %v, %v, in state %d with a cut of %d", covered, err, index, oldest.index)
	}
}

func (m *machine) replace(t *rapid.T) {
	m.keepNewestCuts(0)
	next, fails := state{"b": "new", "d": ""}, rapid.Bool().Draw(t, "fails")
	err := m.db.Replace(func(write func(string, []byte) error) error {
		if fails { // after more than a batch has reached the idle bank
			return errors.Join(write("e", make([]byte, loadBatchSize)), errInjected)
		}
		return errors.Join(write("a", []byte("x")), write("b", []byte("new")), write("d", []byte{}), write("a", nil))
	})
	if (err != nil) != fails {
		t.Fatalf("got error %v", err)
	} else if !fails {
		m.current, m.head, m.states, m.durable = next, next, []state{next}, 0
	}
}

func TestAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &machine{fs: vfs.NewCrashableMem(), current: state{}, head: state{}, states: []state{{}}}
		m.open(t)
		defer m.close(t)
		steps := []func(*rapid.T){m.update, m.update, m.update, m.takeCut, m.takeCut, m.publish, m.publish, m.commit, m.crash}
		actions := map[string]func(*rapid.T){"": func(t *rapid.T) {
			wantState(t, &m.db.view, m.current)
			m.checkCuts(t)
			if !m.db.Dirty() && !maps.Equal(m.current, m.head) {
				t.Fatalf("%q is not dirty, but the head holds %q", m.current, m.head)
			}
		}}
		for i, step := range append(steps, m.replace) {
			actions[fmt.Sprint(i)] = step
		}
		t.Repeat(actions)
	})
}

func (m *machine) set(t fixture.T, key string) {
	fixture.Must(t, m.db.Update(func(tx meta.Tx) error { tx.Set(key, []byte("v")); return nil }))
}

func TestAHeadNeedsNoBarrierAndLeavesNoMarks(t *testing.T) {
	m := &machine{fs: vfs.NewCrashableMem()}
	m.open(t)
	for _, commitBetween := range []bool{false, true} {
		m.set(t, fmt.Sprint("key ", commitBetween))
		cut := m.db.Cut()
		m.failing = !commitBetween
		if commitBetween {
			fixture.Must(t, m.db.Commit())
		}
		fixture.Must(t, m.db.Apply(nil, cut))
		cut.Close()
		m.close(t)
		m.open(t)
		if m.db.Dirty() {
			t.Errorf("with a commit between cut and head %v, marks are left", commitBetween)
		}
	}
	wantState(t, &m.db.view, state{"key false": "v", "key true": "v"})
	m.close(t)
}

func TestChangesLeaveOutWhatALaterHeadHolds(t *testing.T) {
	m := &machine{fs: vfs.NewCrashableMem()}
	m.open(t)
	defer m.close(t)
	m.set(t, "committed")
	fixture.Must(t, m.db.Commit())
	m.set(t, "pending")
	first := m.db.Cut()
	defer first.Close()
	m.set(t, "later")
	second := m.db.Cut()
	defer second.Close()

	fixture.Must(t, m.db.Apply(nil, first))
	got := state{}
	fixture.Must(t, second.Changes(meta.FirstShared, meta.End, got.write))
	if !maps.Equal(got, state{"later": "v"}) {
		t.Errorf("the second cut's changes are %q", got)
	}
}

func TestPendingChangesAreBounded(t *testing.T) {
	m := &machine{fs: vfs.NewCrashableMem(), failing: true}
	m.open(t)
	defer m.close(t)
	value := make([]byte, 1<<20)
	for i := 0; m.db.Update(func(tx meta.Tx) error { tx.Set(fmt.Sprint("k", i), value); return nil }) == nil; i++ {
		if i*len(value) > maxPending {
			t.Fatal("changes pile up although they cannot be committed")
		}
	}
}
