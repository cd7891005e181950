package fs

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/statedir"
	"github.com/porfs/porfs/fs/internal/tree"
	"github.com/porfs/porfs/keystore"
)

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
			if !s.stores.Keys.HasTags(id[:]) {
				t.Errorf("%s is uploaded before its pads are stored", op.Name)
			}
		} else if isHeadWrite(op) && atHead == nil {
			atHead = w.clone(t)
		}
		if s.local.Spool.Size() == 0 {
			t.Errorf("the spool is empty before %s %s", op.Kind, op.Name)
		}
		return nil
	})
	s.sync()
	m.hook(nil)
	atHead.wantWhole(s)
	if size := s.local.Spool.Size(); size != 0 {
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

func TestChangesAreCommittedUnasked(t *testing.T) {
	t.Parallel()
	m := smallWorld(t).machine()
	s := m.write()
	must(t, s.WriteFile("a", []byte("alpha")))
	for deadline := time.Now().Add(time.Minute); s.local.Spool.Unsynced() > 0 && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
	}
	s.crash()
	m.disk = m.disk.CrashClone(vfs.CrashCloneCfg{})
	m.write().want(content{"a": "alpha"})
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
	must(t, m.disk.RemoveAll(s.local.Disk.Path("spool")))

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
	wantIs(t, s.Sync(t.Context()), commit.ErrSpoolGap)
	s.close()
	check(w.machine().open(Options{}))
}

// A full disk keeps the keystore from recording the head. Writers wait for the
// spool, and no later flush would empty it.
func TestSpoolEmptiesIfTheKeystoreCannotBeWritten(t *testing.T) {
	s := smallWorld(t).machine().write().put("a", "alpha")
	must(t, os.WriteFile(s.state.dir.Path(statedir.KeystoreDir, "head"), []byte("damaged"), 0o600))
	wantError(t, s.writer.Committer.Flush(t.Context(), nil), "newest head")
	if size := s.local.Spool.Size(); size != 0 {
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
		must(t, err)
		if strings.Contains(name+string(data), "secret-") {
			t.Errorf("%s shows a name or content", name)
		}
	}
}

func TestSyncCostsWhatChanged(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	const files, perFolder = 100_000, 1000
	w := newWorld(t, 1, InitOptions{Layout: segment.DefaultLayout(1)})
	m := w.machine()
	s, rng := m.write(), newRand(1)
	var names []string
	for folder := range files / perFolder {
		dir, err := s.create(tree.Root, fmt.Sprint(folder), syscall.S_IFDIR|0o755)
		for i := 0; i < perFolder && err == nil; i++ {
			name := fmt.Sprintf("%016x", rng.Uint64())
			names = append(names, fmt.Sprint(folder, "/", name))
			_, err = s.create(dir, name, syscall.S_IFREG|0o644)
		}
		must(t, err)
	}
	uploaded := func(work func()) int64 {
		meter := s.stores.Client.Pool().At(0).Meter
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
	t.Logf("a sync uploads at most %d bytes", most)
	if most >= 1<<20 {
		t.Error("that is not under 1 MiB")
	}
}

func TestFullSpoolWaitsForTheStore(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	s := m.open(Options{Mode: Write, SpoolSize: 64 << 10, timeout: time.Minute})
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
