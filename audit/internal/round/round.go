package round

import (
	"context"
	"time"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/audit/internal/inspect"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/audit/internal/repair"
	"github.com/porfs/porfs/audit/internal/schedule"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/segment"
)

// A round holds the gate from Runner.begin to End, and belongs to one goroutine.
// It implements schedule.Round.
type round struct {
	catalog catalog.Source
	ledger  *ledger.Ledger
	alerter *health.Alerter
	gate    *schedule.Gate

	event    *ledger.EventBuilder
	usage    *backend.Usage
	throttle schedule.Throttle
	full     bool // every record is checked, instead of a sample

	prober    *monitor.Prober
	recorder  *check.Recorder
	inspector *inspect.Inspector
	prover    *check.ProverTester // nil without a prover
	sampler   *check.Sampler
	repairer  *repair.Repairer
}

func (r *round) ProbeStores(ctx context.Context) (recovered bool) { return r.prober.ProbeAll(ctx) }

// InspectStores first forgets the segments that are gone, which is needed no more often than a listing.
func (r *round) InspectStores(ctx context.Context) error {
	if err := r.ledger.Prune(r.catalog); err != nil {
		return err
	}
	r.inspector.InspectStores(ctx, r.catalog)
	return nil
}

func (r *round) InspectHead(ctx context.Context, metadata []segment.Entry) {
	r.inspector.InspectHead(ctx, metadata)
}

// TestAndRepair repairs the segments that are known to be damaged, tests the
// others, and repairs those that fail.
func (r *round) TestAndRepair(ctx context.Context, entries []segment.Entry) error {
	if r.ledger.Stores().AllSilent() && r.prover == nil {
		return context.Cause(ctx)
	}
	var damaged, rest []segment.Entry
	for _, e := range entries {
		if p := r.ledger.Verdict(e.ID).Problem; p != nil && p.Pieces != 0 {
			damaged = append(damaged, e)
		} else {
			rest = append(rest, e)
		}
	}
	if err := r.repairer.RepairAll(ctx, damaged); err != nil {
		return err
	}
	r.event.CountTested(len(damaged))
	failed, err := r.test(ctx, rest)
	if err != nil {
		return err
	}
	return r.repairer.RepairAll(ctx, failed)
}

// test returns the segments that need a full read, to be judged or repaired.
func (r *round) test(ctx context.Context, entries []segment.Entry) (failed []segment.Entry, err error) {
	if r.prover != nil {
		if entries, err = r.prover.TestAll(ctx, entries); err != nil {
			return nil, err
		}
	}
	if r.full {
		r.event.CountTested(len(entries))
		return entries, nil
	}
	return r.sampler.SampleAll(ctx, entries)
}

// End adds the round to the history, raises any alert, and saves the ledger.
func (r *round) End() {
	defer r.gate.Unlock()
	until, cost := time.Now(), ledger.StoreCost(r.usage.Stats())
	state, err := r.alerter.State()
	if err != nil {
		state = ledger.Unproven
	}
	r.event.Update(func(e *ledger.Event) {
		e.Until, e.State = until, state
		e.Cost.Add(cost)
	})
	r.ledger.AddEvent(r.event.Event())
	r.alerter.Raise(state)
	r.ledger.Save()
}
