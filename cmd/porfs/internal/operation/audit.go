package operation

import (
	"context"
	"strings"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/audit/web"
	"github.com/porfs/porfs/cmd/porfs/internal/session"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

// Status returns what audits have found so far.
var Status = define("audit status", func(_ context.Context, s *session.Session, _ None, _ Progress) (*audit.Status, error) {
	return s.Auditor.Status()
})

// AuditLog returns the history of audits and repairs.
var AuditLog = define("audit log", func(_ context.Context, s *session.Session, _ None, _ Progress) ([]audit.Event, error) {
	return s.Auditor.Log(), nil
})

// StatusPage returns the status page as HTML.
var StatusPage = define("audit report", func(_ context.Context, s *session.Session, _ None, _ Progress) (string, error) {
	var page strings.Builder
	err := web.Report(&page, s.Auditor)
	return page.String(), err
})

// AuditArgs are the arguments of Audit.
type AuditArgs struct {
	Path           []byte // JSON would change a string that is not UTF-8
	Full, NoRepair bool
	Confidence     float64
	Prover         struct{ URL, Token string } // empty for none
}

// Audit runs one round of audits.
var Audit = define("audit run", func(ctx context.Context, s *session.Session, args AuditArgs, show Progress) (_ *audit.Status, err error) {
	req := audit.Request{
		Path: string(args.Path), Full: args.Full, NoRepair: args.NoRepair, Confidence: args.Confidence,
		Progress: SegmentProgress(show),
	}
	if args.Prover.URL != "" {
		if req.Prover, err = audit.NewProver(args.Prover.URL, args.Prover.Token); err != nil {
			return nil, err
		}
	}
	status, err := s.Auditor.Audit(ctx, req)
	if err != nil || args.NoRepair {
		return status, err
	}
	return withLocksExtended(ctx, s, status, show)
})

// Repair rebuilds what is known to be damaged or missing.
var Repair = define("repair", func(ctx context.Context, s *session.Session, _ None, show Progress) (*audit.Status, error) {
	return s.Auditor.Repair(ctx, SegmentProgress(show))
})

// RebuildKey rebuilds the pads that are missing, or all of them if its argument
// is true. It returns the number of segments.
var RebuildKey = define("key rebuild", func(ctx context.Context, s *session.Session, all bool, show Progress) (int, error) {
	return s.Auditor.RebuildKey(ctx, all, SegmentProgress(show))
})

// SegmentProgress shows an auditor's progress.
func SegmentProgress(show Progress) audit.Progress {
	return func(stage string, done, total int) {
		show(ui.Step{Stage: stage + " segments", Done: int64(done), Total: int64(total)})
	}
}
