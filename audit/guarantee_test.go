package audit

import (
	"maps"
	"testing"
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
)

func (w *world) wantGuarantee(s *Status, want string) {
	w.t.Helper()
	if !maps.Equal(s.Evidence.Guarantees, map[string]int{want: 1}) || s.Evidence.Weakest.Guarantee != want || s.Last.Weakest.Guarantee != want {
		w.t.Errorf("want %s: %v, %+v, and in the history %+v", want, s.Evidence.Guarantees, s.Evidence.Weakest, s.Last.Weakest)
	}
}

func TestSeededChallengesAreCalledComputational(t *testing.T) {
	w := newWorld(t, 1)
	w.add("/f", 50_000)
	prover := w.prover(nil)
	w.wantGuarantee(w.audit(Request{Prover: prover, Full: true}, Healthy), "computational")
	w.wantGuarantee(w.audit(Request{Prover: prover}, Healthy), "unconditional")
	w.wantGuarantee(w.audit(Request{Full: true}, Healthy), "unconditional")
	for _, scheme := range ticketSchemes {
		got, err := w.useTickets(w.tickets(scheme, 1), nil)
		must(t, err)
		contains(t, got.Weakest.Guarantee, "computational")
	}
}

func TestStoredVerdictsOfSeededChallengesAreRelabelled(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", 50_000)
	w.audit(Request{}, Healthy)
	for method, want := range map[ledger.Method]string{ledger.MethodProverFull: "computational", ledger.MethodProver: "unconditional"} {
		stored := ledger.Evidence{UnixNano: time.Now().UnixNano(), Method: method, Guarantee: ledger.GuaranteeUnconditional}
		w.ledger.RecordPass(e.ID, stored, time.Now())
		w.ledger.AddEvent(ledger.Event{Kind: "audit", Tested: 1, Weakest: stored.Test()})
		w.reopen()
		w.wantGuarantee(w.wantState(Healthy), want)
	}
}
