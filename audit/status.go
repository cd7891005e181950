package audit

import (
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/health"
	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/segment"
)

const (
	maxProblems = 100
	maxMapCells = 1024
)

// A Status is what the auditor knows of a volume, or of a part of it. Its
// paths and messages may hold any bytes.
type Status struct {
	Time  time.Time `json:"time"`
	State State     `json:"state"`
	// Settled is State, ignoring segments that have only just begun to wait for
	// a test. Alerts and the health check go by it.
	Settled State  `json:"settled"`
	Meaning string `json:"meaning"`
	Action  string `json:"action,omitempty"`

	Concerns []Concern `json:"concerns"`

	Segments    Counts `json:"segments"`
	Untested    int    `json:"untested"` // of the unproven ones
	Overdue     int    `json:"overdue"`  // likewise
	DataBytes   int64  `json:"data_bytes"`
	StoredBytes int64  `json:"stored_bytes"`
	// LogicalBytes is the data of all the volume's files, before deduplication and compression.
	// It is not known with an audit-only key.
	LogicalBytes *int64 `json:"logical_bytes,omitempty"`

	Evidence   Evidence     `json:"evidence"`
	Last       *Event       `json:"last_round,omitempty"`
	LastDamage *Event       `json:"last_damage,omitempty"` // the latest round that found or repaired any
	Spent      Cost         `json:"spent"`
	Scrub      *ScrubStatus `json:"scrub,omitempty"`

	Stores []StoreStatus `json:"stores"`
	// SpareStores is how many more stores can be lost, whichever they are. It goes
	// by the tests: what would remain must make up for the damage that they can have missed.
	SpareStores int `json:"spare_stores"`

	Format  int           `json:"format,omitempty"` // not known with an audit-only key
	Storage string        `json:"storage"`          // the stores, the parity and the placement of new data, in words
	Dedup   bool          `json:"dedup,omitempty"`  // new data that the volume already has is not stored again
	Advice  string        `json:"advice,omitempty"` // what is weak about that
	Change  *ChangeStatus `json:"change,omitempty"`
	Lock    *LockStatus   `json:"lock,omitempty"`

	// Standby says that this machine follows another writer, and waits to take over from it.
	Standby        bool   `json:"standby,omitempty"`
	PendingBytes   int64  `json:"pending_bytes"` // not yet uploaded
	PendingChanges bool   `json:"pending_changes"`
	PendingError   string `json:"pending_error,omitempty"`

	// Problems are the worst 100 segments, of those that are not merely waiting.
	Problems      []Problem `json:"problems"`
	LostFiles     []string  `json:"lost_files"`
	LostSnapshots []string  `json:"lost_snapshots"`
	// AtRisk are the first 1,000 files that need a damaged segment.
	AtRisk      []string `json:"files_at_risk"`
	AtRiskCount int      `json:"files_at_risk_count"`

	// Map has the state of each segment or, in a large volume, the worst of each
	// run of MapScale segments.
	Map      []State `json:"-"`
	MapScale int     `json:"-"`
}

// Evidence sums up the latest test of each segment.
type Evidence struct {
	Oldest     time.Time `json:"oldest,omitzero"`
	Newest     time.Time `json:"newest,omitzero"`
	Challenges int64     `json:"challenges"`
	// Weakest is the test that cleared its threshold by least.
	Weakest *Test `json:"weakest,omitempty"`
	// Guarantees counts the segments by Test.Guarantee.
	Guarantees   map[string]int `json:"guarantees"`
	Listed       time.Time      `json:"listed,omitzero"`
	EverySeconds float64        `json:"every_seconds"`
}

// A Problem is what is wrong with one segment.
type Problem struct {
	Segment segment.ID   `json:"segment"`
	Kind    segment.Kind `json:"kind"`
	State   State        `json:"state"`
	Since   time.Time    `json:"since"`
	Pieces  []int        `json:"pieces,omitempty"` // the damaged ones; in a mirror, counted through all copies
	Detail  string       `json:"detail"`
}

// A Concern is something that keeps a volume from being healthy, and is not
// about any one segment.
type Concern struct {
	// Kind is "fork", "uploads", "full", "stores" or "unplaced".
	Kind   string `json:"kind"`
	State  State  `json:"state"`
	Detail string `json:"detail"`
}

// A StoreStatus is one store's record, since it joined the volume.
type StoreStatus struct {
	Name string `json:"name"`
	// Problem says what kept the latest check from finishing, if anything did.
	Problem string `json:"problem,omitempty"`
	// Silent means that the store does not answer at all.
	Silent bool `json:"silent"`
	// Faults are the damaged copies of the configuration and the newest head.
	Faults []string `json:"faults,omitempty"`

	Requests  int64  `json:"requests"` // reads and writes of files too
	Errors    int64  `json:"errors"`
	LastError string `json:"last_error,omitempty"`
	Damaged   int64  `json:"pieces_damaged"`
	Repaired  int64  `json:"pieces_repaired"`
}

// A ScrubStatus says how far the reading of every record has come.
type ScrubStatus struct {
	EverySeconds float64   `json:"every_seconds"` // zero if the latest mount did not scrub
	Began        time.Time `json:"began,omitzero"`
	// Done is about the share of the segments that this pass has read.
	Done     float64   `json:"done"`
	Finished time.Time `json:"finished,omitzero"` // the latest pass that did
}

// Status reports on the whole volume. It makes no request. If there is damage,
// it walks the volume's tree for the files concerned.
func (a *Auditor) Status() (*Status, error) {
	return a.report(a.assessor.AssessWithFiles(a.opts.Volume.Segments))
}

// Summary is Status without the files, and takes no longer when there is damage.
func (a *Auditor) Summary() (*Status, error) {
	return a.report(a.assessor.Assess(a.opts.Volume.Segments))
}

func (a *Auditor) report(s *health.Assessment, err error) (*Status, error) {
	if err != nil {
		return nil, err
	}
	status := newStatus(s, a.opts.ReadOnly)
	if sizer, ok := a.opts.Volume.(Sizer); ok {
		if bytes, err := sizer.LogicalBytes(); err == nil { // the rest of the status is worth having without it
			status.LogicalBytes = &bytes
		}
	}
	return status, nil
}

// newStatus puts an assessment into the form that users see. Its lists are never
// nil, so that JSON shows them as empty.
func newStatus(a *health.Assessment, readOnly bool) *Status {
	s := &Status{
		Time: a.Time, State: State(a.State), Settled: State(a.AlertState), Concerns: []Concern{},
		Segments: newCounts(a.Segments), Untested: a.Untested, Overdue: a.Overdue, DataBytes: a.DataBytes, StoredBytes: a.StoredBytes,
		Evidence: newEvidence(a), Last: newEvent(a.Last), LastDamage: newEvent(a.LastDamage), Spent: Cost(a.Summary.Spent),
		SpareStores: a.SpareStores, Standby: a.Standby, PendingBytes: a.PendingBytes, PendingChanges: a.PendingChanges, Problems: []Problem{},
		LostFiles: append([]string{}, a.LostFiles...), LostSnapshots: append([]string{}, a.LostSnapshots...),
		AtRisk: append([]string{}, a.AtRisk...), AtRiskCount: a.AtRiskCount,
		MapScale: max(1, (len(a.States)+maxMapCells-1)/maxMapCells),
	}
	for _, c := range a.Concerns {
		s.Concerns = append(s.Concerns, Concern{c.Kind, State(c.State), c.Detail})
	}
	if scrub := a.Summary.Scrub; !scrub.Began.IsZero() {
		s.Scrub = &ScrubStatus{scrub.Every.Seconds(), scrub.Began, ledger.ScrubPosition(scrub.Last), scrub.Finished}
	}
	for _, store := range a.Summary.Stores {
		if !store.Vacant {
			s.Stores = append(s.Stores, StoreStatus(store.StoreStatus))
		}
	}
	if a.PendingError != nil {
		s.PendingError = a.PendingError.Error()
	}
	for _, p := range a.Problems[:min(len(a.Problems), maxProblems)] {
		s.Problems = append(s.Problems, Problem{p.ID, p.Kind, State(p.State()), p.Since, p.Pieces.List(), p.Describe(p.Info)})
	}
	for run := range slices.Chunk(a.States, s.MapScale) {
		s.Map = append(s.Map, State(slices.Max(run)))
	}
	s.describeStorage(a)
	s.explain(readOnly, a.NeedsListing)
	return s
}

func newEvidence(a *health.Assessment) Evidence {
	e := Evidence{
		Oldest: a.Oldest, Newest: a.Newest, Challenges: a.Challenges, Guarantees: map[string]int{},
		Listed: a.Summary.Listed, EverySeconds: a.Summary.Every.Seconds(),
	}
	if a.Weakest.Tested() {
		e.Weakest = newTest(a.Weakest.Test())
	}
	for guarantee, count := range a.Guarantees {
		if count > 0 {
			e.Guarantees[ledger.Guarantee(guarantee).String()] = count
		}
	}
	return e
}
