package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/commit"
	"github.com/porfs/porfs/fs/internal/gc"
	"github.com/porfs/porfs/fs/internal/tree"
)

// simWork is what people do with a volume.
var simWork = []simStep{
	{10, (*simulation).mountAny}, {2, onMount((*simulation).unmount)},
	{12, onWriter((*simulation).write)}, {6, onWriter((*simulation).remove)}, {12, onWriter((*simulation).sync)},
	{2, onWriter((*simulation).snapshot)}, {3, onWriter((*simulation).rename)}, {6, onWriter((*simulation).collect)},
	{6, onWriter((*simulation).writeAgain)}, {3, onWriter((*simulation).revive)},
	{5, onMount((*simulation).readSome)}, {6, onMount((*simulation).audit)}, {2, onWriter((*simulation).followAdvice)},
	{1, func(s *simulation) string { return s.look(pick(s, s.machines), s.stores[s.named]) }},
	{3, onWriter((*simulation).change)}, {2, (*simulation).wait}, {2, (*simulation).backUp},
	{14, func(s *simulation) string { s.heal(false); return "some faults pass" }},
}

func (s *simulation) mounts() (mounts []*simProcess) {
	for _, m := range s.machines {
		if m.mount != nil {
			mounts = append(mounts, m.mount)
		}
	}
	return mounts
}

func (s *simulation) anyWriter() *simProcess {
	writers := slices.DeleteFunc(s.mounts(), func(p *simProcess) bool { return !p.writes() })
	if len(writers) == 0 {
		return nil
	}
	return pick(s, writers)
}

func onMount(work func(*simulation, *simProcess) string) func(*simulation) string {
	return func(s *simulation) string {
		if mounts := s.mounts(); len(mounts) > 0 {
			return work(s, pick(s, mounts))
		}
		return ""
	}
}

func onWriter(work func(*simulation, *simProcess) string) func(*simulation) string {
	return func(s *simulation) string {
		p := s.anyWriter()
		if p == nil {
			return s.mountAny()
		} else if p.writer.Lease.Err() != nil && s.rng.IntN(2) == 0 {
			return s.unmount(p)
		}
		return work(s, p)
	}
}

// outcome words an error without its ids and times, which a replay need not repeat.
func outcome(err error) string {
	for _, known := range []error{
		ErrForked, anchor.ErrAbsent, ErrRollback, anchor.ErrNoHead, anchor.ErrLeaseHeld, anchor.ErrReplaced, anchor.ErrHeadTaken, segment.ErrLost,
		backend.ErrFull, commit.ErrSpoolGap, anchor.ErrKeyChanged, anchor.ErrOtherVolume, context.Canceled,
	} {
		if errors.Is(err, known) {
			return known.Error()
		}
	}
	if err != nil && *simSeed != 0 {
		return "fails: " + err.Error()
	} else if err != nil {
		return "fails"
	}
	return "ok"
}

func (s *simulation) mountAny() string {
	m := pick(s, s.machines)
	if m.mount != nil {
		return ""
	}
	opts, at := Options{Mode: pick(s, []Mode{Write, Write, Write, Write, Follow})}, s.stores[s.named]
	opts.Offline = opts.Mode == Follow || s.rng.IntN(4) == 0
	opts.Wait = !opts.Offline && s.rng.IntN(5) == 0
	if !s.moved {
		at = pick(s, s.stores)
	}
	err := s.mount(m, at, opts)
	if errors.Is(err, anchor.ErrLeaseHeld) && (s.anyWriter() == nil || s.rng.IntN(4) == 0) {
		opts.Takeover = true
		err = s.mount(m, at, opts)
	}
	if choices := flagsNamed(err); len(choices) > 0 && opts.Mode == Write && !errors.Is(err, anchor.ErrAbsent) && s.rng.IntN(2) == 0 {
		s.note("%s is refused: %s", m.name, outcome(err))
		opts.Takeover, opts.Wait, opts.Rollback = true, false, pick(s, choices)
		err = s.mount(m, at, opts)
	}
	return fmt.Sprintf("%s mounts store %d, mode %d, offline %v, wait %v, takeover %v, rollback %d: %s",
		m.name, at.slot, opts.Mode, opts.Offline, opts.Wait, opts.Takeover, opts.Rollback, outcome(err))
}

// flagsNamed returns the ways out that a refusal offers.
func flagsNamed(err error) (choices []Rollback) {
	if err != nil && strings.Contains(err.Error(), "--accept-rollback") {
		choices = append(choices, AcceptRollback)
	}
	if err != nil && strings.Contains(err.Error(), "--keep-local") {
		choices = append(choices, KeepLocal)
	}
	return choices
}

func (s *simulation) mount(m *simMachine, at *simPlace, opts Options) error {
	p := s.newProcess(m)
	if opts.Rollback == AcceptRollback {
		clear(m.acked) // the user knows, and chooses the store's word
	}
	err := s.open(p, at, opts)
	if err == nil {
		m.mount = p
	}
	s.checkOffline(p, opts, err)
	return err
}

func (s *simulation) unmount(p *simProcess) string {
	names, writes := s.names(p), p.writes() && p.writer.Lease.Err() == nil
	s.noteOffline(p)
	must(s.t, p.auditor.Close())
	err := p.Close(p.ctx)
	p.machine.mount = nil
	if err == nil && writes {
		s.acknowledged(p, names)
	}
	return fmt.Sprintf("%s unmounts: %s", p.machine.name, outcome(err))
}

// firstName returns the name that a file was written under. Its further names begin with that.
func firstName(name string) string {
	first, _, _ := strings.Cut(name, "-")
	return first
}

// simContent returns the one content that a name ever has.
func simContent(name string) []byte {
	name = firstName(name)
	n, _ := strconv.Atoi(name[1:])
	rng := newRand(n)
	size := rng.IntN(3 * segment.BlockSize)
	if n%16 == 8 { // too large to stay in the metadata, and small once it is compressed
		return []byte(name + strings.Repeat(noise(rng, size, false)+"\n", 1+70_000/(size+1)))
	}
	return []byte(name + noise(rng, size, n%4 == 0))
}

// names returns the files and snapshots that a process shows.
func (s *simulation) names(p *simProcess) (names []string) {
	state := p.local.DB.Snapshot()
	defer state.Close()
	must(s.t, tree.Reader{Reader: state}.List(tree.Root, 0, func(e tree.Entry) error {
		names = append(names, e.Name)
		return nil
	}))
	return append(names, s.snapshots(p)...)
}

func (s *simulation) fileNames(p *simProcess) []string {
	return slices.DeleteFunc(s.names(p), isSnapshot)
}

func (s *simulation) acknowledged(p *simProcess, names []string) {
	for _, name := range names {
		if !s.released[name] {
			s.owed[name], p.machine.acked[name] = cmp.Or(s.owed[name], p.local.Head().Number[1]), true
		}
	}
}

// read is the first assertion.
func (s *simulation) read(p *simProcess, name string) error {
	data, err := p.ReadFile(name)
	if err == nil && string(data) != string(simContent(name)) {
		s.fail("%s reads %d wrong bytes from %s: %.8q", p.machine.name, len(data), name, data)
	}
	return err
}

func (p *simProcess) writeFiles(names []string) (err error) {
	for _, name := range names {
		err = errors.Join(err, p.WriteFile(name, simContent(name)))
	}
	return err
}

func (s *simulation) write(p *simProcess) string {
	var names []string
	for range 1 + s.rng.IntN(3) {
		s.files++
		names = append(names, fmt.Sprint("f", s.files))
	}
	s.written = append(s.written, names...)
	err := p.writeFiles(names)
	if s.rng.IntN(2) == 0 {
		if err = errors.Join(err, p.fsync()); err == nil {
			p.fsynced = s.fileNames(p)
		}
	}
	return fmt.Sprintf("%s writes %v: %s", p.machine.name, names, outcome(err))
}

func (s *simulation) remove(p *simProcess) string {
	names := s.names(p)
	if len(names) == 0 {
		return ""
	}
	name := pick(s, names)
	if !isSnapshot(name) && s.rng.IntN(3) == 0 {
		s.keepOpen(p, name)
	}
	return fmt.Sprintf("%s deletes %s: %s", p.machine.name, name, outcome(s.delete(p, name)))
}

func (s *simulation) delete(p *simProcess, name string) error {
	s.release(name)
	if isSnapshot(name) {
		return p.DeleteSnapshot(p.ctx, name)
	}
	return p.files.Unlink(tree.Root, name)
}

func (s *simulation) sync(p *simProcess) string {
	names, err := s.names(p), p.Sync(p.ctx)
	if err == nil {
		s.acknowledged(p, names)
	}
	return fmt.Sprintf("%s syncs head %v without %d stores: %s", p.machine.name, p.local.Head().Number, len(p.Missing()), outcome(err))
}

func (s *simulation) collect(p *simProcess) string {
	grace := pick(s, []time.Duration{0, 0, 10 * time.Second, time.Hour})
	background := s.large && s.rng.IntN(4) > 0
	report, err := p.collect(p.ctx, gc.Options{Grace: grace, Background: background}, false)
	return fmt.Sprintf("%s collects with grace %v, in the background %v, moves %d segments and deletes %d objects: %s",
		p.machine.name, grace, background, report.Rewritten, report.Deleted.Objects, outcome(err))
}

func (s *simulation) readSome(p *simProcess) string {
	var err error
	if !p.writes() {
		err = p.Refresh(p.ctx)
	}
	for _, name := range s.names(p) {
		switch {
		case s.rng.IntN(2) == 0 || err != nil:
		case isSnapshot(name):
			err = s.readSnapshot(p, name)
		default:
			err = s.read(p, name)
		}
	}
	if err == nil && p.open != nil {
		err = s.readInode(p, p.open, p.openName)
	}
	return fmt.Sprintf("%s reads: %s", p.machine.name, outcome(err))
}

func (s *simulation) audit(p *simProcess) string {
	req := audit.Request{Full: s.rng.IntN(4) == 0, NoRepair: s.rng.IntN(3) == 0}
	return fmt.Sprintf("%s audits, full %v, no repair %v: %v", p.machine.name, req.Full, req.NoRepair, s.verdict(p, req).State)
}

// verdict audits at a confidence at which a million runs meet no unlucky sample.
func (s *simulation) verdict(p *simProcess, req audit.Request) *audit.Status {
	req.Confidence = 1 - 1e-9
	_, interrupted := p.auditor.Audit(p.ctx, req)
	if p.ctx.Err() == nil {
		must(s.t, interrupted)
	}
	status, err := p.auditor.Status()
	must(s.t, err)
	// An audit that was killed may not have come to the latest fault, and leaves the verdict before it.
	if status.State == audit.Healthy && interrupted == nil {
		s.checkHealthy(p)
	}
	return status
}

// look runs audit status and then audit run, on a store or a copy of one.
func (s *simulation) look(m *simMachine, at *simPlace) string {
	p, original := s.newProcess(m), slices.Contains(s.stores, at)
	before, err := m.home.Known()
	must(s.t, err)
	if original && m.mount != nil || !original && (len(before) == 0 || len(m.acked) == 0) {
		return "" // a machine that has never used the volume takes the first address that it is given
	}
	if err := s.open(p, at, Options{}); err != nil {
		return fmt.Sprintf("%s looks: %s", m.name, outcome(err))
	}
	defer s.kill(p)
	if status, err := p.auditor.Status(); !original && err == nil && status.State == audit.Healthy {
		s.checkHealthy(p) // it has no evidence from there
	}
	state := s.verdict(p, audit.Request{NoRepair: true}).State
	if after, _ := m.home.Known(); !original && slices.Contains(after[0].Stores(), at.loc) {
		s.fail("looking at a copy has moved the volume of %s there", m.name)
	}
	return fmt.Sprintf("%s looks: %v", m.name, state)
}

// wait lets leases run out, and uploads count as stalled.
func (s *simulation) wait() string {
	if p := s.anyWriter(); p != nil {
		s.note("%s", s.write(p))
	}
	synctest.Wait() // or a flush could end between the two looks below
	stuck := map[*simProcess]anchor.Number{}
	for _, p := range s.mounts() {
		if _, pending, _ := p.Pending(); pending && s.flushEvery < time.Minute && !s.anySlow() {
			stuck[p] = p.local.Head().Number
		}
	}
	time.Sleep(anchor.LeaseTime + time.Second)
	for p, head := range stuck {
		status, err := p.auditor.Summary()
		must(s.t, err)
		if p.local.Head().Number == head && status.Settled == audit.Healthy {
			s.fail("%s has uploaded nothing for a minute, and says healthy", p.machine.name)
		}
	}
	return "a minute passes"
}

func (s *simulation) backUp() string {
	var backup []*fault.MemoryStore
	for _, place := range s.stores {
		backup = append(backup, place.disk.Clone())
	}
	s.backups = append(s.backups, backup)
	return fmt.Sprint("backup ", len(s.backups)-1, " is made")
}

// followAdvice does once what the status says.
func (s *simulation) followAdvice(p *simProcess) string {
	status := s.verdict(p, audit.Request{})
	did := s.dropBranches(p)
	if did == "" && status.State == audit.Lost {
		did = s.giveUpLost(p, status)
	}
	if did == "" && status.Change != nil && status.Change.Command == "porfs reshape" {
		did = s.goOn(p)
	}
	return fmt.Sprintf("%s is %v%s", p.machine.name, status.State, did)
}

func (s *simulation) copyOut(p *simProcess, head string) {
	copier := s.newProcess(p.machine)
	if s.open(copier, s.address(p), Options{Mode: Follow, Head: head}) != nil {
		return
	}
	defer s.kill(copier)
	for _, name := range s.names(copier) {
		if !isSnapshot(name) {
			_ = s.read(copier, name) // which is all that a copy would do
		}
	}
}

// dropBranches copies out each branch, and gives it up.
func (s *simulation) dropBranches(p *simProcess) (did string) {
	if p.Standing().Forked == nil {
		return ""
	}
	history, err := p.state.History(p.ctx)
	if err != nil {
		return ""
	}
	s.checkDeletions()
	for _, head := range history.Branches {
		s.copyOut(p, head)
		var before, after *simView
		s.locked(func() { before = s.oracle.view(s.disks()) })
		_, err := p.state.DropBranch(p.ctx, head)
		s.locked(func() { after, s.beforeDeleting = s.oracle.view(s.disks()), nil })
		for _, name := range s.owedNames() {
			if before.names(name, s.owed[name]) && !after.names(name, s.owed[name]) || before.yields(name, s.owed[name]) && !after.yields(name, s.owed[name]) {
				s.release(name)
			}
		}
		for _, m := range s.machines {
			m.offline = slices.DeleteFunc(m.offline, func(name string) bool { return before.names(name, 0) && !after.names(name, 0) })
		}
		number, _, _ := strings.Cut(head, ".")
		did += fmt.Sprintf(", drops %s: %s", number, outcome(err))
	}
	return did
}

// giveUpLost deletes what the status names, which no sure ancestor must still yield.
func (s *simulation) giveUpLost(p *simProcess, status *audit.Status) (did string) {
	inDoubt := slices.ContainsFunc(status.Concerns, func(c audit.Concern) bool { return c.State != audit.Lost })
	if inDoubt || slices.ContainsFunc(status.Stores, func(s audit.StoreStatus) bool { return s.Problem != "" }) || s.anyFull() {
		return "" // the search for other copies was cut short
	}
	var view *simView
	s.locked(func() { view = s.oracle.view(s.disksOf(p)) })
	view.keepChain(p.local.Head())
	view.dropKeyless(p.state.Config())
	lost := status.LostFiles
	if strings.Contains(status.Action, "snapshot delete") {
		lost = slices.Concat(lost, status.LostSnapshots)
	}
	for _, name := range lost {
		if name = strings.TrimPrefix(name, "/"); s.owed[name] > 0 && view.yields(name, s.owed[name]) {
			s.fail("%s calls %s lost, and the stores hold a whole copy", p.machine.name, name)
		}
		did += fmt.Sprintf(", deletes %s: %s", name, outcome(s.delete(p, name)))
	}
	return did
}

// recover is the fourth assertion.
func (s *simulation) recover() {
	s.stopAll()
	s.heal(true)
	s.note("the faults stop")
	m := pick(s, s.machines)
	err := s.mount(m, s.stores[s.named], Options{Mode: Write, Takeover: true})
	if err != nil && strings.HasSuffix(err.Error(), " away") {
		s.note("%s moves its state away", m.name)
		m = s.newMachine()
		s.machines[0] = m
		err = s.mount(m, s.stores[s.named], Options{Mode: Write, Takeover: true})
	}
	if errors.Is(err, anchor.ErrDiverged) && s.shapesDiverge() {
		return // there are two volumes now, and it has said so
	} else if s.moved && err != nil && strings.Contains(err.Error(), "is a copy of one of") {
		return // likewise, since a repair by a mount from before the move has filled the old address again
	}
	for _, choice := range flagsNamed(err) {
		if m.mount == nil {
			s.note("%s is refused: %s; it tries rollback %d", m.name, outcome(err), choice)
			err = s.mount(m, s.stores[s.named], Options{Mode: Write, Takeover: true, Rollback: choice})
		}
	}
	if view := s.oracle.view(s.memberDisks()); err != nil && slices.ContainsFunc(view.kept, func(h *simHead) bool { return view.has(h.metadata) }) {
		s.fail("a head can be read, and %s cannot mount: %v", m.name, err)
	} else if err != nil {
		return // there is no state to go back to, and it has said so
	}
	for range 6 {
		s.step(func(s *simulation) string { return s.followAdvice(m.mount) })
		if strings.HasSuffix(s.trace[len(s.trace)-1], "is healthy") {
			s.step(func(s *simulation) string { return s.sync(m.mount) + "; " + s.collect(m.mount) })
			if status := s.verdict(m.mount, audit.Request{Full: true}); status.State == audit.Healthy {
				return
			}
		}
	}
	status := s.verdict(m.mount, audit.Request{})
	s.fail("the advice leads nowhere: %v. %s %s %+v %+v %+v", status.State, status.Meaning, status.Action, status.Concerns, status.Problems, status.Stores)
}
