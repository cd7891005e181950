package fs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/keystore"
)

// A powerCut strikes just before some operation on the disk or on a store.
type powerCut struct {
	countdown atomic.Int64
	struck    atomic.Bool // from then on, the stores hear nothing
	done      sync.WaitGroup

	promised *model
	disk     *vfs.MemFS
}

// liveUntilCut runs the workload on a machine until its power fails, and
// returns the model of what had been done and promised by then.
func liveUntilCut(m *machine, before *model, seed int) *model {
	rng, cut, running := newRand(seed), &powerCut{}, before.promises()
	config := vfs.CrashCloneCfg{UnsyncedDataPercent: []int{0, 30, 70, 100}[rng.IntN(4)], RNG: newRand(-seed)}
	cut.countdown.Store(1 + rng.Int64N(400))
	cut.done.Add(1)
	tick := func() {
		if cut.countdown.Add(-1) == 0 {
			defer cut.done.Done()
			cut.struck.Store(true)
			cut.promised = running.promises()
			cut.disk = m.disk.CrashClone(config)
		}
	}
	m.hook(func(fault.Op) error {
		if tick(); cut.struck.Load() {
			return errRefused
		}
		return nil
	})
	s, err := m.tryOpen(Options{
		Mode: Write, RemoteFsync: rng.IntN(8) == 0, FlushEvery: []time.Duration{time.Hour, 3 * time.Millisecond}[rng.IntN(2)],
		disk: errorfs.Wrap(m.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
				tick()
			}
			return nil
		})),
	})
	if err == nil {
		s.killed = cut.struck.Load
		left := cut.countdown.Swap(-1) // the check needs the stores
		if left > 0 {
			running.resume(s)
			cut.countdown.Store(left)
		}
		for left > 0 && err == nil && !cut.struck.Load() {
			err = running.step(s)
		}
		s.crash()
	}
	if err != nil && !cut.struck.Load() {
		m.t.Fatal(err)
	}
	cut.done.Wait()
	m.hook(nil)
	m.disk = cut.disk
	// A change that began while the disk was being copied may be in the copy.
	cut.promised.states = running.states
	maps.Copy(cut.promised.snapshots, running.snapshots)
	return cut.promised
}

func TestPowerLoss(t *testing.T) {
	series(t, scale(12, 200), func(t *testing.T, seed int) {
		w := smallWorld(t)
		m, model := w.machine(), newModel(seed)
		for life := range 10 {
			model = liveUntilCut(m, model, 100*seed+life)
			if life%3 == 2 {
				model.wantRecovered(t, w)
			}
		}
		s := m.write()
		model.resume(s)
		must(t, errors.Join(collect(s), model.acknowledged(s.tryClose(), true)))
		model.wantRecovered(t, w)
	})
}

// The ways in which an operation on a store fails.
var failures = map[string]func(op, n int) error{
	"once": func(op, n int) error {
		if op == n {
			return errRefused
		}
		return nil
	},
	"answer lost": func(op, n int) error {
		if op == n {
			return fault.After(errRefused)
		}
		return nil
	},
	"for good": func(op, n int) error {
		if op >= n {
			return errRefused
		}
		return nil
	},
}

// script is a workload with every kind of head. It calls failed after each
// error, and stops if that returns false.
func script(m *machine, model *model, failed func() bool) {
	var s *session
	changes := func(*session) error { return model.changes(s, 12) }
	open := func(*session) (err error) {
		s, err = m.tryOpen(Options{Mode: Write})
		return err
	}
	closeIt := func(*session) error { return model.acknowledged(s.tryClose(), true) }
	for _, step := range []func(*session) error{
		open, changes, model.sync, changes, model.createSnapshot, changes, model.sync,
		model.deleteSnapshot, changes, collect, changes, closeIt,
	} {
		err := step(s)
		if err != nil && !failed() {
			break
		}
		if s == nil {
			must(m.t, open(nil))
		}
	}
	if s != nil {
		s.crash()
	}
}

func TestEachStoreOperationFails(t *testing.T) {
	empty := smallWorld(t)
	counted := empty.clone(t).machine()
	script(counted, newModel(1), func() bool { t.Fatal("the workload fails by itself"); return false })
	ops := counted.links[0].Ops()
	t.Logf("the workload makes %d operations", ops)

	for name, failure := range failures {
		t.Run(name, func(t *testing.T) {
			series(t, ops, func(t *testing.T, n int) {
				w, model := empty.clone(t), newModel(1)
				m := w.machine()
				m.hook(func(op fault.Op) error { return failure(op.N, n) })
				script(m, model, func() bool {
					model.wantRecovered(t, w.clone(t))
					return name != "for good"
				})
				if name == "for good" { // the store is back, and so is the machine
					m.hook(nil)
					s := m.write()
					model.resume(s)
					must(t, model.acknowledged(s.tryClose(), true))
				}
				model.wantRecovered(t, w)
			})
		})
	}
}

// Pads come before pieces, pieces before their head, and that before the spool lets go.
func TestOrderOfAFlush(t *testing.T) {
	w := newWorld(t, 1, InitOptions{Tags: keystore.TagsRandom})
	m := w.machine()
	s := m.write().put("a", "alpha")
	var mu sync.Mutex
	var atHead *world
	m.hook(func(op fault.Op) error {
		mu.Lock()
		defer mu.Unlock()
		var id segment.ID
		if name, _, _ := strings.Cut(filepath.Base(op.Name), "."); op.Kind == fault.Put && id.UnmarshalText([]byte(name)) == nil {
			if !s.keys.HasTags(id[:]) {
				t.Errorf("%s is uploaded before its pads are stored", op.Name)
			}
		} else if isHeadWrite(op) && atHead == nil {
			atHead = w.clone(t)
		}
		if s.spool.Size() == 0 {
			t.Errorf("the spool is empty before %s %s", op.Kind, op.Name)
		}
		return nil
	})
	s.sync()
	m.hook(nil)
	atHead.wantWhole(s)
	if size := s.spool.Size(); size != 0 {
		t.Errorf("the spool keeps %d bytes after a sync", size)
	}
}

func TestSealAfterCrashDrawsANewID(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	s := m.write().put("a", "alpha")
	m.hook(func(op fault.Op) error {
		if isHeadWrite(op) {
			return errRefused
		}
		return nil
	})
	wantError(t, s.Sync(t.Context()), "5 B of data is still pending", "refused for the test")
	s.crash()
	used := w.objects(0, "segments/")
	m.hook(func(op fault.Op) error {
		if _, ok := used[op.Name]; ok && op.Kind == fault.Put {
			t.Errorf("%s is written again", op.Name)
		}
		return nil
	})
	m.write().close()
	w.wantRecovered(content{"a": "alpha"})
}

// What nobody fsynced is committed once a sync has said that it is kept.
func TestFailedCloseKeepsWhatIsPending(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	s := m.write()
	must(t, s.WriteFile("a", []byte("alpha")))
	m.links[0].SetHook(refuse)
	wantError(t, s.tryClose(), "still pending")
	m.hook(nil)
	m.disk = m.disk.CrashClone(vfs.CrashCloneCfg{})
	m.write().close()
	w.wantRecovered(content{"a": "alpha"})
}

func TestLostSpoolGivesErrorsNotZeros(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	s := m.write().put("kept", "in the store")
	s.sync()
	s.put("lost", "in the spool").crash()
	must(t, m.disk.RemoveAll(s.disk.Path("spool")))

	check := func(s *session) {
		t.Helper()
		if data, err := s.ReadFile("lost"); err == nil {
			t.Errorf("read %q from a spool that is gone", data)
		}
		if data, err := s.ReadFile("kept"); err != nil || string(data) != "in the store" {
			t.Errorf("read %q, %v", data, err)
		}
	}
	s = m.write().put("later", "takes other addresses")
	check(s)
	s.close()
	check(w.machine().open(Options{}))
}

// A full disk keeps the keystore from recording the head. Writers wait for the
// spool, and no later flush would empty it.
func TestSpoolEmptiesIfTheKeystoreCannotBeWritten(t *testing.T) {
	s := smallWorld(t).machine().write().put("a", "alpha")
	must(t, os.WriteFile(s.state.path(keystoreDir, "head"), []byte("damaged"), 0o600))
	wantError(t, s.writer.flush(t.Context(), nil), "newest head")
	if size := s.spool.Size(); size != 0 {
		t.Errorf("the spool keeps %d bytes that are in the store", size)
	}
}

func TestStoreLearnsNoNameAndNoContent(t *testing.T) {
	w := newWorld(t, 1, InitOptions{NoCompress: true})
	s := w.machine().write().put("secret-name", "secret-content")
	_, err := s.CreateSnapshot(t.Context(), "secret-snapshot")
	must(t, err)
	for name, size := range w.objects(0, "") {
		data := make([]byte, size)
		_, err := w.buckets[0].Read(t.Context(), name, 0, data)
		if must(t, err); strings.Contains(name+string(data), "secret-") {
			t.Errorf("%s shows a name or content", name)
		}
	}
}

func TestSyncCostsWhatChanged(t *testing.T) {
	const files, perFolder = 100_000, 1000
	w := newWorld(t, 1, InitOptions{Layout: segment.DefaultLayout(1)})
	m := w.machine()
	s, rng := m.write(), newRand(1)
	var names []string
	for folder := range files / perFolder {
		must(t, s.files.Update(func(tx *tree.Tx) error {
			dir, err := tx.Create(tree.Root, fmt.Sprint(folder), tree.Spec{Mode: syscall.S_IFDIR | 0o755})
			for i := 0; i < perFolder && err == nil; i++ {
				name := fmt.Sprintf("%016x", rng.Uint64())
				names = append(names, fmt.Sprint(folder, "/", name))
				_, err = tx.Create(dir.Ino, name, tree.Spec{Mode: syscall.S_IFREG | 0o644})
			}
			return err
		}))
	}
	uploaded := func(work func()) int64 {
		meter := s.client.Pool().At(0).Meter
		before := meter.Stats().BytesWritten
		work()
		return meter.Stats().BytesWritten - before
	}
	if whole := uploaded(s.sync); whole < 2<<20 {
		t.Fatalf("all the metadata takes only %d bytes, so the limit would show nothing", whole)
	}
	s.close()

	s = m.write()
	var most int64
	for range scale(30, 2000) {
		most = max(most, uploaded(s.put(names[rng.IntN(files)], noise(rng, 4096, false)).sync))
	}
	if t.Logf("a sync uploads at most %d bytes", most); most >= 1<<20 {
		t.Error("that is not under 1 MiB")
	}
}

func TestFullSpoolWaitsForTheStore(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	s := m.open(Options{Mode: Write, SpoolSize: 64 << 10, patience: time.Minute})
	refused := make(chan struct{})
	var once sync.Once
	m.links[0].SetHook(func(context.Context, fault.Op) error {
		once.Do(func() { close(refused) })
		return errRefused
	})
	want := content{"a": noise(newRand(1), 64<<10, false), "b": "waits"}
	s.put("a", want["a"])
	written := make(chan error, 1)
	go func() { written <- s.WriteFile("b", []byte(want["b"])) }()
	<-refused
	select {
	case err := <-written:
		t.Fatalf("a write to a full spool returned %v", err)
	default:
	}
	m.hook(nil)
	must(t, <-written)
	s.close()
	w.wantRecovered(want)
}
