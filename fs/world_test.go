package fs

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/fixture"
	"github.com/porfs/porfs/keystore"
)

func TestMain(m *testing.M) { os.Exit(fixture.Run(m)) }

// errRefused is a definite answer, so it reaches the volume and is not
// absorbed by the retries below it.
var errRefused = fmt.Errorf("refused for the test: %w", backend.ErrDenied)

// scale chooses between the series for CI and the one for PORFS_SOAK=1.
func scale(short, long int) int {
	if os.Getenv("PORFS_SOAK") == "1" {
		return long
	}
	return short
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Fatalf("got error %v, want one that says %q", err, word)
		}
	}
}

// series runs numbered subtests, several at a time, since they wait between retries.
func series(t *testing.T, count int, test func(t *testing.T, n int)) {
	var next atomic.Int64
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for n := int(next.Add(1)); n <= count && !t.Failed(); n = int(next.Add(1)) {
				t.Run(strconv.Itoa(n), func(t *testing.T) { test(t, n) })
			}
		})
	}
	wg.Wait()
}

// A bucket is a store whose content can be swapped while nobody uses it.
type bucket struct{ *fault.MemoryStore }

// A world is one volume in stores in memory, and a clock.
type world struct {
	t       *testing.T
	locs    []location.Location
	buckets []*bucket
	secret  string
	named   int // the place by which machines find the volume
	skew    atomic.Int64
	frozen  time.Time // if set, the clock begins there, and moves only by pass
	// inline keeps small flushes out of segments, as porfs does. Most tests are about segments, and write little.
	inline bool
}

// newWorld makes a volume, by default with few pieces and no pads to store.
func newWorld(t *testing.T, stores int, opts InitOptions) *world {
	w := (&world{t: t}).withPlaces(stores)
	if opts.Tags == "" {
		opts.Tags = keystore.TagsDerived
	}
	if opts.Layout.Data == 0 && stores == 1 {
		opts.Layout = segment.Layout{Data: 2, Parity: 1}
	}
	state, err := w.machine().home.Init(t.Context(), w.locs, opts)
	must(t, err)
	keys, err := state.Keystore()
	must(t, err)
	master, _ := keys.Master()
	w.secret = master.RecoveryKey()
	return w
}

// withPlaces adds empty places, which the machines that are made afterwards can reach.
func (w *world) withPlaces(count int) *world {
	for range count {
		loc, err := location.Parse(fmt.Sprint("s3://in-memory/", len(w.locs)), "127.0.0.1") // which is never dialled
		must(w.t, err)
		w.locs, w.buckets = append(w.locs, loc), append(w.buckets, &bucket{fault.Memory()})
	}
	return w
}

func smallWorld(t *testing.T) *world { return newWorld(t, 1, InitOptions{}) }

// clone returns a world whose stores start as copies of w's.
func (w *world) clone(t *testing.T) *world {
	c := &world{t: t, locs: w.locs, secret: w.secret, named: w.named, inline: w.inline}
	for _, b := range w.buckets {
		c.buckets = append(c.buckets, &bucket{b.Clone()})
	}
	return c
}

// rollBack gives the stores the content of a clone's.
func (w *world) rollBack(to *world) {
	for slot, b := range w.buckets {
		b.MemoryStore = to.buckets[slot].Clone()
	}
}

func (w *world) now() time.Time {
	return cmp.Or(w.frozen, time.Now()).Add(time.Duration(w.skew.Load()))
}

func (w *world) pass(d time.Duration) { w.skew.Add(int64(d)) }

// objects returns the sizes of a store's objects under a prefix.
func (w *world) objects(slot int, prefix string) map[string]int64 {
	sizes := map[string]int64{}
	must(w.t, w.buckets[slot].List(context.Background(), prefix, "", func(o backend.Object) error {
		sizes[o.Name] = o.Size
		return nil
	}))
	return sizes
}

// lose deletes the objects under a prefix from every store.
func (w *world) lose(prefix string) {
	for slot, b := range w.buckets {
		for name := range w.objects(slot, prefix) {
			must(w.t, b.Delete(context.Background(), name))
		}
	}
}

func piecesOf(id segment.ID) string { return strings.TrimSuffix(id.PieceName(0), "0") }

// A machine has a state folder, a disk that can lose power, and its own links
// to the stores.
type machine struct {
	*world
	home  Home
	disk  *vfs.MemFS
	links []*fault.Store
	ahead time.Duration // its clock, of the world's
}

func (m *machine) now() time.Time { return m.world.now().Add(m.ahead) }

func (w *world) machine() *machine {
	m := &machine{world: w, disk: vfs.NewCrashableMem()}
	for _, b := range w.buckets {
		m.links = append(m.links, fault.New(b))
	}
	m.home = Home{Dir: filepath.Join(w.t.TempDir(), "home"), dial: func(loc location.Location) backend.Store {
		for slot := range w.locs {
			if w.locs[slot] == loc {
				return m.links[slot]
			}
		}
		return fault.Memory()
	}}
	return m
}

// copy returns a machine with a copy of all that m has written to its disk.
func (m *machine) copy() *machine {
	c := m.machine()
	must(m.t, os.CopyFS(c.home.Dir, os.DirFS(m.home.Dir)))
	_, err := vfs.Clone(m.disk, c.disk, m.home.Dir, c.home.Dir)
	must(m.t, err)
	return c
}

// hook sets the hook of every link. The context is of no use to these tests.
func (m *machine) hook(fn func(fault.Op) error) {
	for _, link := range m.links {
		link.SetHook(nil)
		if fn != nil {
			link.SetHook(func(_ context.Context, op fault.Op) error { return fn(op) })
		}
	}
}

func refuse(context.Context, fault.Op) error { return errRefused }

func isHeadWrite(op fault.Op) bool {
	return op.Kind == fault.Create && strings.HasPrefix(op.Name, "heads/")
}

func (m *machine) find() (*State, error) {
	return m.home.Find(context.Background(), m.locs[m.named], m.giveSecret)
}

func (m *machine) giveSecret() (string, error) { return m.secret, nil }

// A session is an open volume, which the test's end shuts if nothing else has.
type session struct {
	*Volume
	t     *testing.T
	disk  *vfs.MemFS
	ended sync.Once
	ctx   context.Context // of an fsync
	open  uint64          // a file that has been deleted, and is not yet closed
}

// tryOpen by default flushes only when asked to, and gives up on the stores soon.
func (m *machine) tryOpen(opts Options) (*session, error) {
	state, err := m.find()
	if err != nil {
		return nil, err
	}
	// The state folder is durable on the real disk, and so must be on this one.
	must(m.t, m.disk.MkdirAll(state.Dir(), 0o700))
	for dir := state.Dir(); dir != "/"; dir = filepath.Dir(dir) {
		must(m.t, disk.New(m.disk, dir).SyncDir(filepath.Dir(dir)))
	}
	if opts.disk == nil {
		opts.disk = m.disk
	}
	if opts.FlushEvery == 0 {
		opts.FlushEvery = time.Hour
	}
	if opts.timeout == 0 {
		opts.timeout = time.Millisecond
	}
	opts.now, opts.CacheSize, opts.noInline = m.now, -1, !m.inline
	v, err := Open(context.Background(), state, opts)
	if err != nil {
		return nil, err
	}
	s := &session{Volume: v, t: m.t, disk: m.disk, ctx: context.Background()}
	m.t.Cleanup(s.crash)
	return s, nil
}

func (m *machine) open(opts Options) *session {
	m.t.Helper()
	s, err := m.tryOpen(opts)
	must(m.t, err)
	return s
}

func (m *machine) write() *session { m.t.Helper(); return m.open(Options{Mode: Write}) }

// refuses checks that the volume cannot be opened, and returns why.
func (m *machine) refuses(opts Options, words ...string) error {
	m.t.Helper()
	_, err := m.tryOpen(opts)
	wantError(m.t, err, words...)
	return err
}

// crash ends the session as kill -9 would.
func (s *session) crash() {
	s.ended.Do(func() {
		if err := s.closeParts(); err != nil {
			s.t.Error(err)
		}
	})
}

func (s *session) tryClose() (err error) {
	s.ended.Do(func() { err = s.Close(context.Background()) })
	return err
}

func (s *session) close() { s.t.Helper(); must(s.t, s.tryClose()) }
func (s *session) sync()  { s.t.Helper(); must(s.t, s.Sync(context.Background())) }

// put writes a file and fsyncs it.
func (s *session) put(name, data string) *session {
	s.t.Helper()
	must(s.t, s.WriteFile(name, []byte(data)))
	must(s.t, s.files.Fsync(s.ctx))
	return s
}

func (s *session) gc(opts GCOptions) GCReport {
	s.t.Helper()
	report, err := s.GC(context.Background(), opts)
	must(s.t, err)
	return report
}

func (s *session) segments(kind segment.Kind) (entries []segment.Entry) {
	s.t.Helper()
	must(s.t, s.Segments(func(e segment.Entry) error {
		if kind == "" || e.Kind == kind {
			entries = append(entries, e)
		}
		return nil
	}))
	return entries
}
