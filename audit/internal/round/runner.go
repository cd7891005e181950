// Package round puts the steps of auditing in order, for each kind of round: a
// manual audit or repair, scheduled tests, a scrub, and a key rebuild. It builds
// the parts that do the steps, and does not know how any of them works.
package round

import (
	"cmp"
	"context"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/audit/internal/inspect"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/audit/internal/repair"
	"github.com/porfs/porfs/audit/internal/schedule"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
)

// A Volume is what the parts of a round need of an audit.Volume.
type Volume interface {
	check.Volume
	inspect.Volume
	repair.Volume
	Segments(fn func(segment.Entry) error) error
	SegmentsOf(path string) ([]segment.Entry, error)
}

// An Export is a volume that is known only from an audit-only key.
type Export interface {
	inspect.Export
	// Outdated reports whether the latest CheckHeads could not rule out a later head.
	Outdated() bool
	// Revoked returns why that call found the key to be void, or nil.
	Revoked() error
}

// A Request says what a round covers, and how. audit.Request documents its fields.
type Request struct {
	Path       string
	Full       bool
	Confidence float64
	NoRepair   bool
	Prover     proof.Responder
	Progress   check.Progress
	FullSpeed  bool // the round does not pause for programs
}

// A Runner holds what outlasts a round. Its fields never change, and it is safe
// for concurrent use: rounds run one at a time.
type Runner struct {
	Volume  Volume
	Witness inspect.Witness // may be nil
	Rescuer repair.Rescuer  // may be nil
	Export  Export          // may be nil

	Segments   *segment.Client
	Keys       *keystore.Keystore
	Anchor     *anchor.Anchor  // nil with an audit-only key
	Prover     proof.Responder // unless a request has its own; may be nil
	Confidence float64         // unless a request has its own
	Every      time.Duration
	ReadOnly   bool
	Log        zerolog.Logger

	Ledger   *ledger.Ledger
	Tracker  *monitor.Tracker
	Gate     *schedule.Gate
	Assessor *health.Assessor
	Alerter  *health.Alerter
}

// offline reports whether the volume is a writer that still does without its lease.
// Its head may have been overtaken, or be one that a store has never held.
func (r *Runner) offline() bool {
	v, ok := r.Volume.(interface{ Offline() bool })
	return ok && v.Offline()
}

// begin waits until no other round runs, and builds the parts of a new one. The
// round must use the context that is returned, and must be ended.
func (r *Runner) begin(ctx context.Context, kind ledger.Kind, req Request) (context.Context, *round, error) {
	req.Confidence = cmp.Or(req.Confidence, r.Confidence)
	if err := check.ValidateConfidence(req.Confidence); err != nil {
		return nil, nil, err
	}
	if req.Prover == nil {
		req.Prover = r.Prover
	}
	throttle, err := r.Gate.Lock(ctx, kind.Background())
	if err != nil {
		return nil, nil, err
	}
	throttle.Off = req.FullSpeed
	noRepair, pool := req.NoRepair || r.ReadOnly || r.offline(), r.Segments.Pool()
	event, usage := ledger.NewEventBuilder(kind, r.Log), new(backend.Usage)
	prober := &monitor.Prober{Ledger: r.Ledger, Tracker: r.Tracker, Pool: pool, Event: event}
	challenger := check.NewChallenger(r.Ledger, event, r.Keys, req.Confidence, req.Prover != nil)
	recorder := &check.Recorder{
		Ledger: r.Ledger, Event: event, Volume: r.Volume, Alert: r.Alerter.Raise,
		CatalogOutdated: func() bool { return false },
	}
	if r.Export != nil {
		recorder.CatalogOutdated = r.Export.Outdated
	}
	rd := &round{
		inspector: &inspect.Inspector{
			Ledger: r.Ledger, Event: event, Tracker: r.Tracker, Prober: prober, Pool: pool, Witness: r.Witness, Export: r.Export,
			Heads: &inspect.HeadChecker{
				Ledger: r.Ledger, Event: event, Pool: pool, Anchor: r.Anchor, Volume: r.Volume, Witness: r.Witness,
				Alert: r.Alerter.Raise, ReadOnly: r.ReadOnly, NoRepair: noRepair,
			},
			Pieces: &inspect.PieceChecker{Ledger: r.Ledger, Segments: r.Segments, Challenger: challenger, Recorder: recorder, Prober: prober},
		},
		sampler: &check.Sampler{
			Ledger: r.Ledger, Event: event, Segments: r.Segments, Challenger: challenger, Recorder: recorder, Prober: prober,
			Throttle: throttle, Progress: req.Progress, NoRepair: noRepair, OnUrgent: r.Gate.MarkUrgent,
		},
		repairer: &repair.Repairer{
			Ledger: r.Ledger, Event: event, Recorder: recorder, Prober: prober, Volume: r.Volume, Rescuer: r.Rescuer,
			Throttle: throttle, Progress: req.Progress, NoRepair: noRepair,
			Scanner: &repair.Scanner{
				Ledger: r.Ledger, Event: event, Segments: r.Segments, Challenger: challenger, Recorder: recorder, Prober: prober, NoRepair: noRepair,
			},
		},
		ledger: r.Ledger, event: event, usage: usage, prober: prober, recorder: recorder, throttle: throttle, full: req.Full,
		catalog: r.Volume.Segments, alerter: r.Alerter, gate: r.Gate,
	}
	if req.Prover != nil {
		rd.prover = &check.ProverTester{
			Ledger: r.Ledger, Event: event, Keys: r.Keys, Prover: req.Prover, Segments: r.Segments,
			Confidence: req.Confidence, Full: req.Full, Progress: req.Progress, ReadInFull: rd.repairer.Repair,
		}
	}
	return backend.Uncached(backend.WithUsage(ctx, usage)), rd, nil
}
