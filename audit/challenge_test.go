package audit

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/cryptotest"

	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend/fault"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

var ticketSchemes = []string{"basic", "multiblock", "linear-v1", "linear-v2"}

type responderFunc func(context.Context, *proof.Query) ([][]byte, error)

func (f responderFunc) Respond(ctx context.Context, q *proof.Query) ([][]byte, error) {
	return f(ctx, q)
}

// tappedProver passes each query and its true responses to tap, which may
// change the responses or refuse the query.
func (w *world) tappedProver(tap func(q *proof.Query, responses [][]byte) error) *Prover {
	honest := w.prover(nil).responder
	return &Prover{responderFunc(func(ctx context.Context, q *proof.Query) ([][]byte, error) {
		responses, err := honest.Respond(ctx, q)
		must(w.t, err)
		return responses, tap(q, responses)
	})}
}

// A transcript is what a store or a prover was asked.
type transcript struct {
	indexes      []int
	coefficients []por.Element // other than 1
	seeds        []proof.Seed
}

func (s *transcript) add(q *proof.Query, _ [][]byte) error {
	if q.Seed != nil {
		s.seeds = append(s.seeds, *q.Seed)
	}
	for _, part := range q.Parts {
		for _, term := range slices.Concat(part.Terms...) {
			s.indexes = append(s.indexes, term.Index)
			if term.Coefficient != (por.Element{1}) {
				s.coefficients = append(s.coefficients, term.Coefficient)
			}
		}
	}
	return nil
}

func distinct[T comparable](values []T) int {
	set := map[T]bool{}
	for _, v := range values {
		set[v] = true
	}
	return len(set)
}

func TestChallengesAreRandom(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	w := newWorld(t, 1)
	e := w.add("/f", 200_000)
	records := map[fault.Op]int{}
	for i := range e.N() {
		records[fault.Op{Name: e.ID.PieceName(i / e.PieceRecords()), Off: int64(i%e.PieceRecords()) * segment.RecordSize}] = i
	}
	audits := map[string]func(*transcript){
		"direct": func(s *transcript) {
			reads := w.watch(fault.Read)
			w.audit(Request{}, Healthy)
			for _, op := range reads() {
				s.indexes = append(s.indexes, records[fault.Op{Name: op.Name, Off: op.Off}])
			}
			slices.Sort(s.indexes) // they arrive in any order
		},
		"prover":       func(s *transcript) { w.audit(Request{Prover: w.tappedProver(s.add)}, Healthy) },
		"prover, full": func(s *transcript) { w.audit(Request{Prover: w.tappedProver(s.add), Full: true}, Healthy) },
	}
	for _, scheme := range ticketSchemes {
		audits[scheme] = func(s *transcript) {
			path := w.tickets(scheme, 2)
			for range 2 {
				_, err := w.useTickets(path, w.tappedProver(s.add))
				must(t, err)
			}
		}
	}
	for name, audit := range audits {
		t.Run(name, func(t *testing.T) {
			// Challenges that repeat with the system's random source, and only
			// with it, come from nowhere else.
			var seeded [3]transcript
			for i, seed := range []uint64{1, 2, 1} {
				cryptotest.SetGlobalRandom(t, seed)
				audit(&seeded[i])
			}
			if a, b, c := fmt.Sprint(seeded[0]), fmt.Sprint(seeded[1]), fmt.Sprint(seeded[2]); a == b || a != c {
				t.Fatal("the challenges do not follow the system's random source")
			}

			// No challenge of one audit is a copy of another.
			first := seeded[0]
			if got := distinct(first.indexes); got < min(len(first.indexes), e.N())/2 {
				t.Errorf("only %d of %d indexes differ", got, len(first.indexes))
			}
			// By chance, 20 asks for each record would miss one once in a million runs.
			var all transcript
			for len(all.indexes) < 20*e.N() && len(all.seeds) < 8 {
				audit(&all)
			}
			if len(all.seeds) == 0 && distinct(all.indexes) != e.N() {
				t.Errorf("only %d of %d records were ever asked for", distinct(all.indexes), e.N())
			}
			if distinct(all.seeds) != len(all.seeds) || distinct(all.coefficients) != len(all.coefficients) {
				t.Error("a seed or a coefficient was used twice")
			}
		})
	}
}

func TestEveryDirectResponseIsChecked(t *testing.T) {
	w := newWorld(t, 1, func(w *world) { w.opts.OnAlert = nil })
	e := w.add("/f", 200_000)
	for spoilt := range w.audit(Request{}, Healthy).Last.Challenges {
		var mu sync.Mutex // guards reads
		reads := 0
		w.stores[0].SetHook(func(_ context.Context, op fault.Op) error {
			if op.Kind != fault.Read || !isPiece(op) {
				return nil
			}
			mu.Lock()
			defer mu.Unlock()
			for piece := range e.Layout.Pieces() {
				if reads == spoilt && op.Name == e.ID.PieceName(piece) {
					w.flip(e, piece*e.PieceRecords()+int(op.Off/segment.RecordSize), spoilt%2*segment.TaggedSize)
				}
			}
			reads++
			return nil
		})
		if s := w.audit(Request{}, Healthy); s.Last.Repaired != 1 {
			t.Fatalf("response %d was false: %+v", spoilt, s.Last)
		}
	}
}

func TestEveryResponseOfAProverIsChecked(t *testing.T) {
	w := newWorld(t, 1, func(w *world) { w.opts.OnAlert = nil })
	w.addMany(2, 50_000)
	for _, full := range []bool{false, true} {
		first, narrowing, err := check.ProverTests(full, DefaultConfidence)
		must(t, err)
		// One response is false in the group's query, and in that of each half.
		for spoilt := range max(first.Challenges, narrowing.Challenges) {
			prover := w.tappedProver(func(_ *proof.Query, responses [][]byte) error {
				responses[spoilt%len(responses)][spoilt%2*segment.TaggedSize] ^= 1
				return nil
			})
			w.audit(Request{Prover: prover, Full: full}, Healthy)
			for _, e := range w.entries {
				if v := w.ledger.Verdict(e.ID); v.Method != ledger.MethodFullRead {
					t.Fatalf("full %v: response %d was false, and a segment passed with %+v", full, spoilt, v.Test())
				}
			}
		}
	}
}

func TestEveryResponseToTicketsIsChecked(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and starts no goroutines that other tests do not")
	}
	w := newWorld(t, 1)
	w.add("/f", 200_000)
	for _, scheme := range ticketSchemes {
		path := w.tickets(scheme, 1)
		unused, err := os.ReadFile(path)
		must(t, err)
		spoilt, total := 0, 1
		prover := w.tappedProver(func(_ *proof.Query, responses [][]byte) error {
			total = len(responses)
			responses[spoilt][spoilt%2*segment.TaggedSize] ^= 1
			return nil
		})
		for ; spoilt < total; spoilt++ {
			must(t, os.WriteFile(path, unused, 0o600))
			got, err := w.useTickets(path, prover)
			if err != nil || got.State != Degraded || got.Weakest.Correct != got.Weakest.Challenges-1 {
				t.Fatalf("%s: response %d was false: %s, %v", scheme, spoilt, asJSON(got), err)
			}
		}
	}
}
