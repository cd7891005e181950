package audit

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
)

func every(d time.Duration) func(*world) { return func(w *world) { w.opts.Every = d } }

func TestScheduleIsEvenAcrossRestarts(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	synctest.Test(t, func(t *testing.T) {
		const day = 24 * time.Hour
		w := newWorld(t, 1)
		entries := w.addMany(21, 1000)
		listings := 0
		w.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
			if op.Kind == fault.List && op.Name == "segments/" {
				listings++
			}
			return nil
		})
		for d := range 15 {
			began, stop := time.Now(), w.background()
			time.Sleep(day + time.Second)
			stop()
			w.reopen()
			if oldest := w.wantState(Healthy).Evidence.Oldest; time.Since(oldest) > DefaultEvery {
				t.Errorf("day %d: a segment was last tested %v ago", d, time.Since(oldest))
			}
			tested := len(slices.DeleteFunc(slices.Clone(entries), func(e segment.Entry) bool { return w.ledger.Verdict(e.ID).Time().Before(began) }))
			if d > 0 && (tested < 3 || tested > 4) {
				t.Errorf("day %d: %d of 21 segments were tested", d, tested)
			}
		}
		if listings < 15 || listings > 16 {
			t.Errorf("%d listings in 15 days", listings)
		}
		w.wantAlerts()

		time.Sleep(DefaultEvery + time.Hour)
		if s := w.wantState(Unproven); s.Overdue != 21 {
			t.Errorf("%d segments are overdue", s.Overdue)
		}
		w.background()
		time.Sleep(time.Second)
		w.wantState(Healthy)
	})
}

func TestUnattendedRepair(t *testing.T) {
	for name, damage := range damages {
		simulate(t, name, func(t *testing.T) {
			w := newWorld(t, 1, every(time.Hour))
			w.background()
			e := w.addMany(3, mib)[0]
			time.Sleep(time.Second)
			w.wantState(Healthy)
			original := w.pieces()
			damage.do(w, e)
			time.Sleep(time.Hour)
			if s := w.wantState(Healthy); s.LastDamage == nil || s.LastDamage.Repaired != 1 {
				t.Errorf("the latest damage: %+v", s.LastDamage)
			}
			w.wantPieces(original)
			w.wantAlerts(Degraded, Healthy)
		})
	}
}

func TestReadQueuesRepair(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		e := w.add("/f", mib)
		w.audit(Request{}, Healthy)
		original := w.pieces()
		w.flip(e, 3, 3)
		must(t, w.read(w.opts.Segments, e))
		synctest.Wait()
		w.reopen()
		contains(t, w.wantState(Unproven).Problems[0].Detail, "suspected")
		w.background()
		time.Sleep(time.Second)
		w.wantState(Healthy)
		w.wantPieces(original)
	})
}

func TestNewSegmentsAlertOnlyIfTheyWaitLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.add("/f", 1000)
		if s := w.wantState(Unproven); s.Settled != Healthy {
			t.Errorf("settled: %v", s.Settled)
		}
		time.Sleep(health.NewSegmentGrace + time.Second)
		if s := w.wantState(Unproven); s.Settled != Unproven {
			t.Errorf("settled: %v", s.Settled)
		}
	})
}

func TestLongOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, every(time.Hour))
		w.addMany(5, 50_000)
		w.background()
		time.Sleep(time.Second)
		w.outage(0)
		time.Sleep(2 * time.Hour)
		w.wantState(Unproven)
		before := w.stores[0].Ops()
		time.Sleep(time.Hour)
		if ops := w.stores[0].Ops() - before; ops > 1500 {
			t.Errorf("%d requests in an hour to a store that is down", ops)
		}
		w.stores[0].SetHook(nil)
		time.Sleep(20 * time.Second)
		w.wantState(Healthy)
		w.wantAlerts(Unproven, Healthy)
	})
}

func TestStoreIsFilledInWhenItReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 3)
		old := w.add("/old", mib)
		w.background()
		time.Sleep(time.Second)
		if s := w.wantState(Healthy); s.SpareStores != 1 {
			t.Errorf("%d spare stores", s.SpareStores)
		}
		w.outage(1)
		w.addMany(3, mib)
		w.advanceHead()
		must(t, w.read(w.opts.Segments, old))
		time.Sleep(time.Hour)
		s := w.wantState(Unproven)
		if !s.Stores[1].Silent || s.Stores[1].Errors == 0 || s.Stores[0].Errors > 0 || s.SpareStores != 0 || s.Spent.BytesRead > 3*mib {
			t.Errorf("stores %+v, %d spare, spent %+v", s.Stores, s.SpareStores, s.Spent)
		}
		w.stores[1].SetHook(nil)
		time.Sleep(20 * time.Second)
		if s := w.wantState(Healthy); s.SpareStores != 1 || len(w.pieces()) != 4*12 {
			t.Errorf("%d spare stores, %d pieces", s.SpareStores, len(w.pieces()))
		}
	})
}

func TestRepairGoesOnWithoutOneStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 10) // one piece in each
		e := w.add("/f", mib)
		original := w.pieces()
		w.deletePieces(e, 0)
		w.outage(e.Slot(5, 10))
		w.audit(Request{}, Unproven)
		w.wantPieces(original)
		w.stores[e.Slot(5, 10)].SetHook(nil)
		w.audit(Request{}, Healthy)
	})
}

func TestReplacedStoreStartsANewRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 3)
		w.addMany(2, 50_000)
		original := w.pieces()
		w.outage(2)
		w.audit(Request{}, Unproven)
		w.raw[2] = fault.Memory()
		w.stores[2] = fault.New(w.raw[2])
		w.pool.Replace(2, backend.NewMember("new", w.stores[2]))
		w.opts.Anchor = nil
		w.reopen()
		s, err := w.Repair(t.Context(), nil)
		if store := w.expect(s, err, Healthy).Stores[2]; store.Name != "new" || store.Errors != 0 || store.Repaired != 8 {
			t.Errorf("record: %+v", store)
		}
		w.wantPieces(original)
	})
}

func (w *world) delayPieces(latency time.Duration) {
	w.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
		if strings.HasPrefix(op.Name, "segments/") {
			time.Sleep(latency)
		}
		return nil
	})
}

// timeAudit returns how long an audit takes, on the simulated clock.
func (w *world) timeAudit() time.Duration {
	last := w.audit(Request{}, Healthy).Last
	return last.Until.Sub(last.Time)
}

func TestAuditsAreThrottled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.addMany(20, 1000)
		const latency = 50 * time.Millisecond
		w.delayPieces(latency)
		if idle := w.timeAudit(); idle > 10*latency {
			t.Errorf("the audit took %v with nobody about", idle)
		}
		w.busy = true
		w.timeAudit()
		if share := 20 * latency.Seconds() / w.timeAudit().Seconds(); share > 0.05 {
			t.Errorf("the audit had the store for %.2f of the time", share)
		}
	})
}

// With a pause after each test, a pass over this volume would take twice its period.
func TestLargeVolumeThatIsAlwaysInUseStaysProven(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const period = 10 * time.Minute
		w := newWorld(t, 1, every(period))
		w.addMany(120, 1000)
		w.audit(Request{}, Healthy)
		w.delayPieces(500 * time.Millisecond)
		w.busy = true
		w.background()
		for range 12 {
			time.Sleep(period / 4)
			w.wantState(Healthy)
		}
	})
}

func TestCatchingUpIsNotThrottled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.addMany(20, 1000)
		const latency = 50 * time.Millisecond
		w.delayPieces(latency)
		w.busy = true
		began := time.Now()
		s, err := w.CatchUp(t.Context(), nil)
		if took := time.Since(began); err != nil || s.State != Healthy || took > 10*latency {
			t.Errorf("after %v: %+v, %v", took, s, err)
		}
	})
}

func TestShortAuditOnRequestIsNotSlowedDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.addMany(3, 1000)
		w.delayPieces(50 * time.Millisecond)
		idle := w.timeAudit()
		w.busy = true
		if busy := w.timeAudit(); busy > idle {
			t.Errorf("the audit took %v beside a program, and %v alone", busy, idle)
		}
	})
}
