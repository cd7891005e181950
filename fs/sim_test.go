package fs

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/location"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

var (
	simSeed       = flag.Int("sim.seed", 0, "run this seed of the simulator alone, and print its steps")
	simFirst      = flag.Int("sim.first", 1, "the first seed of the simulator's series")
	simFaultCount = flag.Int("sim.faults", 3500, "how many faults the simulator's series injects")
)

// simSteps is the length of a run, before the faults stop.
const simSteps = 200

// A simulation is up to three machines and four stores, with the real volume,
// auditor and garbage collector, under a clock and random numbers that one seed
// decides. It asserts that:
//
//  1. a read gives the bytes that were written, or an error;
//  2. whenever a machine says healthy, a new one restores all that was acknowledged;
//  3. porfs never deletes the last readable copy of what was acknowledged;
//  4. once the faults stop, following porfs's advice makes the volume healthy;
//  5. a crash takes no more than docs/recovery.md allows;
//  6. what was written offline comes to be in the volume, or in a branch;
//  7. bytes that are written again reach the stores, whatever became of their first copy;
//  8. a standby takes over in time, with all that was synced, and the old writer then acknowledges nothing.
type simulation struct {
	t      *testing.T
	seed   int
	rng    *rand.Rand
	dir    string
	dirs   int
	oracle *simOracle
	trace  []string
	faults int

	entropy *simEntropy

	secret     string
	inline     bool
	large      bool // garbage collection acts as in a large volume
	flushEvery time.Duration
	cacheSize  int64
	named      int  // the index of the store whose address people type
	moved      bool // it is no longer the address in the configuration
	changed    bool // the stores or the key may have
	resumed    bool // an image has been
	throttled  bool // some store has
	backups    [][]*fault.MemoryStore

	files   int
	written []string // the first names of all files so far
	// owed are the files and snapshots that were acknowledged, and that nobody
	// has deleted or given up since. Each name is used once, and has the
	// sequence of the head that first acknowledged it.
	owed     map[string]uint64
	released map[string]bool
	rotten   map[string]bool // in some spool, by first name

	inSnapshot map[string][]string // the names that each was taken of

	mu             sync.Mutex // guards what requests look at, here and in what these point to
	places         map[location.Location]*simPlace
	stores         []*simPlace // that the volume has, or is about to have or to empty
	machines       []*simMachine
	image          *simProcess          // that is frozen
	refilling      bool                 // the user has said that an empty place is the store
	beforeDeleting []*fault.MemoryStore // the stores before this step first deleted or replaced anything
	violation      error
}

// A simStep returns what it did, or "" if it did nothing.
type simStep struct {
	weight int
	run    func(*simulation) string
}

func newSimulation(t *testing.T, seed int) *simulation {
	s := &simulation{
		t: t, seed: seed, rng: newRand(seed), dir: t.TempDir(), oracle: newSimOracle(t),
		owed: map[string]uint64{}, released: map[string]bool{}, rotten: map[string]bool{}, places: map[location.Location]*simPlace{},
		inSnapshot: map[string][]string{},
	}
	s.entropy = newSimEntropy(t, seed)
	s.reseed()
	stores := pick(s, []int{1, 1, 2, 2, 2, 3, 4})
	shape, format1 := s.shapeFor(stores), s.rng.IntN(4) == 0
	if s.inline = s.rng.IntN(2) == 0; format1 {
		shape = Change{Layout: simShapes[stores][0], Placement: Spread}
	}
	s.flushEvery, s.cacheSize = pick(s, []time.Duration{2 * time.Second, time.Hour, time.Hour}), pick(s, []int64{-1, 1 << 20})
	s.named, s.large = s.rng.IntN(stores), s.rng.IntN(3) == 0
	var locs []location.Location
	for slot := range stores {
		s.stores = append(s.stores, s.newPlace(slot, fault.Memory()))
		locs = append(locs, s.stores[slot].loc)
	}
	for range pick(s, []int{1, 2, 2, 3}) {
		s.machines = append(s.machines, s.newMachine())
	}
	tags := pick(s, []keystore.TagMode{keystore.TagsDerived, keystore.TagsDerived, keystore.TagsRandom})
	opts := InitOptions{Layout: shape.Layout, Placement: shape.Placement, Tags: tags, Dedup: s.rng.IntN(3) > 0, format1: format1}
	state, err := s.machines[0].home.Init(s.newProcess(s.machines[0]).ctx, locs, opts)
	must(t, err)
	keys, err := state.Keystore()
	must(t, err)
	master, _ := keys.Master()
	s.oracle.begin(master, keys)
	s.secret = master.RecoveryKey()
	s.note("%d machines, %v in format %d, %s tags, flushes within %v, inline %v, dedup %v",
		len(s.machines), state.Config().Current(), state.Storage().Format, tags, s.flushEvery, s.inline, state.Storage().Dedup)
	return s
}

// reseed decides the ids, nonces and challenges of the next step.
func (s *simulation) reseed() { s.entropy.seed(s.rng.Uint64()) }

func (s *simulation) note(format string, args ...any) {
	s.trace = append(s.trace, strings.ReplaceAll(fmt.Sprintf(format, args...), s.dir, ""))
}

func (s *simulation) fail(format string, args ...any) {
	s.t.Helper()
	s.t.Fatal(strings.ReplaceAll(fmt.Sprintf(format, args...), s.dir, ""))
}

func (s *simulation) choose(steps []simStep) simStep {
	total := 0
	for _, step := range steps {
		total += step.weight
	}
	for n, i := s.rng.IntN(total), 0; ; i++ {
		n -= steps[i].weight
		if n < 0 {
			return steps[i]
		}
	}
}

// step runs one step to its end, lets a little time pass, and checks what was deleted.
func (s *simulation) step(run func(*simulation) string) (did bool) {
	s.reseed()
	what := run(s)
	if what != "" {
		s.note("%s", what)
		time.Sleep(1100 * time.Millisecond)
	}
	synctest.Wait()
	s.checkDeletions()
	s.checkCatalogs()
	s.followStores()
	return what != ""
}

func (s *simulation) run() {
	defer s.end()
	faults := slices.DeleteFunc(slices.Clone(simFaults), func(simStep) bool { return s.rng.IntN(2) == 0 })
	faults = append(faults, simStep{4, (*simulation).jumpClock}) // so that there is one
	odds := pick(s, []int{25, 50, 70})
	for range simSteps {
		if s.rng.IntN(100) >= odds {
			s.step(s.choose(simWork).run)
		} else if s.step(s.choose(faults).run) {
			s.faults++
		}
	}
	s.recover()
}

func (s *simulation) end() {
	s.stopAll()
	s.oracle.client.Close()
	if s.t.Failed() || *simSeed != 0 {
		s.t.Logf("the steps:\n%s", strings.Join(s.trace, "\n"))
		s.t.Logf("seed %d replays with: go test ./fs -run 'TestSimulation$' -v -sim.seed %[1]d", s.seed)
	}
}

func (s *simulation) stopAll() {
	if s.image != nil {
		s.kill(s.image)
		s.image = nil
	}
	for _, m := range s.machines {
		if m.mount != nil {
			s.kill(m.mount)
		}
	}
}

// owedNames returns what is owed, in a fixed order.
func (s *simulation) owedNames() []string { return slices.Sorted(maps.Keys(s.owed)) }

func (s *simulation) release(name string) {
	s.released[name] = true
	delete(s.owed, name)
}

// checkDeletions is the third assertion.
func (s *simulation) checkDeletions() {
	var before, after []*fault.MemoryStore
	var violation error
	s.locked(func() {
		if before, s.beforeDeleting, violation = s.beforeDeleting, nil, s.violation; before != nil {
			after = s.disks()
		}
	})
	if violation != nil {
		s.fail("%v", violation)
	}
	if before == nil || len(s.owed) == 0 {
		return
	}
	now, then := s.oracle.view(after), sync.OnceValue(func() *simView { return s.oracle.view(before) })
	for _, name := range s.owedNames() {
		if !now.yields(name, s.owed[name]) && then().yields(name, s.owed[name]) {
			s.fail("porfs has deleted the last readable copy of %s", name)
		}
	}
}

// checkCatalogs compares what auditors are told with what the databases hold.
func (s *simulation) checkCatalogs() {
	for _, p := range s.mounts() {
		var lists [2][]segment.Entry
		head := p.local.Head().Number
		for i, source := range []func(func(segment.Entry) error) error{p.Segments, p.local.Segments} {
			must(s.t, source(func(e segment.Entry) error {
				lists[i] = append(lists[i], e)
				return nil
			}))
		}
		if !slices.Equal(lists[0], lists[1]) && p.local.Head().Number == head {
			s.fail("%s audits %v, and needs %v", p.machine.name, lists[0], lists[1])
		}
	}
}

// checkHealthy is the second assertion. What a fault has wiped from every head
// is forgiven, except to the writer that acknowledged it: nobody else can know.
// Nor can that writer, once an image of it may have written the same heads again.
func (s *simulation) checkHealthy(p *simProcess) {
	fresh := s.newProcess(s.newMachine())
	defer os.RemoveAll(fresh.machine.home.Dir)
	fresh.shadow, fresh.secret = s.shadows(), p.stores.Master().RecoveryKey()
	var stores []*fault.MemoryStore
	for _, loc := range p.state.Stores() {
		stores = append(stores, fresh.shadow[loc])
	}
	// The new machine is given the same stores, whatever addresses the configuration has.
	config := p.state.Config()
	for nth, slot := range config.Slots().List() {
		loc, err := location.Parse(config.Stores[slot], "")
		must(s.t, err)
		fresh.shadow[loc] = stores[nth]
	}
	if err := s.open(fresh, s.address(p), Options{Mode: Follow}); err != nil {
		s.fail("%s says healthy, and a new machine fails: %v", p.machine.name, err)
	}
	defer s.kill(fresh)
	view, snapshots := s.oracle.view(stores), s.snapshots(fresh)
	for _, name := range s.owedNames() {
		if !view.names(name, s.owed[name]) && (p.opts.Mode == Follow || !p.machine.acked[name] || s.resumed) {
			continue
		}
		if isSnapshot(name) && slices.Contains(snapshots, name) && view.yields(name, min(s.owed[name], fresh.local.Head().Number[1])) &&
			s.readSnapshot(fresh, name) == nil {
			continue
		}
		if err := s.read(fresh, name); err != nil {
			s.fail("%s says healthy, and a new machine does not get %s: %v", p.machine.name, name, err)
		}
	}
}

// simulate runs one seed, and returns its steps and the number of its faults.
func simulate(t *testing.T, seed int) (trace []string, faults int, passed bool) {
	defer forgetPools()
	passed = t.Run(fmt.Sprint(seed), func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			s := newSimulation(t, seed)
			defer func() { trace, faults = s.trace, s.faults }()
			s.run()
		})
	})
	return trace, faults, passed
}

// forgetPools empties every sync.Pool. Pebble keeps channels in them, which
// belong to the simulated clock under which they were made.
func forgetPools() {
	runtime.GC()
	runtime.GC()
}

// prepareSimulation makes outside any simulated clock what the process shares,
// and takes away the second processor, so that goroutines run in one order.
func prepareSimulation(t *testing.T) {
	text := strings.Repeat("text", 10_000)
	w := smallWorld(t)
	w.machine().write().put("a", text).close()
	w.wantRecovered(content{"a": text})
	forgetPools()
	before := runtime.GOMAXPROCS(1)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
}

func TestSimulation(t *testing.T) {
	prepareSimulation(t)
	if *simSeed != 0 {
		simulate(t, *simSeed)
		return
	}
	const maxFailures = 10
	seed, injected, failures := *simFirst, 0, 0
	for ; injected < *simFaultCount && failures < maxFailures; seed++ {
		_, faults, passed := simulate(t, seed)
		injected += faults
		if !passed {
			failures++
		}
	}
	t.Logf("seeds %d to %d injected %d faults", *simFirst, seed-1, injected)
}

func TestSimulationReplays(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	prepareSimulation(t)
	for seed := 1; seed <= 5; seed++ {
		first, _, _ := simulate(t, seed)
		second, _, _ := simulate(t, seed)
		if len(first) < simSteps/4 {
			t.Fatalf("seed %d has only %d steps", seed, len(first))
		}
		// The requests that sit out one pause wake together, in an order that no seed decides.
		if i := slices.IndexFunc(first, func(step string) bool { return strings.HasSuffix(step, "a pause of 1s") }); i >= 0 {
			first, second = first[:i], second[:min(i, len(second))]
		}
		for i := range min(len(first), len(second)) {
			if first[i] != second[i] {
				t.Fatalf("seed %d: step %d was %q, and then %q", seed, i, first[i], second[i])
			}
		}
		if len(first) != len(second) {
			t.Fatalf("seed %d has %d steps, and then %d", seed, len(first), len(second))
		}
	}
}
