package round

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/check"
	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/segment"
)

// batchSize is how many segments a manual round takes at a time. They are 4 TiB.
const batchSize = 1 << 16

// Audit lists the stores, and tests and repairs the segments that req covers.
func (r *Runner) Audit(ctx context.Context, req Request) (*health.Assessment, error) {
	return r.runManual(ctx, ledger.KindAudit, req, func(ledger.Verdict) bool { return true })
}

// Repair is Audit for the segments that are not healthy.
func (r *Runner) Repair(ctx context.Context, req Request) (*health.Assessment, error) {
	if r.ReadOnly {
		return nil, errors.New("cannot repair: the volume is open for reading or auditing only")
	} else if r.offline() {
		return nil, errors.New("cannot repair: the mount is offline or a standby, and has no lease")
	}
	return r.runManual(ctx, ledger.KindRepair, req, func(v ledger.Verdict) bool {
		return v.Problem != nil || health.Overdue(v, time.Now(), r.Every)
	})
}

// runManual runs a round on the selected segments of the request's scope. It
// assesses that scope, less what was written meanwhile and has not been tested.
func (r *Runner) runManual(ctx context.Context, kind ledger.Kind, req Request, selected func(ledger.Verdict) bool) (*health.Assessment, error) {
	if _, err := scope(r.Volume, req.Path); err != nil { // a wrong path should not wait for the gate
		return nil, err
	}
	progress := &batchProgress{to: req.Progress}
	req.Progress = progress.report
	ctx, rd, err := r.begin(ctx, kind, req)
	if err != nil {
		return nil, err
	}
	var atStart []segment.ID
	err = catalog.Each(r.Volume.Segments, func(e segment.Entry) { atStart = append(atStart, e.ID) })
	isOld := func(e segment.Entry) bool {
		_, old := slices.BinarySearchFunc(atStart, e.ID, segment.ID.Compare)
		return old
	}
	if err == nil {
		err = r.auditScope(ctx, rd, req.Path, progress, func(e segment.Entry) bool {
			return (req.Path != "" || isOld(e)) && selected(r.Ledger.Verdict(e.ID))
		})
	}
	rd.End()
	if err != nil {
		return nil, err
	}

	segments, err := scope(r.Volume, req.Path)
	if err != nil {
		return nil, err
	}
	s, err := r.Assessor.AssessWithFiles(catalog.Filter(segments, func(e segment.Entry) bool { return !r.isUnknown(e) || isOld(e) }))
	if err != nil {
		return nil, err
	}
	s.Last = new(rd.event.Event())
	return s, nil
}

// auditScope does the steps of a manual round.
func (r *Runner) auditScope(ctx context.Context, rd *round, path string, progress *batchProgress, selected func(segment.Entry) bool) error {
	rd.ProbeStores(ctx)
	if err := rd.InspectStores(ctx); err != nil {
		return err
	}
	if r.Export != nil && r.Export.Revoked() != nil {
		return r.Export.Revoked()
	}
	if err := r.testInBatches(ctx, rd, path, progress, selected); err != nil || !rd.repairer.MovedData() {
		return err
	}
	// The segments that the repairs have made need their first test.
	return r.testInBatches(ctx, rd, path, progress, r.isUnknown)
}

// testInBatches holds only so many segments at a time, and no state of the volume meanwhile.
func (r *Runner) testInBatches(ctx context.Context, rd *round, path string, progress *batchProgress, selected func(segment.Entry) bool) error {
	segments, err := scope(r.Volume, path)
	if err != nil {
		return err
	}
	progress.before, progress.after = 0, 0
	if err := catalog.Each(catalog.Filter(segments, selected), func(segment.Entry) { progress.after++ }); err != nil {
		return err
	}
	for last := (*segment.ID)(nil); ; {
		batch, err := catalog.Batch(segments, last, batchSize, selected)
		if err != nil {
			return err
		}
		progress.after = max(0, progress.after-len(batch))
		if err := rd.TestAndRepair(ctx, batch); err != nil || len(batch) < batchSize {
			return err
		}
		progress.before, last = progress.before+len(batch), new(slices.MaxFunc(batch, func(a, b segment.Entry) int { return a.ID.Compare(b.ID) }).ID)
	}
}

// A batchProgress counts the segments of other batches into the progress of one.
type batchProgress struct {
	to            check.Progress
	before, after int
}

func (p *batchProgress) report(stage string, done, total int) {
	p.to.Report(stage, p.before+done, p.before+total+p.after)
}

// scope returns the segments that recovering a path takes, or all for the empty path.
func scope(v Volume, path string) (catalog.Source, error) {
	if path == "" {
		return v.Segments, nil
	}
	entries, err := v.SegmentsOf(path)
	return catalog.Of(catalog.Sort(entries)), err
}

func (r *Runner) isUnknown(e segment.Entry) bool { return r.Ledger.Verdict(e.ID) == ledger.Verdict{} }
