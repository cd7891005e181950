package fs

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
)

// simFaults are what can go wrong. Each returns what it did, or "" if there was
// nothing to do it to. A run uses a random subset, so that rare pairs meet.
var simFaults = []simStep{
	{8, (*simulation).cutLink}, {5, (*simulation).partition}, {4, (*simulation).outage}, {3, (*simulation).fillStore},
	{4, (*simulation).unplug}, {1, (*simulation).rollBack}, {2, (*simulation).copyStore}, {1, (*simulation).moveStore},
	{6, (*simulation).damagePiece}, {3, (*simulation).loseSegment}, {3, (*simulation).damageSmall}, {1, (*simulation).loseHead},
	{1, (*simulation).strayHead}, {1, (*simulation).cloneState}, {1, (*simulation).loseMachine}, {2, (*simulation).takeImage},
	{4, (*simulation).resumeImage}, {6, (*simulation).jumpClock}, {6, (*simulation).crash}, {10, (*simulation).setTrap},
	{2, (*simulation).hang}, {3, (*simulation).throttle}, {3, (*simulation).setQuota}, {3, (*simulation).rotSpool}, {3, (*simulation).workOffline},
	{8, (*simulation).interruptChange}, {2, (*simulation).failOver},
}

func pick[T any](s *simulation, from []T) T { return from[s.rng.IntN(len(from))] }

func (s *simulation) cutLink() string {
	m, slot := pick(s, s.machines), pick(s, s.stores).slot
	if m.cut[slot] {
		return ""
	}
	s.locked(func() { m.cut[slot] = true })
	return fmt.Sprintf("%s cannot reach store %d", m.name, slot)
}

// partition gives each machine all stores but one, and not the same one.
func (s *simulation) partition() string {
	if len(s.stores) == 1 {
		return ""
	}
	first := s.rng.IntN(len(s.stores))
	s.locked(func() {
		for i, m := range s.machines {
			m.cut = map[int]bool{s.stores[(first+i)%len(s.stores)].slot: true}
		}
	})
	return fmt.Sprint("the machines are cut off from stores ", first, " and on")
}

func (s *simulation) outage() string {
	place := pick(s, s.stores)
	if place.down {
		return ""
	}
	s.locked(func() { place.down = true })
	return fmt.Sprintf("store %d is down", place.slot)
}

func (s *simulation) fillStore() string {
	place := pick(s, s.stores)
	if place.full {
		return ""
	}
	s.locked(func() { place.full = true })
	return fmt.Sprintf("store %d is full", place.slot)
}

// setQuota leaves a store less room than a few files take, or less than it already holds.
func (s *simulation) setQuota() string {
	place, room := pick(s, s.stores), pick(s, []int64{-20_000, 0, 5_000, 40_000, 150_000})
	s.locked(func() { place.quota = max(1, simSize(place.disk)+room) })
	return fmt.Sprintf("store %d has room for %d bytes", place.slot, room)
}

func (s *simulation) hang() string {
	place := pick(s, s.stores)
	if place.hung {
		return ""
	}
	s.locked(func() { place.hung = true })
	return fmt.Sprintf("store %d hangs", place.slot)
}

func (s *simulation) throttle() string {
	if s.image != nil { // see takeImage
		return ""
	}
	place, nth, retryAfter := pick(s, s.stores), pick(s, []int{2, 3, math.MaxInt}), pick(s, []time.Duration{0, 0, time.Second})
	s.locked(func() { place.answersNth, place.retryAfter = nth, retryAfter })
	s.throttled = true
	return fmt.Sprintf("store %d answers one request in %d, and asks for a pause of %v", place.slot, nth, retryAfter)
}

// anySlow reports whether a store throttles some requests and answers others.
// A flush can then take more than a minute without ever standing still.
func (s *simulation) anySlow() bool {
	return slices.ContainsFunc(s.stores, func(p *simPlace) bool { return p.answersNth > 0 && p.answersNth < math.MaxInt })
}

func (s *simulation) unplug() string {
	place := pick(s, s.stores)
	if place.beneath != nil {
		return ""
	}
	s.locked(func() { place.beneath = fault.Memory() })
	return fmt.Sprintf("the disk of store %d is absent", place.slot)
}

// heal ends the faults that pass: all of them, or each with even odds.
func (s *simulation) heal(all bool) {
	s.locked(func() {
		for _, m := range s.machines {
			if all || s.rng.IntN(4) > 0 {
				clear(m.cut)
			}
		}
		for _, place := range s.stores {
			if all || s.rng.IntN(4) > 0 {
				place.simTrouble, place.beneath = simTrouble{}, nil
			}
		}
		if all { // after a rollback, a machine can know of a store that no other store names
			for _, place := range s.places {
				place.simTrouble = simTrouble{}
			}
		}
	})
}

// rollBack gives one store, or all, an earlier content. A later one can come back in the same way.
func (s *simulation) rollBack() string {
	if len(s.backups) == 0 {
		return ""
	}
	nth, only := s.rng.IntN(len(s.backups)), s.rng.IntN(len(s.stores)+1)
	s.locked(func() {
		for slot, place := range s.stores {
			if (only == slot || only == len(s.stores)) && len(s.backups[nth]) == len(s.stores) {
				place.disk = s.backups[nth][slot].Clone()
			}
		}
	})
	return fmt.Sprintf("store %d (%d is all) goes back to backup %d", only, len(s.stores), nth)
}

// copyStore copies a store, perhaps without some pieces, and has a machine look at the copy.
func (s *simulation) copyStore() string {
	original := pick(s, s.stores)
	place := s.newPlace(original.slot, original.disk.Clone())
	for _, id := range s.oracle.segments() {
		if s.rng.IntN(3) == 0 {
			simDelete(place.disk, piecesOf(id))
		}
	}
	s.note("store %d is copied", place.slot)
	return s.look(pick(s, s.machines), place)
}

// moveStore takes a store to a new address, which every machine names from then on.
func (s *simulation) moveStore() string {
	old := s.stores[s.named]
	if old.beneath != nil || s.changed {
		return ""
	}
	place := s.newPlace(old.slot, old.disk)
	s.locked(func() { s.stores[s.named], old.disk = place, fault.Memory() })
	s.moved = true
	for _, p := range s.mounts() {
		p.leftBehind = true
	}
	return fmt.Sprintf("store %d moves", place.slot)
}

func simDelete(store *fault.MemoryStore, prefix string) {
	for _, o := range simObjects(store, prefix) {
		_ = store.Delete(context.Background(), o.Name) // it is in memory
	}
}

// segments returns all that were ever uploaded, oldest first.
func (o *simOracle) segments() []segment.ID {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.ids)
}

// recent returns one of the last few of some things, or now and then any.
func recent[T any](s *simulation, from []T) T {
	if s.rng.IntN(3) > 0 {
		from = from[max(0, len(from)-4):]
	}
	return pick(s, from)
}

// damage deletes an object, cuts it short or flips a bit of it.
func (s *simulation) damage(name string, stores ...*simPlace) (what string) {
	how, at := s.rng.IntN(3), s.rng.Float64()
	for _, place := range stores {
		for _, o := range simObjects(place.disk, name) {
			data := simRead(place.disk, o.Name, o.Size)
			if o.Name != name || len(data) == 0 {
				continue
			}
			what = []string{"deleted", "cut short", "changed"}[how]
			if how == 0 {
				must(s.t, place.disk.Delete(s.t.Context(), name))
				continue
			} else if i := int(at * float64(len(data))); how == 1 {
				data = data[:i]
			} else {
				data[i] ^= 1
			}
			must(s.t, place.disk.Put(s.t.Context(), name, data))
		}
	}
	return what
}

func (s *simulation) damagePiece() string {
	ids := s.oracle.segments()
	if len(ids) == 0 {
		return ""
	}
	id, stores := recent(s, ids), s.stores
	piece := s.rng.IntN(s.oracle.pieceCount(id))
	if s.rng.IntN(2) == 0 { // which in a mirror leaves the other copies
		stores = []*simPlace{pick(s, stores)}
	}
	if what := s.damage(id.PieceName(piece), stores...); what != "" {
		return fmt.Sprintf("piece %d of segment %d is %s", piece, slices.Index(ids, id), what)
	}
	return ""
}

// loseSegment takes more pieces than any parity covers, from all stores or from one.
func (s *simulation) loseSegment() string {
	ids := s.oracle.segments()
	if len(ids) == 0 {
		return ""
	}
	id, hit := recent(s, ids), false
	pieces, stores := s.oracle.pieceCount(id), s.stores
	if s.rng.IntN(3) == 0 {
		stores = []*simPlace{pick(s, stores)}
	}
	for _, piece := range s.rng.Perm(pieces)[:pick(s, []int{pieces/2 + 1, pieces})] {
		hit = s.damage(id.PieceName(piece), stores...) != "" || hit
	}
	if !hit {
		return ""
	}
	return fmt.Sprintf("segment %d is destroyed", slices.Index(ids, id))
}

// damageSmall leaves the last copy of the configuration, without which there is nothing to test.
func (s *simulation) damageSmall() string {
	place, prefix := pick(s, s.settled()), pick(s, []string{"config", "heads/", "heads/", "leases/"})
	objects := simObjects(place.disk, prefix)
	objects = slices.DeleteFunc(objects, func(o backend.Object) bool { return o.Name == "config.2" })
	if len(objects) == 0 {
		return ""
	}
	name := recent(s, objects).Name
	what := s.damage(name, place)
	if what == "" {
		return ""
	} else if prefix == "leases/" {
		name = "a claim"
	}
	return fmt.Sprintf("%s in store %d is %s", name, place.slot, what)
}

func (s *simulation) loseHead() string {
	objects := simObjects(pick(s, s.settled()).disk, "heads/")
	if len(objects) == 0 {
		return ""
	}
	base, _, _ := strings.Cut(recent(s, objects).Name, ".")
	for nth := range 3 {
		s.damage(fmt.Sprint(base, ".", nth), s.settled()...)
	}
	return base + " is destroyed"
}

func (s *simulation) strayHead() string {
	place := pick(s, s.settled())
	name := fmt.Sprintf("heads/%016x-%016x.%d", s.rng.IntN(12), 1+s.rng.IntN(40), s.rng.IntN(3))
	must(s.t, place.disk.Put(s.t.Context(), name, []byte("junk")))
	return fmt.Sprintf("store %d has a stray %s", place.slot, name)
}

// replace puts a machine in the place of another, which is gone for good.
func (s *simulation) replace(m *simMachine) string {
	i := s.rng.IntN(len(s.machines))
	old := s.machines[i]
	if old.mount != nil {
		s.kill(old.mount)
	}
	s.locked(func() { s.machines[i] = m })
	return m.name + " in the place of " + old.name
}

func (s *simulation) cloneState() string {
	m := pick(s, s.machines)
	return "a copy of " + m.name + " is " + s.replace(s.cloneMachine(m))
}

func (s *simulation) loseMachine() string { return "a new machine is " + s.replace(s.newMachine()) }

// takeImage freezes a writer as it is, and lets a twin with the same lease,
// line and numbers go on in its place. The twin's lease shares the image's queues, which
// throttling shortens so much that the frozen requests would fill them for good.
func (s *simulation) takeImage() string {
	i := s.rng.IntN(len(s.machines))
	image := s.machines[i].mount
	if s.image != nil || s.throttled || image == nil || image.writer == nil || image.Offline() || !image.writer.Idle() {
		return ""
	}
	must(s.t, image.local.DB.Commit())
	twin := s.newProcess(s.cloneMachine(image.machine))
	twin.shadow = s.shadows()
	if image.writer.FreeClaim(twin.ctx) != nil {
		return ""
	} else if err := s.open(twin, s.address(image), Options{Mode: Write}); err != nil {
		return ""
	} else if twin.local.Head().Digest() != image.local.Head().Digest() {
		s.kill(twin)
		return ""
	}
	twin.writer.BecomeImageOf(image.writer)
	s.locked(func() {
		twin.machine.mount, twin.shadow, image.frozen = twin, nil, make(chan struct{})
		s.machines[i], s.image = twin.machine, image
	})
	return fmt.Sprintf("%s is frozen, and goes on as %s", image.machine.name, twin.machine.name)
}

func (s *simulation) resumeImage() string {
	image := s.image
	if image == nil {
		return ""
	}
	what := "the frozen image resumes: " + s.replace(image.machine)
	s.locked(func() {
		close(image.frozen)
		image.frozen, s.image, s.resumed = nil, nil, true
	})
	if s.rng.IntN(2) == 0 { // before it has had time to look around
		what += "; " + s.write(image) + "; " + s.sync(image)
	}
	return what
}

func (s *simulation) jumpClock() string {
	m, by := pick(s, s.machines), pick(s, []time.Duration{time.Minute, time.Hour, 48 * time.Hour})*time.Duration(1-2*s.rng.IntN(2))
	s.locked(func() { m.skew += by })
	return fmt.Sprintf("the clock of %s jumps by %v", m.name, by)
}

// setTrap breaks off some work of a mount halfway.
func (s *simulation) setTrap() string {
	return s.springTrap([]simTrap{
		{kind: fault.Put, prefix: "segments/"}, {kind: fault.Create, prefix: "heads/"}, {kind: fault.Create, prefix: "heads/"},
		{kind: fault.List, prefix: "leases/"}, {kind: fault.List, prefix: "heads/"}, {kind: fault.List, prefix: "segments/"},
		{kind: fault.Read, prefix: "segments/"}, {kind: fault.Read, prefix: "heads/"},
		{kind: fault.Delete, prefix: "heads/"}, {kind: fault.Delete, prefix: "segments/"},
	}, s.sync, s.sync, s.collect, s.audit)
}

func (s *simulation) springTrap(traps []simTrap, work ...func(*simProcess) string) string {
	p := s.anyWriter()
	if p == nil {
		return ""
	}
	trap := pick(s, traps)
	trap.slot, trap.after, trap.kills = pick(s, s.stores).slot, s.rng.IntN(2) == 0, s.rng.IntN(3) == 0
	if s.rng.IntN(len(s.stores)+1) == 0 {
		trap.slot = -1
	}
	ctx, interrupts := p.ctx, !trap.kills && s.rng.IntN(3) == 0
	s.note("%s meets %+v, which kills the caller: %v", p.machine.name, trap, interrupts)
	if interrupts {
		p.ctx, trap.cancel = context.WithCancel(ctx)
		defer trap.cancel()
	}
	s.locked(func() { p.trap = &trap })
	s.note("%s", s.write(p))
	what := pick(s, work)(p)
	s.locked(func() { p.trap, p.ctx = nil, ctx })
	if !trap.sprung {
		s.note("%s", what)
		return ""
	} else if trap.kills {
		s.kill(p)
	}
	return what
}
