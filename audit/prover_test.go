package audit

import (
	"context"
	mathrand "math/rand/v2"
	"net/http/httptest"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

func TestProverAuditIsSmall(t *testing.T) {
	w := newWorld(t, 3)
	responses := 0
	prover := w.prover(func([]byte) { responses++ })
	reads := w.watch(fault.Read)
	for _, more := range []int{3, 27} {
		w.addMany(more, 100_000)
		for full, want := range map[bool]int{false: 12, true: 11} {
			responses = 0
			s := w.audit(Request{Prover: prover, Full: full}, Healthy)
			if responses != want || s.Last.Cost.ProverBytes != int64(want*segment.RecordSize) || len(reads()) > 0 {
				t.Errorf("full %v: %d responses, cost %+v, %d reads", full, responses, s.Last.Cost, len(reads()))
			}
			if test := s.Evidence.Weakest; test.LowerBound <= test.Threshold {
				t.Errorf("evidence: %+v", test)
			}
		}
	}
}

func TestFullAuditFindsAnyFlippedBit(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	w := newWorld(t, 1, func(w *world) { w.opts.OnAlert = nil })
	entries := w.addMany(7, 70_000)
	original, prover := w.pieces(), w.prover(nil)
	rapid.Check(t, func(t *rapid.T) {
		e := rapid.SampledFrom(entries).Draw(t, "segment")
		w.flip(e, rapid.IntRange(0, e.N()-1).Draw(t, "record"), rapid.IntRange(0, segment.RecordSize-1).Draw(t, "byte"))
		reads := w.watch(fault.Read)
		s := w.audit(Request{Prover: prover, Full: true}, Healthy)
		if s.Last.Damaged != 1 || s.Last.Pieces != 1 {
			t.Fatalf("round: %+v", s.Last)
		}
		for _, op := range reads() {
			contains(w.t, op.Name, e.ID.String())
		}
	})
	w.wantPieces(original)
}

func TestProverNarrowsDownLoss(t *testing.T) {
	w := newWorld(t, 1)
	e := w.addMany(9, mib)[4]
	w.spoil(e, e.Distance())
	s := w.audit(Request{Prover: w.prover(nil)}, Lost)
	if s.Segments != (Counts{Healthy: 8, Lost: 1}) || !slices.Equal(s.LostFiles, []string{"/file4"}) {
		t.Errorf("segments %+v, lost %v", s.Segments, s.LostFiles)
	}
}

func TestAuditGoesDirect(t *testing.T) {
	w := newWorld(t, 1)
	w.addMany(8, mib)
	closed := httptest.NewServer(nil)
	closed.Close()
	down, err := NewProver(closed.URL, "token")
	must(t, err)
	for cause, prover := range map[string]*Prover{"connection refused": down, "answers falsely": w.prover(func(r []byte) { r[0]++ })} {
		s := w.audit(Request{Prover: prover}, Healthy)
		contains(t, s.Last.Notes, "went direct", cause)
		if s.Last.Tested != 8 || s.Last.Cost.BytesRead > 5*mib {
			t.Errorf("%s: %+v", cause, s.Last)
		}
	}
}

func TestExtractionFromALyingProver(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", mib+5)
	w.stores[0].SetHook(func(context.Context, fault.Op) error { return backend.ErrDenied })
	read := func(falseShare float64) error {
		prover := w.prover(func(response []byte) {
			if mathrand.Float64() < falseShare {
				response[mathrand.IntN(len(response))]++
			}
		})
		c := segment.NewClient(w.pool, e.Layout, w.opts.Keys, segment.Options{Fallback: prover.Fallback(w.opts.Keys, 1)})
		defer c.Close()
		if falseShare < 1 {
			return w.read(c, e)
		}
		scan, err := c.Scan(t.Context(), e.Info)
		must(t, err)
		defer scan.Close()
		return scan.Err
	}
	must(t, read(0.3))
	contains(t, read(1), "too few sound blocks")
	w.newKeys(keystore.TagsRandom) // the pads are lost as well
	must(t, read(0.3))
}
