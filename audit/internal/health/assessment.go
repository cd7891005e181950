package health

import (
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/anchor"
	"github.com/porfs/porfs/backend/segment"
)

// An Assessment is the facts that an audit.Status reports, which documents the
// fields of the same names.
type Assessment struct {
	Time  time.Time
	State ledger.State
	// AlertState is State, ignoring segments that have only just begun to wait for a test.
	AlertState   ledger.State
	Summary      ledger.Summary
	Concerns     []Concern
	NeedsListing bool // the latest listing of the stores is too old or invalid
	SpareStores  int
	Standby      bool

	Shape  segment.Shape  // of new segments
	Config *anchor.Config // nil with an audit-only key
	// Of the DataBytes, so many have that shape, and so many have been copied to new stores.
	InShapeBytes, Copied int64
	// LockWarning says why the volume's lock needs attention, if it does.
	LockWarning string

	States                 []ledger.State // of each segment
	Segments               ledger.Counts
	Untested, Overdue      int
	DataBytes, StoredBytes int64
	Problems               []SegmentProblem // the worst first

	// These sum up the latest test of each segment.
	Oldest, Newest time.Time
	Challenges     int64
	Weakest        ledger.Evidence
	Guarantees     [ledger.GuaranteeGCM + 1]int

	Last, LastDamage *ledger.Event

	PendingBytes   int64
	PendingChanges bool
	PendingError   error

	LostFiles, LostSnapshots, AtRisk []string
	AtRiskCount                      int
}

// worsen raises the state to at least the given one, and the AlertState too if alert is set.
func (s *Assessment) worsen(state ledger.State, alert bool) {
	s.State = max(s.State, state)
	if alert {
		s.AlertState = max(s.AlertState, state)
	}
}

// A SegmentProblem is a segment and what is wrong with it.
type SegmentProblem struct {
	segment.Entry
	*ledger.Problem
}

// A Concern keeps a volume from being healthy, and is not about any one segment.
type Concern struct {
	Kind   string
	State  ledger.State
	Detail string
}

// The kinds of Concern.
const (
	ConcernFork     = "fork"
	ConcernUploads  = "uploads"
	ConcernFull     = "full"
	ConcernStores   = "stores"
	ConcernUnplaced = "unplaced"
)
