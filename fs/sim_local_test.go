package fs

import (
	"fmt"
	"os"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/porfs/porfs/fs/internal/tree"
)

// This file has the simulator's faults of a machine, and what must outlast them.

// spooled returns the files whose data no head of a process has yet.
func (s *simulation) spooled(p *simProcess) (names []string) {
	head, state := p.local.Freeze()
	defer state.Close()
	r := tree.Reader{Reader: state}
	must(s.t, r.List(tree.Root, 0, func(entry tree.Entry) error {
		n, err := r.Inode(entry.Ino)
		if err != nil {
			return err
		}
		return r.Extents(n, 0, 1, func(e tree.Extent) error {
			if e.Addr >= head.Placed {
				names = append(names, entry.Name)
			}
			return nil
		})
	}))
	return names
}

// crash kills a daemon. The power may go too, with or without a sync(1) before.
func (s *simulation) crash() string {
	m, power, synced := pick(s, s.machines), s.rng.IntN(3) > 0, s.rng.IntN(2) == 0
	p := m.mount
	if p == nil {
		return ""
	}
	var shown, spooled []string
	var placed uint64
	writes := p.writes()
	if writes {
		s.note("%s", s.write(p))
		placed = p.local.Head().Placed
		shown, spooled = s.fileNames(p), s.spooled(p)
	}
	survives, whole := m.disk, !power || synced
	if synced {
		syncDisk(m.disk)
	}
	if power {
		survives = m.disk.CrashClone(vfs.CrashCloneCfg{})
	}
	s.kill(p)
	if m.disk = survives; p.local.Head().Placed != placed {
		spooled = nil // a flush has ended meanwhile, so the files may be in the stores alone
	}
	what := fmt.Sprintf("%s is killed, after sync(1): %v, power lost: %v", m.name, synced, power)
	if !whole {
		lost := func(name string) bool { return !slices.Contains(p.fsynced, name) }
		shown, m.offline = slices.DeleteFunc(shown, lost), slices.DeleteFunc(m.offline, lost)
	}
	if writes {
		s.checkSurvivors(p, what, shown, spooled, whole)
	}
	return what
}

// checkSurvivors is the fifth assertion. It opens a copy of a dead writer's machine
// without any store. That must show some files, and if whole is set no others.
func (s *simulation) checkSurvivors(dead *simProcess, what string, want, spooled []string, whole bool) {
	p := s.newProcess(s.cloneWithDisk(dead.machine, dead.machine.disk))
	defer os.RemoveAll(p.machine.home.Dir)
	p.dead = true
	if err := s.open(p, s.address(dead), Options{Mode: Write, Offline: true}); err != nil {
		s.fail("%s; it does not open offline: %v", what, err)
	}
	defer s.kill(p)
	got := s.fileNames(p)
	for _, name := range want {
		if !slices.Contains(got, name) {
			s.fail("%s; %s is gone", what, name)
		} else if slices.Contains(spooled, name) && !s.rotten[firstName(name)] {
			if err := s.read(p, name); err != nil {
				s.fail("%s; %s cannot be read: %v", what, name, err)
			}
		}
	}
	if whole && len(got) > len(want) {
		s.fail("%s; it had %v, and now has %v", what, want, got)
	}
}

// rotSpool flips a bit of a file that is waiting for its upload.
func (s *simulation) rotSpool() string {
	p := s.anyWriter()
	if p == nil {
		return ""
	}
	s.note("%s", s.write(p))
	spooled := s.spooled(p)
	if len(spooled) == 0 {
		return ""
	}
	name := pick(s, spooled)
	data := simContent(name)
	at := s.rng.IntN(len(data))
	if !editSpool(s.t, p.machine.disk, string(data), func(spool []byte, start int) []byte { return flipBit(spool, start+at) }) {
		return ""
	}
	s.rotten[firstName(name)] = true
	return fmt.Sprintf("byte %d of %s changes in the spool of %s", at, name, p.machine.name)
}

// workOffline starts a machine that reaches no store, and has it write.
func (s *simulation) workOffline() string {
	m := pick(s, s.machines)
	if m.mount != nil {
		s.note("%s", s.unmount(m.mount))
	}
	s.locked(func() {
		for slot := range s.stores {
			m.cut[slot] = true
		}
	})
	if err := s.mount(m, s.stores[s.named], Options{Mode: Write, Offline: true}); err != nil {
		return fmt.Sprintf("%s mounts offline: %s", m.name, outcome(err))
	}
	return "offline, " + s.write(m.mount)
}

// noteOffline is called before a process ends.
func (s *simulation) noteOffline(p *simProcess) {
	if p.writer == nil {
		return
	}
	if p.machine.offline = nil; p.writer.Offline() {
		p.machine.offline = s.spooled(p)
	}
}

// checkOffline is the sixth assertion, made after an attempt to mount. It does not
// hold for a user who chooses another state, or for stores without room.
func (s *simulation) checkOffline(p *simProcess, opts Options, failure error) {
	m := p.machine
	if opts.Rollback != RefuseRollback || s.anyFull() {
		m.offline = nil
	}
	if failure != nil || p.writer == nil || len(m.offline) == 0 {
		return
	}
	var view *simView
	s.locked(func() { view = s.oracle.view(s.disks()) })
	shown := s.fileNames(p)
	for _, name := range m.offline {
		if !slices.Contains(shown, name) && !view.names(name, 0) {
			s.fail("%s wrote %s offline, and it is neither in the volume nor in a branch", m.name, name)
		}
	}
	m.offline = nil
}

func (s *simulation) anyFull() bool {
	return slices.ContainsFunc(s.stores, func(p *simPlace) bool { return p.full || p.quota > 0 })
}
