// Package health works out a volume's state from the ledger and from the
// volume's standing, and raises an alert when that state changes. It makes no
// request, and does not know how evidence is gathered or how a report is worded.
package health

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/catalog"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/audit/internal/monitor"
	"github.com/porfs/porfs/audit/internal/schedule"
	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
)

// A Volume is what this package needs of an audit.Volume.
type Volume interface {
	Users(ranges map[segment.ID][]segment.Range) (files, snapshots []string, err error)
	Pending() (bytes int64, changes bool, cause error)
}

// An Assessor makes assessments. It is safe for concurrent use.
type Assessor struct {
	Ledger   *ledger.Ledger
	Tracker  *monitor.Tracker
	Volume   Volume
	Standing func() anchor.Standing
	Segments *segment.Client
	Anchor   *anchor.Anchor // nil with an audit-only key
	Every    time.Duration  // how long a test counts

	files fileCache
}

// Assess reports on some segments, and on all that concerns the whole volume.
func (a *Assessor) Assess(segments catalog.Source) (*Assessment, error) {
	stores, summary := a.Tracker.Refresh(), a.Ledger.Summary()
	summary.Stores = stores
	t := newTally(summary, a.Every)
	standing := a.Standing()
	t.Concerns, t.Standby = concernsOf(standing), standing.Standby
	t.Shape, t.shape, t.Copied = a.Segments.Shape(), a.Segments.Setup().Current, standing.Copied
	t.Shape.Stores = cmp.Or(t.Shape.Stores, a.Segments.Pool().Stores())
	quorum := backend.Quorum{{Stores: t.Shape.Stores, Spare: t.Shape.Spare()}}
	if a.Anchor != nil {
		t.Config, quorum = new(a.Anchor.InUse()), a.Anchor.Quorum()
		t.LockWarning = lockWarning(*t.Config, standing, t.Time)
	}
	t.SpareStores = spareForHeads(quorum, stores, standing.Behind)
	if err := a.Ledger.Each(segments, t.add); err != nil {
		return nil, err
	}
	s := t.Assessment
	slices.SortStableFunc(s.Problems, func(a, b SegmentProblem) int {
		return cmp.Or(cmp.Compare(b.State(), a.State()), cmp.Compare(b.Risk(b.Info), a.Risk(a.Info)))
	})
	if u := summary.Unplaced; len(u.Files)+len(u.Snapshots) > 0 {
		s.Concerns = append(s.Concerns, Concern{ConcernUnplaced, ledger.Lost, "some data was lost on the machine that wrote it, before it reached the store"})
		s.LostFiles, s.LostSnapshots = slices.Clone(u.Files), slices.Clone(u.Snapshots)
	}
	for _, c := range s.Concerns {
		s.worsen(c.State, true)
	}
	// That a store was full only explains a state. It may by now hold all that it should.
	if standing.Full != nil && s.State != ledger.Healthy {
		s.Concerns = append(s.Concerns, Concern{ConcernFull, ledger.Unproven, standing.Full.Error()})
	}
	s.NeedsListing = summary.ListingInvalid || len(s.States) > 0 && expired(summary.Listed, s.Time, a.Every)
	if s.NeedsListing {
		s.worsen(ledger.Unproven, summary.ListingInvalid || !summary.Listed.IsZero())
	}
	s.PendingBytes, s.PendingChanges, s.PendingError = a.Volume.Pending()
	for _, e := range slices.Backward(a.Ledger.History()) {
		if s.Last == nil && e.Tested > 0 {
			s.Last = &e
		}
		if s.LastDamage == nil && e.SawDamage() {
			s.LastDamage = &e
		}
	}
	return s, nil
}

// AssessWithFiles is Assess, and also names the files that damage affects. If
// there is damage, that walks the volume's tree.
func (a *Assessor) AssessWithFiles(segments catalog.Source) (*Assessment, error) {
	s, err := a.Assess(segments)
	if err != nil {
		return nil, err
	}
	if err := a.files.fill(s, a.Volume, a.Ledger.Revision()); err != nil {
		return nil, fmt.Errorf("looking for the files in damaged segments: %w", err)
	}
	return s, nil
}

// Overdue reports whether a segment has no test that is recent enough to count.
func Overdue(v ledger.Verdict, now time.Time, period time.Duration) bool {
	return !v.Tested() || tooOld(time.Duration(now.UnixNano()-v.UnixNano), period)
}

// expired also holds for evidence from the future, which a wrong clock has dated.
func expired(made, now time.Time, period time.Duration) bool {
	return tooOld(now.Sub(made), period)
}

func tooOld(age, period time.Duration) bool {
	return age-time.Minute > period || age < -schedule.PollInterval
}

func concernsOf(s anchor.Standing) (concerns []Concern) {
	add := func(kind string, state ledger.State, err error) {
		if err != nil {
			concerns = append(concerns, Concern{kind, state, err.Error()})
		}
	}
	add(ConcernFork, ledger.Degraded, s.Forked)
	add(ConcernUploads, ledger.Unproven, s.Stalled)
	add(ConcernStores, ledger.Unproven, s.Unchecked)
	return concerns
}
