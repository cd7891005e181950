package audit

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/fault"
)

// A witness is a world with a standing. What CheckHistory is to find waits in found.
type witness struct {
	*world
	standing, found anchor.Standing
}

func newWitness(t *testing.T) *witness {
	v := new(witness)
	newWorld(t, 1, func(w *world) { v.world, w.opts.Volume = w, v })
	return v
}

func (v *witness) CheckHistory(context.Context) {
	v.locked(func() { v.standing.Forked = v.found.Forked })
}

func (*witness) Unplaced() (_, _ []string, _ error) { return nil, nil, nil }

func (v *witness) Standing() (s anchor.Standing) {
	v.locked(func() { s = v.standing })
	return s
}

func TestWatchAlertsWithoutAnyRound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := newWitness(t)
		v.add("/f", 1000)
		v.audit(Request{}, Healthy)
		v.beside(v.Watch)
		for _, s := range []anchor.Standing{{Stalled: errors.New("the bucket is full")}, {}} {
			v.locked(func() { v.standing = s })
			time.Sleep(2 * health.WatchInterval)
		}
		v.wantAlerts(Unproven, Healthy)
		time.Sleep(DefaultEvery + time.Hour)
		v.wantAlerts(Unproven, Healthy, Unproven)
	})
}

func TestEachScheduledRoundGoesTheWayOfANewMachine(t *testing.T) {
	simulate(t, "fork", func(t *testing.T) {
		v := newWitness(t)
		v.background()
		time.Sleep(time.Minute)
		v.locked(func() { v.found.Forked = errors.New("head 9-1") })
		v.add("/f", 1000)
		time.Sleep(time.Second)
		contains(t, v.wantState(Degraded).Action, "porfs history")
	})
	simulate(t, "head and journal", func(t *testing.T) {
		w := newWorld(t, 1)
		journal := w.add("", 1000)
		w.background()
		time.Sleep(time.Minute)
		w.deleteSegment(journal)
		must(t, w.raw[0].Delete(t.Context(), "heads/0000000000000001-0000000000000001.1"))
		w.add("/f", 1000)
		time.Sleep(time.Minute)
		if _, needed, _ := w.Segment(journal.ID); needed || len(w.opts.Anchor.Check(t.Context(), w.Head(), false)) > 0 {
			t.Error("what recovery reads is left damaged until the next listing")
		}
	})
}

func TestStoreThatWentBackIsListedAgain(t *testing.T) {
	v := newWitness(t)
	e := v.add("/f", 1000)
	v.audit(Request{}, Healthy)
	v.deleteSegment(e)
	v.standing.Setbacks++
	if s := v.wantState(Unproven); s.Settled != Unproven {
		t.Errorf("settled: %v", s.Settled)
	}
	v.reopen()
	v.wantState(Unproven)
	s, err := v.Repair(t.Context(), nil)
	v.expect(s, err, Lost)
}

func TestVerdictsStayWithTheirPlace(t *testing.T) {
	w := newWorld(t, 1)
	lost := w.addMany(2, 1000)[0]
	visit := func(address string) {
		must(t, w.Close())
		w.pool.At(0).Address = address // the name stays, as for another endpoint
		w.reopen()
	}
	visit("first")
	original := w.raw[0].Clone()
	w.deleteSegment(lost)
	w.audit(Request{}, Lost)

	must(t, w.Close()) // so that only the address tells the places apart
	w.stores[0] = fault.New(original)
	w.pool.Replace(0, backend.NewMember("store0", w.stores[0]))
	visit("second")
	if s := w.wantState(Unproven); s.Segments.Unproven != 2 || s.Settled != Unproven {
		t.Errorf("at a new address: %+v, settled %v", s.Segments, s.Settled)
	}
	w.audit(Request{}, Healthy)
	visit("second")
	w.wantState(Healthy)
	visit("third")
	w.wantState(Unproven)
}
