package audit

import (
	"context"
	"errors"
	"math"
	mathrand "math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// simulate runs a test on a clock that jumps ahead whenever everything waits.
func simulate(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func TestFullSegment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		e := w.add("/big", 64*mib)
		w.wantState(Unproven)

		const latency = 30 * time.Millisecond
		w.stores[0].SetHook(func(context.Context, fault.Op) error { time.Sleep(latency); return nil })
		s := w.audit(Request{}, Healthy)
		test := s.Evidence.Weakest
		if test.Challenges != 66 || test.Correct != 66 || test.LowerBound <= test.Threshold || test.Guarantee != "unconditional" {
			t.Errorf("evidence: %+v", test)
		}
		if share := float64(s.Last.Cost.BytesRead) / float64(e.Size); share < 0.004 || share > 0.0075 {
			t.Errorf("the audit read %.4f of the data", share)
		}
		// The clock is simulated, so this counts round trips.
		if took := s.Last.Until.Sub(s.Last.Time); took >= 500*time.Millisecond {
			t.Errorf("the audit took %v", took)
		}
		if more := w.audit(Request{Confidence: 0.999999}, Healthy).Evidence.Weakest.Challenges; more != 131 {
			t.Errorf("%d challenges at a higher confidence", more)
		}
		w.wantAlerts()
	})
}

var damages = map[string]struct {
	do     func(*world, segment.Entry)
	pieces []int // nil if they are random
}{
	"deleted":   {func(w *world, e segment.Entry) { w.deletePieces(e, 1, 9) }, []int{1, 9}},
	"truncated": {func(w *world, e segment.Entry) { w.editPiece(e, 3, func(b []byte) []byte { return b[:len(b)-1] }) }, []int{3}},
	"extended":  {func(w *world, e segment.Entry) { w.editPiece(e, 4, func(b []byte) []byte { return append(b, 0) }) }, []int{4}},
	"n-k":       {func(w *world, e segment.Entry) { w.spoil(e, e.N()-e.K()) }, nil},
}

func TestDamageIsNamedAndRepaired(t *testing.T) {
	for name, damage := range damages {
		simulate(t, name, func(t *testing.T) {
			w := newWorld(t, 1)
			e := w.addMany(3, mib)[1]
			original, puts := w.pieces(), w.watch(fault.Put)
			damage.do(w, e)

			s := w.audit(Request{NoRepair: true}, Degraded)
			if len(s.Problems) != 1 || s.Problems[0].Segment != e.ID || damage.pieces != nil && !slices.Equal(s.Problems[0].Pieces, damage.pieces) {
				t.Errorf("problems: %+v", s.Problems)
			}
			if s.Segments != (Counts{Healthy: 2, Degraded: 1}) || !slices.Equal(s.AtRisk, []string{"/file1"}) || len(s.LostFiles)+len(puts()) > 0 {
				t.Errorf("segments %+v, at risk %v, lost %v, %d writes", s.Segments, s.AtRisk, s.LostFiles, len(puts()))
			}
			w.reopen()
			w.wantState(Degraded)

			s, err := w.Repair(t.Context(), nil)
			w.expect(s, err, Healthy)
			w.wantPieces(original)
			if damage.pieces != nil && len(puts()) != len(damage.pieces) || s.Stores[0].Repaired != int64(len(puts())) {
				t.Errorf("wrote %v, and counted %+v", puts(), s.Stores[0])
			}
			w.wantAlerts(Degraded, Healthy)
		})
	}
}

func TestLossIsNamed(t *testing.T) {
	w := newWorld(t, 1)
	e := w.addMany(2, mib)[0]
	w.spoil(e, e.Distance())
	puts := w.watch(fault.Put)
	s := w.audit(Request{}, Lost)
	if !slices.Equal(s.LostFiles, []string{"/file0"}) || len(s.AtRisk)+len(puts()) > 0 {
		t.Errorf("lost %v, at risk %v, %d writes", s.LostFiles, s.AtRisk, len(puts()))
	}
	contains(t, s.Problems[0].Detail, "65 of 320 records")

	w.unneeded = true
	w.audit(Request{NoRepair: true}, Lost)
	w.audit(Request{}, Healthy)
}

func TestLostMetadataIsRewritten(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("", 5000)
	w.deleteSegment(e)
	if s := w.audit(Request{}, Healthy); s.Segments.Healthy != 1 || w.entries[0].ID == e.ID {
		t.Errorf("segments %+v", s.Segments)
	}
}

func TestSeenDamageOutlastsLuckySamples(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", mib)
	original := w.pieces()
	w.flip(e, 300, segment.RecordSize-1) // in an MSW tag
	w.audit(Request{Full: true, NoRepair: true}, Degraded)
	for range 20 {
		w.audit(Request{NoRepair: true}, Degraded)
	}
	w.audit(Request{}, Healthy)
	w.wantPieces(original)
}

func TestThousandAudits(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	for _, want := range []State{Healthy, Lost} {
		w := newWorld(t, 1)
		e := w.add("/f", mib)
		if want == Lost {
			w.spoil(e, e.Distance())
		}
		for range 1000 {
			w.ledger.RecordPass(e.ID, ledger.Evidence{}, time.Now()) // each audit starts from no knowledge
			if w.ledger.Verdict(e.ID) != (ledger.Verdict{}) {
				t.Fatal("the verdict was not cleared")
			}
			w.audit(Request{NoRepair: true}, want)
		}
	}
}

func TestWithheldRecordsAreNeverHealthy(t *testing.T) {
	refusals := map[string]func(context.Context) error{
		"error":  func(context.Context) error { return errors.New("internal error") },
		"denied": func(context.Context) error { return backend.ErrDenied },
		"stall":  func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() },
	}
	for name, refuse := range refusals {
		simulate(t, name, func(t *testing.T) {
			w := newWorld(t, 1)
			e := w.add("/f", mib)
			gone := mathrand.Perm(e.N())[:e.Distance()]
			w.stores[0].SetHook(func(ctx context.Context, op fault.Op) error {
				if op.Kind == fault.Read && slices.ContainsFunc(gone, func(i int) bool { return touches(op, e, i) }) {
					return refuse(ctx)
				}
				return nil
			})
			for i := range 10 {
				contains(t, w.audit(Request{NoRepair: i%2 == 0}, Unproven).Problems[0].Detail, "answer")
			}
		})
	}
}

func touches(op fault.Op, e segment.Entry, record int) bool {
	off := int64(record % e.PieceRecords() * segment.RecordSize)
	return op.Name == e.ID.PieceName(record/e.PieceRecords()) && op.Off <= off && off < op.Off+int64(op.Len)
}

func TestUnansweredChallengeIsAskedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		e := w.add("/f", mib)
		healed := false
		w.stores[0].SetHook(func(_ context.Context, op fault.Op) (err error) {
			w.locked(func() {
				if healed = healed || op.Kind == fault.Put; !healed && touches(op, e, 77) {
					err = errors.New("bad sector")
				}
			})
			return err
		})
		for state := Healthy; state == Healthy; {
			s, err := w.Audit(t.Context(), Request{NoRepair: true})
			must(t, err)
			state = s.State
		}
		w.reopen()
		for range 10 {
			w.audit(Request{NoRepair: true}, Unproven)
		}
		if s := w.audit(Request{}, Healthy); s.Last.Pieces != 1 {
			t.Errorf("%d pieces were written", s.Last.Pieces)
		}
	})
}

func TestOutageAtAnyMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.addMany(2, 100_000)
		began := w.stores[0].Ops()
		w.audit(Request{}, Healthy)
		for n := range w.stores[0].Ops() - began {
			from := w.stores[0].Ops() + n
			w.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
				if op.Kind != fault.Read && op.Kind != fault.List {
					t.Errorf("an outage led to %+v", op)
				}
				if op.N > from {
					return errors.New("connection refused")
				}
				return nil
			})
			w.audit(Request{}, Unproven)
			contains(t, w.audit(Request{}, Unproven).Stores[0].Problem, "connection refused")
			w.stores[0].SetHook(nil)
			w.audit(Request{}, Healthy)
		}
	})
}

func TestRepairThatDoesNotTake(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", mib)
	w.flip(e, 5, 0)
	w.stores[0].SetSpoiler(func(op fault.Op, data []byte) int {
		if touches(op, e, 5) {
			data[5*segment.RecordSize-op.Off+9] ^= 1
		}
		return len(data)
	})
	contains(t, w.audit(Request{Full: true}, Degraded).Problems[0].Detail, "still serves damage in piece 0")
}

func TestCollectedSegmentIsNoDamage(t *testing.T) {
	for _, full := range []bool{false, true} {
		for n := range 16 {
			w := newWorld(t, 1)
			e := w.add("/f", 50_000)
			from := w.stores[0].Ops() + n + 1
			// Another machine collects it, which this one learns only by asking.
			w.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
				if op.N == from {
					w.deleteSegment(e)
				}
				return nil
			})
			w.refresh = func() error { w.drop(e.ID); return nil }
			w.audit(Request{Full: full}, Healthy)
			w.wantAlerts()
		}
	}
	w := newWorld(t, 1)
	w.deleteSegment(w.add("/f", 50_000))
	w.refresh = func() error { return errors.New("no head") }
	contains(t, w.audit(Request{}, Unproven).Problems[0].Detail, "still needs it")
}

func TestMostEndangeredGoesFirst(t *testing.T) {
	w := newWorld(t, 1)
	entries := w.addMany(6, 50_000)
	for _, e := range entries {
		w.deletePieces(e, 0)
	}
	last := w.entries[5]
	w.deletePieces(last, 7)
	puts := w.watch(fault.Put)
	w.audit(Request{}, Healthy)
	contains(t, puts()[0].Name, last.ID.String())
}

func TestSmallObjectsAreRepaired(t *testing.T) {
	w := newWorld(t, 1)
	w.add("/f", 1000)
	must(t, w.raw[0].Delete(t.Context(), "config.0", "heads/0000000000000001-0000000000000001.2"))
	if s := w.audit(Request{NoRepair: true}, Degraded); len(s.Stores[0].Faults) != 2 {
		t.Errorf("faults: %v", s.Stores[0].Faults)
	}
	if s := w.audit(Request{}, Healthy); s.Last.Objects != 2 {
		t.Errorf("%d objects were written", s.Last.Objects)
	}
	w.wantAlerts(Degraded, Healthy)
}

func TestAnotherVolumesStoreIsLeftAlone(t *testing.T) {
	w := newWorld(t, 3)
	w.add("/f", 50_000)
	other := newWorld(t, 1).raw[0]
	w.raw[1], w.stores[1] = other, fault.New(other)
	w.pool.Replace(1, backend.NewMember("store1", w.stores[1]))
	w.opts.Anchor = anchor.New(w.pool, w.master, w.opts.Anchor.Config())
	w.reopen()
	before := w.pieces()
	contains(t, w.audit(Request{}, Degraded).Problems[0].Detail, "holds another volume")
	w.wantPieces(before)
}

func TestPath(t *testing.T) {
	w := newWorld(t, 1)
	entries := w.addMany(3, 50_000)
	reads := w.watch(fault.Read)
	if s := w.audit(Request{Path: "/file1"}, Healthy); s.Segments.Total() != 1 {
		t.Errorf("segments: %+v", s.Segments)
	}
	for _, op := range reads() {
		contains(t, op.Name, entries[1].ID.String())
	}
	w.wantState(Unproven)
	_, err := w.Audit(t.Context(), Request{Path: "/nothing"})
	contains(t, err, "no such file")
}

func TestAuditLeavesOutWhatIsWrittenMeanwhile(t *testing.T) {
	w := newWorld(t, 1)
	w.add("/f", 1000)
	late := w.add("/late", 1000)
	w.drop(late.ID)
	w.audit(Request{Progress: func(string, int, int) {
		w.locked(func() { w.entries = catalog.Sort(append(slices.Clone(w.entries), late)) })
	}}, Healthy)
	w.wantState(Unproven)
}

func TestBadRequests(t *testing.T) {
	w := newWorld(t, 1, func(w *world) { w.opts.ReadOnly = true })
	for _, confidence := range []float64{-1, 0.1, 1, 99.9, math.NaN()} {
		_, err := w.Audit(t.Context(), Request{Confidence: confidence})
		contains(t, err, "must be from 0.5")
	}
	w.deletePieces(w.add("/f", 1000), 0)
	w.audit(Request{}, Degraded)
	_, err := w.Repair(t.Context(), nil)
	contains(t, err, "reading or auditing only")
}

func TestRebuildKey(t *testing.T) {
	w := newWorld(t, 1)
	w.addMany(3, 200_000)
	w.newKeys(keystore.TagsRandom)
	w.reopen()
	s := w.audit(Request{Prover: w.prover(nil)}, Healthy)
	contains(t, s.Action, "GCM", "key rebuild")
	contains(t, s.Last.Notes, "without pads")

	puts := w.watch(fault.Put)
	for _, step := range []struct {
		all  bool
		want int
	}{{false, 3}, {false, 0}, {true, 3}} {
		rebuilt, err := w.RebuildKey(t.Context(), step.all, nil)
		must(t, err)
		if rebuilt != step.want {
			t.Errorf("%+v: rebuilt %d", step, rebuilt)
		}
		if got := w.wantState(Healthy).Evidence.Guarantees; got["unconditional"] != 3 {
			t.Errorf("guarantees: %v", got)
		}
		if s := w.audit(Request{Prover: w.prover(nil)}, Healthy); s.Evidence.Weakest.Method != "prover" {
			t.Errorf("evidence: %+v", s.Evidence.Weakest)
		}
	}
	if len(puts()) > 0 {
		t.Errorf("uploaded %v", puts())
	}
}

func TestDerivedTagsAreCalledComputational(t *testing.T) {
	w := newWorld(t, 1, func(w *world) { w.newKeys(keystore.TagsDerived) })
	w.add("/f", 1000)
	contains(t, w.audit(Request{}, Healthy).Evidence.Weakest.Guarantee, "computational")
}

func TestRebuildKeyInterruptedDuringAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.add("/f", 1000)
		w.outage(0)
		w.audit(Request{}, Unproven)
		_, err := w.RebuildKey(t.Context(), false, nil)
		contains(t, err, "needs every store", "connection refused")

		ctx, interrupt := context.WithCancel(t.Context())
		w.stores[0].SetHook(func(context.Context, fault.Op) error { interrupt(); return ctx.Err() })
		if _, err := w.RebuildKey(ctx, false, nil); !errors.Is(err, context.Canceled) {
			t.Errorf("an interrupted rebuild: %v", err)
		}
	})
}
