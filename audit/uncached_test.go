package audit

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/fault"
)

func TestOnlyAuditsBypassTheCache(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", mib)
	expect := func(what string, wantUncached bool, do func()) {
		var reads, wrong atomic.Int32
		w.stores[0].SetHook(func(ctx context.Context, op fault.Op) error {
			if op.Kind == fault.Read && isPiece(op) {
				reads.Add(1)
				if backend.IsUncached(ctx) != wantUncached {
					wrong.Add(1)
				}
			}
			return nil
		})
		do()
		if reads.Load() == 0 || wrong.Load() > 0 {
			t.Errorf("%s: %d of %d reads lack uncached = %v", what, wrong.Load(), reads.Load(), wantUncached)
		}
	}
	expect("an ordinary read", false, func() { must(t, w.read(w.opts.Segments, e)) })
	expect("a challenge", true, func() {
		v, err := w.opts.Segments.Verifier(e.Info)
		must(t, err)
		_, err = v.Challenge(t.Context(), 7)
		must(t, err)
	})
	expect("a prover", true, func() {
		q := &proof.Query{Stores: 1, Challenges: 1, Seed: new(proof.Seed), Parts: []proof.Part{{Info: e.Info}}}
		_, err := proof.Local{Pool: w.newPool()}.Respond(t.Context(), q)
		must(t, err)
	})
	var path string
	expect("making tickets", true, func() { path = w.tickets("basic", 1) })
	expect("using tickets", true, func() {
		_, err := w.useTickets(path, nil)
		must(t, err)
	})
}
