package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/fs/internal/tree"
)

func (m *machine) wait() *session {
	m.t.Helper()
	return m.open(Options{Mode: Write, Wait: true, timeout: time.Minute})
}

func (m *machine) cutOff() { m.hook(func(fault.Op) error { return errRefused }) }

func (s *session) wantStandby(when string) {
	s.t.Helper()
	synctest.Wait()
	if !s.standingBy() {
		s.t.Fatalf("the standby has taken over %s", when)
	}
}

func (s *session) wantWriterWithin(limit time.Duration) {
	s.t.Helper()
	select {
	case <-s.Writing():
	case <-time.After(limit):
		s.t.Fatalf("the standby has not taken over after %v: %v", limit, s.Standing().Stalled)
	}
}

func (s *session) wantFile(name, want string) {
	s.t.Helper()
	if got, err := s.ReadFile(name); err != nil || string(got) != want {
		s.t.Fatalf("%s holds %.20q, want %.20q: %v", name, got, want, err)
	}
}

func TestStandby(t *testing.T) {
	prepareSimulation(t)
	simulated(t, "follows, changes nothing, and goes on after an unmount", func(t *testing.T) {
		w := smallWorld(t)
		writer := w.machine().wait()
		writer.wantWriterWithin(time.Second)
		writer.put("a", "first").sync()
		m := w.machine()
		standby := m.wait()
		auditor, stop := standby.maintain(audit.Options{})
		bill := m.startBill()
		writer.put("b", "second").sync()
		_, err := writer.CreateSnapshot(t.Context(), "before")
		must(t, err)
		writer.gc(GCOptions{})
		time.Sleep(10 * time.Minute)
		standby.wantFile("b", "second")
		if err := standby.WriteFile("c", nil); !errors.Is(err, ErrReadOnly) {
			t.Errorf("writing: %v", err)
		}
		wantError(t, standby.Sync(t.Context()), "standby")
		wantError(t, standby.DeleteSnapshot(t.Context(), "before"), "standby")
		standby.gc(GCOptions{DryRun: true})
		if status, err := auditor.Status(); err != nil || status.State != audit.Healthy || !status.Standby {
			t.Errorf("the standby's status is %+v: %v", status, err)
		}
		bill.mu.Lock()
		if n := bill.counts[fault.Put] + bill.counts[fault.Create] + bill.counts[fault.Delete]; n > 0 {
			t.Errorf("the standby has made %d changes in the store", n)
		}
		bill.mu.Unlock()

		writer.put("b", "last").close()
		standby.wantWriterWithin(afterUnmount)
		standby.put("a", "by the standby").put("c", "third")
		old, err := standby.OpenSnapshot(t.Context(), "before")
		must(t, err)
		(&session{Volume: old, t: t}).wantFile("a", "first")
		must(t, old.Close(t.Context()))
		stop()
		standby.close()
		w.wantRecovered(content{"a": "by the standby", "b": "last", "c": "third"})
	})
	for _, skew := range []time.Duration{-time.Hour, 0, time.Hour} {
		simulated(t, "with its clock off by "+skew.String(), func(t *testing.T) {
			w := smallWorld(t)
			first, second := w.machine(), w.machine()
			second.ahead = skew
			writer, standby := first.wait(), second.wait()
			writer.put("a", "synced").sync()
			time.Sleep(10 * time.Minute)
			standby.wantStandby("from a writer that is alive")
			writer.put("b", "not synced")
			first.cutOff()
			standby.wantWriterWithin(afterDeath)
			brief, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			wantIs(t, writer.files.Fsync(brief), context.DeadlineExceeded)
			standby.put("c", "later").close()
			w.wantRecovered(content{"a": "synced", "c": "later"})
		})
	}
	for name, fails := range map[string]func(fault.Op) bool{
		"an outage":                   func(fault.Op) bool { return true },
		"a store that refuses writes": func(op fault.Op) bool { return op.Kind != fault.Read && op.Kind != fault.List },
	} {
		simulated(t, "leaves the writer in place after "+name, func(t *testing.T) {
			w := smallWorld(t)
			machines := []*machine{w.machine(), w.machine()}
			writer, standby := machines[0].wait(), machines[1].wait()
			for outage := 10 * time.Second; outage < 4*time.Minute; outage += 17 * time.Second {
				for _, m := range machines {
					m.hook(func(op fault.Op) error {
						if fails(op) {
							return errRefused
						}
						return nil
					})
				}
				time.Sleep(outage)
				machines[0].hook(nil)
				machines[1].hook(nil)
				time.Sleep(afterDeath)
				standby.wantStandby("after " + outage.String())
			}
			writer.put("a", "still the writer").sync()
		})
	}
	for delay := time.Second; delay < 12*time.Second; delay += 2 * time.Second {
		for _, slow := range []string{"the writer", "the standby"} {
			simulated(t, fmt.Sprint("crosses a renewal, while a claim of ", slow, " takes ", delay), func(t *testing.T) {
				w := smallWorld(t)
				machines := map[string]*machine{"the writer": w.machine(), "the standby": w.machine()}
				writer, standby := machines["the writer"].wait(), machines["the standby"].wait()
				machines["the writer"].cutOff()
				time.Sleep(map[string]time.Duration{"the writer": 77 * time.Second, "the standby": 80 * time.Second}[slow])
				machines[slow].hook(func(op fault.Op) error {
					if op.Kind == fault.Put && strings.HasPrefix(op.Name, "leases/") {
						time.Sleep(delay)
					}
					return nil
				})
				if slow == "the standby" {
					time.Sleep(1500 * time.Millisecond)
					machines["the writer"].hook(nil)
				}
				err := errors.Join(writer.WriteFile("a", nil), writer.files.Fsync(t.Context()))
				if time.Sleep(15 * time.Second); err == nil && !standby.standingBy() {
					t.Error("the old writer has acknowledged an fsync, and the standby has taken over")
				}
			})
		}
	}
	simulated(t, "needs all stores of a mirror", func(t *testing.T) {
		w := newWorld(t, 2, InitOptions{})
		first, second := w.machine(), w.machine()
		writer, standby := first.wait(), second.wait()
		first.links[1].SetHook(refuse)
		second.links[0].SetHook(refuse)
		writer.put("a", "in one store").sync()
		time.Sleep(5 * time.Minute)
		standby.wantStandby("from a writer that it cannot see")
		wantError(t, standby.Standing().Stalled, "could not take over")
		writer.close()
		second.hook(nil)
		standby.wantWriterWithin(afterUnmount)
		standby.wantFile("a", "in one store")

		standby.close()
		first.wait().wantStandby("although the other store may hold a claim")
	})
	simulated(t, "that never got going costs the writer nothing", func(t *testing.T) {
		w := smallWorld(t)
		first, second := w.machine(), w.machine()
		writer, standby := first.wait(), second.wait()
		second.hook(func(op fault.Op) error {
			if isHeadWrite(op) {
				return errRefused
			}
			return nil
		})
		writer.put("a", "not synced").crash()
		time.Sleep(5 * time.Minute)
		wantError(t, standby.Standing().Stalled, "could not take over")
		_ = first.refuses(Options{Mode: Write, Wait: true}, "cannot be a standby")
		standby.crash()
		first.wait().wantFile("a", "not synced")
	})
	simulated(t, "must be able to write", func(t *testing.T) {
		w := smallWorld(t)
		w.machine().wait()
		m := w.machine()
		m.hook(func(op fault.Op) error {
			if op.Kind == fault.Put {
				return errRefused
			}
			return nil
		})
		wantIs(t, m.refuses(Options{Mode: Write, Wait: true}), anchor.ErrLeaseWrite)
	})
	simulated(t, "asks for a new key", func(t *testing.T) {
		w := smallWorld(t)
		writer, standby := w.machine().wait(), w.machine().wait()
		writer.rotate(w)
		time.Sleep(anchor.RenewEvery + 2*anchor.WatchEvery)
		wantError(t, standby.Standing().Stalled, "mount it again with the new passphrase")
	})
	simulated(t, "of two takes over", func(t *testing.T) {
		w := smallWorld(t)
		writer, first, second := w.machine().wait(), w.machine().wait(), w.machine().wait()
		writer.crash()
		time.Sleep(5 * time.Minute)
		if first.standingBy() == second.standingBy() {
			t.Fatalf("both are standbys: %v", first.standingBy())
		} else if first.standingBy() {
			first, second = second, first
		}
		first.put("a", "by the first").close()
		second.wantWriterWithin(afterUnmount)
		second.wantFile("a", "by the first")
	})
	simulated(t, "is not needed by a writer that restarts", func(t *testing.T) {
		w := smallWorld(t)
		m := w.machine()
		writer, standby := m.wait(), w.machine().wait()
		writer.put("a", "not synced").crash()
		time.Sleep(10 * time.Second)
		m.wait().wantFile("a", "not synced")
		time.Sleep(5 * time.Minute)
		standby.wantStandby("from the writer's next process")
	})
	simulated(t, "is what a replaced writer comes back as", func(t *testing.T) {
		w := smallWorld(t)
		m := w.machine()
		old, standby := m.wait(), w.machine().wait()
		old.put("a", "synced").sync()
		old.put("b", "not synced")
		m.cutOff()
		standby.wantWriterWithin(afterDeath)
		must(t, old.WriteFile("c", nil))
		waiting := make(chan error)
		go func() { waiting <- old.files.Fsync(context.Background()) }()
		time.Sleep(time.Minute)
		m.hook(nil)
		if err := <-waiting; !errors.Is(err, syscall.EROFS) {
			t.Fatalf("the old writer's fsync: %v", err)
		}
		old.crash()

		back := m.wait()
		back.wantStandby("from its successor")
		standby.close()
		back.wantWriterWithin(afterUnmount)
		back.put("d", "later").close()
		w.wantRecovered(content{"a": "synced", "d": "later"})
		m.open(Options{Unsynced: true}).wantFile("b", "not synced")
	})
	simulated(t, "frees the files that the writer had open", func(t *testing.T) {
		w := smallWorld(t)
		writer, standby := w.machine().wait(), w.machine().wait()
		_, err := writer.put("a", "open").files.Lookup(tree.Root, "a")
		must(t, errors.Join(err, writer.Remove(t.Context(), "a")))
		writer.sync()
		writer.crash()
		standby.wantWriterWithin(afterDeath)
		synctest.Wait()
		if totals, err := standby.files.Totals(); err != nil || totals.Inodes != 0 {
			t.Errorf("the volume has %+v: %v", totals, err)
		}
	})
	simulated(t, "says why it cannot take over", func(t *testing.T) {
		w := smallWorld(t)
		writer := w.machine().wait()
		writer.put("a", "first").sync()
		backup := w.clone(t)
		writer.put("b", "second").sync()
		standby := w.machine().wait()
		writer.crash()
		// The standby is using the store, so its content cannot be swapped.
		kept := simObjects(backup.buckets[0].MemoryStore, "heads/")
		for _, head := range simObjects(w.buckets[0].MemoryStore, "heads/") {
			if !slices.Contains(kept, head) {
				must(t, w.buckets[0].Delete(t.Context(), head.Name))
			}
		}
		time.Sleep(5 * time.Minute)
		standby.wantStandby("from a store that has gone back")
		if err := standby.Standing().Stalled; !errors.Is(err, ErrRollback) {
			t.Errorf("its standing has %v", err)
		}
	})
}

// Such a writer knows of no standby, and goes on through an outage.
func TestWriterAsksForALeaseThatHasRunOutBeforeAnFsync(t *testing.T) {
	w := smallWorld(t)
	m := w.machine()
	writer := m.write()
	m.cutOff()
	w.pass(2 * anchor.LeaseTime)
	writer.put("a", "during an outage")
	m.hook(nil)
	must(t, writer.writer.Lease.Renew(t.Context()))

	w.pass(2 * anchor.LeaseTime) // as if the machine had slept
	w.machine().write()
	must(t, writer.WriteFile("b", nil))
	if err := writer.files.Fsync(t.Context()); !errors.Is(err, syscall.EROFS) {
		t.Fatalf("the old writer's fsync: %v", err)
	}
}
