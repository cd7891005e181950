package fs

import (
	"context"
	"fmt"
	"slices"
	"testing/synctest"
	"time"
)

// The times within which a standby must take over.
const (
	afterUnmount = 30 * time.Second
	afterDeath   = 90 * time.Second
)

// fsync gives up soon, since a writer that has a standby waits for as long as its lease has run out.
func (p *simProcess) fsync() error {
	ctx, cancel := context.WithTimeout(p.ctx, 20*time.Second)
	defer cancel()
	return p.files.Fsync(ctx)
}

// failOver is the eighth assertion. Standbys also come about, and meet all faults, through
// mountAny. Here the passing faults stop, so that the time can be checked.
func (s *simulation) failOver() string {
	old := s.anyWriter()
	if old == nil || s.image != nil {
		return ""
	}
	s.heal(true)
	heir := pick(s, s.machines)
	if heir.mount == nil {
		s.note("%s mounts to wait: %s", heir.name, outcome(s.mount(heir, s.stores[s.named], Options{Mode: Write, Wait: true})))
	}
	s.note("%s", s.write(old))
	names, err := s.names(old), old.Sync(old.ctx)
	if err == nil {
		s.acknowledged(old, names)
	}
	time.Sleep(time.Duration(s.rng.IntN(70)) * time.Second) // to any point between two renewals
	synctest.Wait()
	if err != nil || !s.canTakeOver(heir.mount, old) {
		return "there is nothing to fail over to"
	}

	how, limit := pick(s, []string{"unmounts", "is killed", "is cut off"}), afterDeath
	switch how {
	case "unmounts":
		s.note("%s", s.unmount(old))
		limit = afterUnmount
	case "is killed":
		s.note("%s", s.write(old))
		s.kill(old)
	default:
		s.locked(func() {
			for _, place := range s.stores {
				old.machine.cut[place.slot] = true
			}
		})
		s.note("%s", s.write(old))
	}
	time.Sleep(limit)
	synctest.Wait()
	next := s.checkSuccessor(old, names, fmt.Sprintf("%v after %s %s", limit, old.machine.name, how))
	if how == "is cut off" {
		s.checkFenced(old)
	}
	return fmt.Sprintf("%s %s, and %s takes over", old.machine.name, how, next.machine.name)
}

// canTakeOver reports whether a process is a standby that can follow a writer, which has the lease and no rival.
func (s *simulation) canTakeOver(p, writer *simProcess) bool {
	if p == nil || !p.standingBy() || p.leftBehind || writer.Offline() || writer.Refresh(writer.ctx) != nil {
		return false
	}
	rival := slices.ContainsFunc(s.mounts(), func(other *simProcess) bool {
		return other != writer && other.writes() && other.writer.Lease.Err() == nil
	})
	return !rival && p.stores.CheckNoCopy(p.ctx) == nil && p.stores.Connect(p.ctx, nil) == nil && p.Refresh(p.ctx) == nil &&
		p.local.Head().Digest() == writer.local.Head().Digest()
}

// checkSuccessor returns the one standby that has taken over.
func (s *simulation) checkSuccessor(old *simProcess, synced []string, when string) *simProcess {
	writers := slices.DeleteFunc(s.mounts(), func(p *simProcess) bool { return p == old || p.files.CheckWritable() != nil })
	if len(writers) != 1 {
		for _, p := range s.mounts() {
			s.note("%s: %v", p.machine.name, p.Standing().Stalled)
		}
		s.fail("%s, %d other machines can write", when, len(writers))
	}
	shown := s.names(writers[0])
	for _, name := range synced {
		if !slices.Contains(shown, name) {
			s.fail("%s, %s writes without %s", when, writers[0].machine.name, name)
		}
	}
	return writers[0]
}

// checkFenced is for a writer that has been replaced while it could reach no store.
func (s *simulation) checkFenced(old *simProcess) {
	s.files++
	late := []string{fmt.Sprint("f", s.files)}
	acknowledges := func() bool { return old.writeFiles(late) == nil && old.fsync() == nil }
	if old.opts.Wait && acknowledges() {
		s.fail("%s has been replaced by a standby, and acknowledges an fsync", old.machine.name)
	}
	s.heal(true)
	if old.opts.Wait && acknowledges() || old.writeFiles(late) == nil && old.Sync(old.ctx) == nil {
		s.fail("%s has come back, and acknowledges a change", old.machine.name)
	}
	s.kill(old) // as its daemon ends
}
