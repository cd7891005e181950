package fs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/fstest"
	"testing/iotest"
	"time"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
)

// furnish gives a volume files of several kinds, and returns their names.
func (s *session) furnish() []string {
	ctx := s.t.Context()
	names := []string{"empty", "dir/sub/small", "dir/large", "dir/ünïcode name", "sparse", "link", "dir/sub/up"}
	must(s.t, s.MkdirAll(ctx, "/dir/sub", 0o750))
	must(s.t, s.Mkdir(ctx, "many", 0o755|fs.ModeSticky))
	s.put("empty", "").put("dir/sub/small", "small").put("dir/large", noise(newRand(1), 5000, false)).put("dir/ünïcode name", "text")
	const entries = 300 // more than a page
	for i := range entries {
		must(s.t, s.Mkdir(ctx, fmt.Sprint("many/", i*7%entries), 0o700))
	}
	f, err := s.Create(ctx, "sparse")
	must(s.t, err)
	_, err = f.WriteAt([]byte("end"), 5000)
	must(s.t, errors.Join(err, f.Close(), s.Symlink(ctx, "dir/sub/small", "link"), s.Symlink(ctx, "../../empty", "dir/sub/up")))
	return names
}

func TestFSOfAVolumeAndASnapshot(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	s := smallWorld(t).machine().write()
	names := s.furnish()
	must(t, fstest.TestFS(s.FS(), names...))

	_, err := s.OpenSnapshot(t.Context(), "before")
	wantIs(t, err, fs.ErrNotExist)
	_, err = s.CreateSnapshot(t.Context(), "before")
	must(t, err)
	s.put("dir/sub/small", "changed")
	must(t, s.Remove(t.Context(), "sparse"))
	s.sync()
	snapshot, err := s.OpenSnapshot(t.Context(), "before")
	must(t, err)
	defer snapshot.Close(t.Context())
	must(t, fstest.TestFS(snapshot.FS(), names...))
	if data, err := fs.ReadFile(snapshot.FS(), "link"); err != nil || string(data) != "small" {
		t.Errorf("the snapshot has %q, %v", data, err)
	}
	if info, err := fs.Stat(snapshot.FS(), "many"); err != nil || info.Mode() != fs.ModeDir|fs.ModeSticky|0o755 {
		t.Errorf("the folder is %v, %v", info, err)
	}
	_, err = snapshot.Create(t.Context(), "new")
	wantIs(t, err, ErrReadOnly)
	wantIs(t, snapshot.WriteFile("new", nil), syscall.EROFS)
}

func TestReadFileFollowsLinksWithinTheVolume(t *testing.T) {
	s, ctx := smallWorld(t).machine().write(), t.Context()
	must(t, s.Mkdir(ctx, "dir", 0o755))
	s.put("dir/file", "content")
	for name, target := range map[string]string{
		"link": "dir/file", "chain": "link", "folder": "dir", "dir/back": "../folder/./file",
		"dangling": "nothing", "loop": "loop", "absolute": "/dir/file", "dir/above": "../../dir/file",
	} {
		must(t, s.Symlink(ctx, target, name))
	}
	for _, name := range []string{"link", "chain", "folder/file", "/dir/back", "../link"} {
		if data, err := s.ReadFile(name); err != nil || string(data) != "content" {
			t.Errorf("%s has %q, %v", name, data, err)
		}
	}
	for name, want := range map[string]error{
		"dangling": fs.ErrNotExist, "loop": syscall.ELOOP, "absolute": ErrLeavesVolume, "dir/above": ErrLeavesVolume,
		"folder": syscall.EISDIR, "link/below": syscall.ENOTDIR, strings.Repeat("n", 256): syscall.ENAMETOOLONG,
	} {
		_, err := s.ReadFile(name)
		wantIs(t, err, want)
	}
}

func TestFailedReplacementKeepsTheOldFile(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	s := m.open(Options{Mode: Write, SpoolSize: 1 << 20, timeout: time.Minute}).put("file", "old")
	s.sync()
	broken := io.MultiReader(strings.NewReader("half of the new"), iotest.ErrReader(errRefused))
	wantIs(t, s.ReplaceFile(t.Context(), "file", broken, 0o644), errRefused)
	s.want(content{"file": "old"})

	// The spool is full, the store refuses, and the program gives up.
	ctx, cancel := context.WithCancel(t.Context())
	m.hook(func(op fault.Op) error {
		if op.Kind != fault.Put {
			return nil
		}
		cancel()
		return errRefused
	})
	wantIs(t, s.ReplaceFile(ctx, "file", strings.NewReader(strings.Repeat("new", 1<<20)), 0o644), context.Canceled)
	m.hook(nil)
	s.want(content{"file": "old"}).sync()

	// The process dies halfway, with the first half on its disk and in the store.
	dies := io.MultiReader(strings.NewReader("half of the new"), readerFunc(func([]byte) (int, error) {
		s.sync()
		s.crash()
		return 0, io.EOF
	}))
	wantIs(t, s.ReplaceFile(t.Context(), "file", dies, 0o644), ErrClosed)
	m.write().want(content{"file": "old"}).close()
	w.wantRecovered(content{"file": "old"})
}

type readerFunc func([]byte) (int, error)

func (r readerFunc) Read(b []byte) (int, error) { return r(b) }

func TestWaitsForTheStoreEndWithTheContextOrTheVolume(t *testing.T) {
	m := smallWorld(t).machine()
	m.write().put("file", "in the store").close()
	for _, want := range []error{context.Canceled, ErrClosed} {
		s := m.open(Options{Mode: Follow})
		ctx, cancel := context.WithCancel(t.Context())
		f, err := s.Open(ctx, "file")
		must(t, err)
		waiting := make(chan struct{}, 100)
		m.links[0].SetHook(func(ctx context.Context, _ fault.Op) error {
			waiting <- struct{}{}
			<-ctx.Done()
			return ctx.Err()
		})
		read := make(chan error)
		go func() {
			_, err := io.ReadAll(f)
			read <- err
		}()
		<-waiting
		if errors.Is(want, ErrClosed) {
			s.close()
		} else {
			cancel()
		}
		wantIs(t, <-read, want)
		cancel()
		m.hook(nil)
	}
}

func TestErrorsOfFilesCanBeTold(t *testing.T) {
	w := smallWorld(t)
	s, ctx := w.machine().write().put("lost", "data"), t.Context()
	s.sync()
	w.lose(piecesOf(s.segments(segment.KindData)[0].ID))
	_, err := s.ReadFile("lost")
	wantIs(t, err, segment.ErrLost)
	if errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a file whose data is lost passes for absent: %v", err)
	}

	f, err := s.Create(ctx, "open")
	must(t, err)
	must(t, s.Remove(ctx, "open"))
	_, err = io.WriteString(f, "outlives its name")
	must(t, errors.Join(err, f.Close()))
	wantIs(t, f.Close(), fs.ErrClosed)

	f, err = s.Create(ctx, "left open")
	must(t, err)
	s.close()
	_, writeErr := f.Write([]byte("late"))
	_, readErr := s.ReadFile("left open")
	_, listErr := s.Snapshots()
	for _, err := range []error{writeErr, readErr, listErr, s.Sync(ctx), s.Mkdir(ctx, "late", 0o755), s.Close(ctx)} {
		wantIs(t, err, ErrClosed)
	}
}

// An openFile is what File and os.File share.
type openFile interface {
	io.ReadWriteSeeker
	io.Closer
	Truncate(int64) error
}

// outcomeOf reduces an error to what must be the same on both sides.
func outcomeOf(err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	return fmt.Sprint(err)
}

func contentOf(t *rapid.T, fsys fs.FS) content {
	files := content{}
	err := fs.WalkDir(fsys, ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && e.Type().IsRegular() {
			var data []byte
			data, err = fs.ReadFile(fsys, name)
			files[name] = string(data)
		} else if err == nil {
			files[name] = e.Type().String()
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func TestFilesBehaveAsThoseOfPackageOS(test *testing.T) {
	s, ctx, runs := smallWorld(test).machine().write(), test.Context(), 0
	flags := []int{os.O_RDONLY, os.O_WRONLY, os.O_RDWR | os.O_TRUNC, os.O_RDWR | os.O_CREATE, os.O_WRONLY | os.O_CREATE | os.O_APPEND, os.O_RDWR | os.O_CREATE | os.O_EXCL}
	names := rapid.SampledFrom([]string{"a", "b", "c", "a/a", "a/b", "b/a"})
	rapid.Check(test, func(t *rapid.T) {
		runs++
		top, host := fmt.Sprint(runs, "/"), test.TempDir()+"/"
		must(test, s.Mkdir(ctx, top, 0o755))
		same := func(t *rapid.T, got, want error) {
			if outcomeOf(got) != outcomeOf(want) {
				t.Fatalf("got %v, and package os %v", got, want)
			}
		}
		use := func(f openFile, offset int64, text string) string {
			defer f.Close()
			_, seekErr := f.Seek(offset, io.SeekStart)
			_, writeErr := io.WriteString(f, text)
			at, _ := f.Seek(-1, io.SeekCurrent)
			rest, readErr := io.ReadAll(f)
			return fmt.Sprint(outcomeOf(seekErr), outcomeOf(writeErr), at, string(rest), outcomeOf(readErr), outcomeOf(f.Truncate(offset+2)))
		}
		t.Repeat(map[string]func(*rapid.T){
			"mkdir": func(t *rapid.T) {
				name := names.Draw(t, "name")
				same(t, s.Mkdir(ctx, top+name, 0o755), os.Mkdir(host+name, 0o755))
			},
			"symlink": func(t *rapid.T) {
				name, target := names.Draw(t, "name"), names.Draw(t, "target")
				same(t, s.Symlink(ctx, target, top+name), os.Symlink(target, host+name))
			},
			"remove": func(t *rapid.T) {
				name := names.Draw(t, "name")
				same(t, s.Remove(ctx, top+name), os.Remove(host+name))
			},
			"rename": func(t *rapid.T) {
				from, to := names.Draw(t, "from"), names.Draw(t, "to")
				got, want := s.Rename(ctx, top+from, top+to), syscall.Rename(host+from, host+to)
				if (got == nil) != (want == nil) { // of two reasons to fail, either may be given
					t.Fatalf("got %v, and the kernel %v", got, want)
				}
			},
			"open": func(t *rapid.T) {
				name, flag := names.Draw(t, "name"), rapid.SampledFrom(flags).Draw(t, "flag")
				f, err := s.OpenFile(ctx, top+name, flag, 0o644)
				twin, twinErr := os.OpenFile(host+name, flag, 0o644)
				same(t, err, twinErr)
				if err != nil {
					return
				}
				offset, text := rapid.Int64Range(1, 20).Draw(t, "offset"), rapid.StringN(1, 9, -1).Draw(t, "text")
				if info, _ := twin.Stat(); info.IsDir() {
					same(t, f.Close(), twin.Close())
				} else if got, want := use(f, offset, text), use(twin, offset, text); got != want {
					t.Fatalf("got %s, and package os %s", got, want)
				}
			},
		})
		sub, _ := fs.Sub(s.FS(), filepath.Clean(top))
		if got, want := contentOf(t, sub), contentOf(t, os.DirFS(host)); !maps.Equal(got, want) {
			t.Fatalf("got %q, and package os %q", got, want)
		}
	})
}

func TestOpenAddress(t *testing.T) {
	ctx, store := t.Context(), filepath.Join(t.TempDir(), "store")
	t.Setenv("PORFS_HOME", t.TempDir())
	writing := Options{Mode: Write}
	for words, opts := range map[string]AddressOptions{
		"Secret must be": {Options: writing, Create: true}, "mode Write": {Create: true, Secret: "passphrase"}, store: {Secret: "passphrase"},
	} {
		_, err := OpenAddress(ctx, store, opts)
		wantError(t, err, words)
	}
	if _, err := os.Stat(store); err == nil {
		t.Fatal("a call that failed has made the store")
	}

	opts := AddressOptions{Options: writing, Secret: "passphrase", Create: true}
	for _, name := range []string{"first", "second"} { // the second call finds the volume, and needs no secret
		v, err := OpenAddress(ctx, store, opts)
		must(t, err)
		must(t, errors.Join(v.WriteFile(name, []byte(name)), v.Close(ctx)))
		opts.Secret = ""
	}
	v, err := OpenAddress(ctx, store, AddressOptions{Home: t.TempDir(), Secret: "passphrase"})
	must(t, err)
	must(t, errors.Join(fstest.TestFS(v.FS(), "first", "second"), v.Close(ctx)))
	_, err = OpenAddress(ctx, t.TempDir(), AddressOptions{})
	wantIs(t, err, ErrNoVolume)
}

func TestPathsAreFollowedAsByTheKernel(t *testing.T) {
	s, ctx := smallWorld(t).machine().write(), t.Context()
	must(t, errors.Join(s.MkdirAll(ctx, "a/b/", 0o755), s.Symlink(ctx, "a/b", "link")))
	s.put("x", "on top").put("a/x", "below")
	wantIs(t, s.Remove(ctx, "x/"), syscall.ENOTDIR)
	wantIs(t, s.Rename(ctx, "x", "y/"), syscall.ENOTDIR)
	wantIs(t, s.Remove(ctx, "a/b/."), syscall.EINVAL)
	wantIs(t, s.Remove(ctx, "../x"), ErrLeavesVolume)
	_, err := s.Create(ctx, "new/")
	wantIs(t, err, fs.ErrNotExist)
	must(t, errors.Join(s.Remove(ctx, "link/../x"), s.Remove(ctx, "link"), s.Rename(ctx, "a/b/", "b/"), s.Remove(ctx, "a/"), s.Remove(ctx, "b")))
	s.want(content{"x": "on top"})
}

func TestStoreThatHangsUpIsNoEndOfFile(t *testing.T) {
	t.Parallel()
	m := smallWorld(t).machine()
	s := m.write().put("file", "in the store")
	s.sync()
	m.hook(func(fault.Op) error { return errors.Join(io.EOF, errRefused) })
	if data, err := s.ReadFile("file"); !errors.Is(err, segment.ErrUnavailable) || errors.Is(err, io.EOF) {
		t.Errorf("got %q, %v", data, err)
	}
}

func TestCloseInterruptsAndAwaitsAPass(t *testing.T) {
	w, model := littered(t)
	m := w.machine()
	s, listing, collected := m.write(), make(chan struct{}), make(chan error)
	var stuck atomic.Bool
	m.links[0].SetHook(func(ctx context.Context, op fault.Op) error {
		if op.Kind != fault.List || op.Name != "segments/" || stuck.Swap(true) {
			return nil
		}
		close(listing)
		<-ctx.Done()
		return ctx.Err()
	})
	go func() { collected <- collect(s) }()
	<-listing
	s.close()
	wantIs(t, <-collected, ErrClosed)
	w.wantRecovered(model.latest())
}
