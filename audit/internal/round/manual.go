package round

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/segment"
)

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
	ctx, rd, err := r.begin(ctx, kind, req)
	if err != nil {
		return nil, err
	}
	atStart, err := catalog.Read(r.Volume.Segments)
	if err == nil {
		err = r.auditScope(ctx, rd, slices.Clone(atStart), req.Path, selected)
	}
	rd.End()
	if err != nil {
		return nil, err
	}

	entries, err := scope(r.Volume, req.Path)
	if err != nil {
		return nil, err
	}
	s, err := r.Assessor.AssessWithFiles(catalog.Of(slices.DeleteFunc(entries, func(e segment.Entry) bool {
		_, old := catalog.Find(atStart, e.ID)
		return !old && isUnknown(r.Ledger.Verdict(e.ID))
	})))
	if err != nil {
		return nil, err
	}
	s.Last = new(rd.event.Event())
	return s, nil
}

// auditScope does the steps of a manual round. entries are the whole catalog, and are overwritten.
func (r *Runner) auditScope(ctx context.Context, rd *round, entries []segment.Entry, path string, selected func(ledger.Verdict) bool) (err error) {
	r.Ledger.Prune(entries)
	rd.ProbeStores(ctx)
	rd.InspectStores(ctx, entries)
	if r.Export != nil && r.Export.Revoked() != nil {
		return r.Export.Revoked()
	}
	if path != "" {
		if entries, err = scope(r.Volume, path); err != nil {
			return err
		}
	}
	err = rd.TestAndRepair(ctx, filter(r.Ledger, entries, selected))
	if err != nil || !rd.repairer.MovedData() {
		return err
	}
	// The segments that the repairs have made need their first test.
	if entries, err = scope(r.Volume, path); err != nil {
		return err
	}
	return rd.TestAndRepair(ctx, filter(r.Ledger, entries, isUnknown))
}

// scope returns the segments that recovering a path takes, or all for the empty path.
func scope(v Volume, path string) ([]segment.Entry, error) {
	if path == "" {
		return catalog.Read(v.Segments)
	}
	entries, err := v.SegmentsOf(path)
	return catalog.Sort(entries), err
}

func filter(l *ledger.Ledger, entries []segment.Entry, keep func(ledger.Verdict) bool) []segment.Entry {
	return slices.DeleteFunc(entries, func(e segment.Entry) bool { return !keep(l.Verdict(e.ID)) })
}

func isUnknown(v ledger.Verdict) bool { return v == ledger.Verdict{} }
