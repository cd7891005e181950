package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/disk"
	"github.com/porfs/porfs/fs/internal/tree"
)

// A simPlace is what an address leads to.
type simPlace struct {
	awaited bool // no store's configuration has listed it yet, but a machine may still publish one that does
	outside bool // it is about to join the volume, or to be emptied

	loc     location.Location
	slot    int
	disk    *fault.MemoryStore
	beneath *fault.MemoryStore // the empty folder that shows while the disk is absent
	simTrouble
	// retrying are the objects of requests that got no answer. If the disk goes
	// meanwhile, their next attempt fails, as backend/dir would make it. So does a
	// first attempt that may have waited for its turn at a store that throttles.
	retrying  map[fault.Op]bool
	throttled time.Time // when it last did
}

// A simTrouble is a fault of a store that passes, and that all machines meet.
type simTrouble struct {
	down, hung bool
	full       bool          // it refuses pieces
	quota      int64         // on the bytes of all its objects; 0 for none
	answersNth int           // it throttles all other requests; 0 for none
	retryAfter time.Duration // that it then asks for
	requests   int
}

// simDeadline is how long an adapter waits for a store that hangs.
const simDeadline = 11 * time.Second

// refusal returns the store's answer to a request that reaches it, unless it serves that.
func (p *simPlace) refusal(kind fault.Kind, name string, size int) error {
	request := fault.Op{Kind: kind, Name: name}
	if p.requests++; p.answersNth > 0 && p.requests%p.answersNth != 0 {
		p.throttled = time.Now()
		return &backend.ThrottledError{RetryAfter: p.retryAfter}
	} else if p.beneath == nil {
		delete(p.retrying, request)
	} else if (p.retrying[request] || time.Since(p.throttled) < time.Minute) && (size > 0 || kind == fault.Delete) {
		delete(p.retrying, request)
		return backend.ErrNoStore
	}
	if p.full && kind == fault.Put && strings.HasPrefix(name, "segments/") {
		return backend.ErrFull
	} else if p.quota > 0 && size > 0 && simSize(p.shown())+int64(size) > p.quota {
		return backend.ErrFull
	}
	return nil
}

func (p *simPlace) shown() *fault.MemoryStore {
	if p.beneath != nil {
		return p.beneath
	}
	return p.disk
}

// A simMachine is a state folder on a disk, with a clock and links of its own.
type simMachine struct {
	name  string
	home  Home
	disk  *vfs.MemFS
	skew  time.Duration
	cut   map[int]bool    // the slots that it cannot reach
	acked map[string]bool // what this state folder has acknowledged
	mount *simProcess

	offline []string // the files that its last writer made without a lease, and did not upload
}

// A simProcess is an open volume with its auditor. Every request carries its
// process in the context, so that a lease can pass to an image of it.
type simProcess struct {
	*Volume
	machine *simMachine
	ctx     context.Context
	auditor *audit.Auditor
	fsynced []string // the names that it showed at its last fsync
	secret  string   // if it is not the one that people now have

	leftBehind bool // a store has moved since it was opened

	open     *tree.Inode // a file that has been deleted, and not yet closed
	openName string

	// Guarded by simulation.mu.
	shadow map[location.Location]*fault.MemoryStore // in place of the real stores
	frozen chan struct{}                            // requests wait until it is closed
	trap   *simTrap
	dead   bool
}

// A simTrap strikes in the middle of some work, at the first request of a kind.
type simTrap struct {
	kind   fault.Kind
	prefix string
	slot   int  // or -1 for all
	after  bool // such requests take effect, and only their answers are lost
	kills  bool
	skips  int // such requests pass first
	sprung bool
	// cancel, if set, is all that the trap does: it kills the program that waits for the work.
	cancel context.CancelFunc
	// meanwhile, if set, is all that the trap does: one request waits for it.
	meanwhile func()
}

type simProcessKey struct{}

// A simLink is the way from any machine to one address.
type simLink struct {
	*simulation
	loc location.Location
}

// These are definite answers, which are not retried.
var (
	errSimOutage = fmt.Errorf("the key is refused: %w", backend.ErrDenied)
	errSimCut    = fmt.Errorf("the link is down: %w", backend.ErrNoStore)
)

// route returns the store that a request reaches, if any, and the error that its sender gets.
func (l simLink) route(ctx context.Context, kind fault.Kind, name string, size int) (backend.Store, error) {
	p := ctx.Value(simProcessKey{}).(*simProcess)
	l.mu.Lock()
	defer l.mu.Unlock()
	for frozen := p.frozen; frozen != nil; frozen = p.frozen {
		l.mu.Unlock()
		select {
		case <-frozen:
		case <-ctx.Done():
		}
		l.mu.Lock()
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	if t := p.trap; t != nil && t.meanwhile != nil && !t.sprung && t.kind == kind && strings.HasPrefix(name, t.prefix) {
		if t.skips--; t.skips < 0 {
			t.sprung = true
			l.mu.Unlock()
			t.meanwhile()
			l.mu.Lock()
		}
	}
	place, writes := l.places[l.loc], kind != fault.Read && kind != fault.List
	switch {
	case p.shadow != nil:
		return p.shadow[l.loc], nil
	case p.dead || place.down:
		return nil, errSimOutage
	case p.machine.cut[place.slot]:
		return nil, errSimCut
	case place.hung:
		l.mu.Unlock()
		defer l.mu.Lock()
		return nil, fault.Hang(simDeadline)(ctx, fault.Op{})
	}
	err := place.refusal(kind, name, size)
	if err != nil {
		return nil, err
	}
	if t := p.trap; t != nil && t.meanwhile == nil {
		if strikes := t.kind == kind && strings.HasPrefix(name, t.prefix) && (t.slot < 0 || t.slot == place.slot); strikes && t.skips > 0 {
			t.skips--
		} else if strikes && t.cancel != nil {
			t.cancel()
			if t.sprung, err = true, ctx.Err(); err != nil && !t.after {
				return nil, err
			}
		} else if strikes {
			t.sprung, err = true, errSimOutage
			if !t.after {
				return nil, err
			}
		} else if t.sprung && t.kills && (writes || kind != t.kind) && (writes || !strings.HasPrefix(name, "config")) {
			return nil, errSimOutage
		}
	}
	if writes && place.beneath != nil && !l.refilling {
		l.violation = errors.Join(l.violation, fmt.Errorf("%s writes %s to the folder beneath an absent disk", p.machine.name, name))
	}
	if writes && kind != fault.Create && !strings.HasPrefix(name, "leases/") && l.beforeDeleting == nil {
		l.beforeDeleting = l.disks()
	}
	return place.shown(), err
}

func (l simLink) do(ctx context.Context, kind fault.Kind, name string, size int, call func(backend.Store) error) error {
	store, injected := l.route(ctx, kind, name, size)
	if injected != nil && !errors.Is(injected, backend.ErrNoStore) && !errors.Is(injected, backend.ErrFull) {
		l.locked(func() { l.places[l.loc].retrying[fault.Op{Kind: kind, Name: name}] = true })
	}
	if store == nil {
		return injected
	}
	if err := call(store); injected == nil {
		return err
	}
	return injected
}

func (l simLink) Put(ctx context.Context, name string, data []byte) error {
	l.oracle.record(name, data)
	return l.do(ctx, fault.Put, name, len(data), func(s backend.Store) error { return s.Put(ctx, name, data) })
}

func (l simLink) Create(ctx context.Context, name string, data []byte) error {
	l.oracle.record(name, data)
	return l.do(ctx, fault.Create, name, len(data), func(s backend.Store) error { return s.Create(ctx, name, data) })
}

func (l simLink) Read(ctx context.Context, name string, off int64, buf []byte) (n int, err error) {
	err = l.do(ctx, fault.Read, name, 0, func(s backend.Store) (err error) {
		n, err = s.Read(ctx, name, off, buf)
		return err
	})
	return n, err
}

func (l simLink) List(ctx context.Context, prefix, after string, fn func(backend.Object) error) error {
	return l.do(ctx, fault.List, prefix, 0, func(s backend.Store) error { return s.List(ctx, prefix, after, fn) })
}

func (l simLink) Delete(ctx context.Context, names ...string) error {
	if len(names) == 0 {
		return nil
	}
	return l.do(ctx, fault.Delete, names[0], 0, func(s backend.Store) error { return s.Delete(ctx, names...) })
}

func (s *simulation) locked(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

func (s *simulation) tempDir(kind string) string {
	s.dirs++
	return filepath.Join(s.dir, fmt.Sprint(kind, s.dirs))
}

func (s *simulation) newPlace(slot int, content *fault.MemoryStore) *simPlace {
	loc, err := location.Parse(s.tempDir("store"), "")
	must(s.t, err)
	place := &simPlace{loc: loc, slot: slot, disk: content, retrying: map[fault.Op]bool{}}
	s.locked(func() { s.places[loc] = place })
	return place
}

// disks returns a copy of what the volume's stores hold, absent ones too. It leaves out
// the head that marks a store as joining, which no command reads.
func (s *simulation) disks() (copies []*fault.MemoryStore) {
	for _, place := range s.stores {
		disk := place.disk.Clone()
		if copies = append(copies, disk); place.outside && len(simObjects(disk, "config")) == 0 {
			simDelete(disk, "heads/")
		}
	}
	return copies
}

// memberDisks is disks without the stores that are joining or have left.
func (s *simulation) memberDisks() (copies []*fault.MemoryStore) {
	for _, place := range s.stores {
		if !place.outside {
			copies = append(copies, place.disk.Clone())
		}
	}
	return copies
}

// disksOf is memberDisks as one process knows them.
func (s *simulation) disksOf(p *simProcess) (copies []*fault.MemoryStore) {
	for _, place := range s.stores {
		if !s.changed || slices.Contains(p.state.Stores(), place.loc) {
			copies = append(copies, place.disk.Clone())
		}
	}
	return copies
}

// shadows returns a copy of what every address shows.
func (s *simulation) shadows() map[location.Location]*fault.MemoryStore {
	copies := map[location.Location]*fault.MemoryStore{}
	for loc, place := range s.places {
		copies[loc] = place.shown().Clone()
	}
	return copies
}

func (s *simulation) newMachine() *simMachine {
	dir := s.tempDir("machine")
	return &simMachine{
		name: filepath.Base(dir), disk: vfs.NewCrashableMem(), cut: map[int]bool{}, acked: map[string]bool{},
		home: Home{Dir: dir, dial: func(loc location.Location) backend.Store { return simLink{s, loc} }},
	}
}

// cloneMachine copies what a machine has made durable.
func (s *simulation) cloneMachine(m *simMachine) *simMachine {
	return s.cloneWithDisk(m, m.disk.CrashClone(vfs.CrashCloneCfg{}))
}

func (s *simulation) cloneWithDisk(m *simMachine, disk *vfs.MemFS) *simMachine {
	c := s.newMachine()
	c.skew, c.acked = m.skew, maps.Clone(m.acked)
	if _, err := os.Stat(m.home.Dir); err == nil {
		must(s.t, os.CopyFS(c.home.Dir, os.DirFS(m.home.Dir)))
		copied, err := vfs.Clone(disk, c.disk, m.home.Dir, c.home.Dir, vfs.CloneSync)
		must(s.t, err)
		// A copy's database is durable only once it has been opened. A copy of it
		// before that has just the keys, and cannot know what was acknowledged.
		if !copied {
			clear(c.acked)
		}
	}
	return c
}

func (s *simulation) newProcess(m *simMachine) *simProcess {
	p := &simProcess{machine: m}
	p.ctx = context.WithValue(context.Background(), simProcessKey{}, p)
	return p
}

func (s *simulation) find(p *simProcess, at *simPlace) (*State, error) {
	return p.machine.home.Find(p.ctx, at.loc, func() (string, error) { return cmp.Or(p.secret, s.secret), nil })
}

// open starts a process as the command line does.
func (s *simulation) open(p *simProcess, at *simPlace, opts Options) error {
	m := p.machine
	state, err := s.find(p, at)
	if err != nil {
		return err
	}
	must(s.t, m.disk.MkdirAll(state.Dir(), 0o700))
	for dir := state.Dir(); dir != "/"; dir = filepath.Dir(dir) {
		must(s.t, disk.New(m.disk, dir).SyncDir(filepath.Dir(dir)))
	}
	var suspects struct {
		sync.Mutex
		early   []segment.Info
		auditor *audit.Auditor
	}
	opts.OnDamage = func(info segment.Info) {
		suspects.Lock()
		defer suspects.Unlock()
		if suspects.auditor == nil {
			suspects.early = append(suspects.early, info)
		} else {
			suspects.auditor.Suspect(info)
		}
	}
	opts.Damaged = func(id segment.ID) bool {
		suspects.Lock()
		defer suspects.Unlock()
		return suspects.auditor == nil || suspects.auditor.Damaged(id)
	}
	opts.now = func() (now time.Time) {
		s.locked(func() { now = time.Now().Add(m.skew) })
		return now
	}
	opts.noInline, opts.NewSecret = !s.inline, func() (string, error) { return s.secret, nil }
	opts.disk, opts.timeout, opts.FlushEvery, opts.CacheSize = m.disk, time.Second, s.flushEvery, s.cacheSize
	if opts.gcLarge = s.large; s.large {
		opts.gcLimit = pick(s, []int{0, 0, 4})
	}
	if p.Volume, err = Open(p.ctx, state, opts); err != nil {
		return err
	}
	p.auditor, err = audit.OpenVolume(p.Volume, audit.Options{ReadOnly: p.opts.Mode == Follow})
	must(s.t, err)
	suspects.Lock()
	defer suspects.Unlock()
	suspects.auditor = p.auditor
	for _, info := range suspects.early {
		p.auditor.Suspect(info)
	}
	return nil
}

// kill ends a process, of which the stores hear nothing more.
func (s *simulation) kill(p *simProcess) {
	s.locked(func() { p.dead = true })
	s.noteOffline(p)
	must(s.t, errors.Join(p.auditor.Close(), p.closeParts()))
	if p.machine.mount == p {
		p.machine.mount = nil
	}
}
