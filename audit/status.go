package audit

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend/segment"
)

const (
	maxProblems = 100
	maxCells    = 1024
	// newFor is how long a segment may wait for a test without raising an alert.
	newFor = time.Hour
	// suspectFor is the same for one in which a read has met damage.
	suspectFor = time.Minute
)

// A Status is what the auditor knows of a volume, or of a part of it. Its
// paths and messages may hold any bytes.
type Status struct {
	Time  time.Time `json:"time"`
	State State     `json:"state"`
	// Settled is State, but for segments that have only just begun to wait for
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

	Evidence   Evidence     `json:"evidence"`
	Last       *Event       `json:"last_round,omitempty"`
	LastDamage *Event       `json:"last_damage,omitempty"` // the latest round that found or repaired any
	Spent      Cost         `json:"spent"`
	Scrub      *ScrubStatus `json:"scrub,omitempty"`

	Stores []StoreStatus `json:"stores"`
	// SpareStores is how many more stores can be lost, whichever they are.
	SpareStores int `json:"spare_stores"`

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

	unlisted      bool // the stores are owed a listing
	lost, damaged map[segment.ID][]segment.Range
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
	Pieces  []int        `json:"pieces,omitempty"` // the damaged ones
	Detail  string       `json:"detail"`
}

// Status reports on the whole volume. It makes no request. If there is damage,
// it walks the volume's tree for the files concerned.
func (a *Auditor) Status() (*Status, error) { return a.status(a.opts.Volume.Segments) }

// Summary is Status without the files, and takes no longer when there is damage.
func (a *Auditor) Summary() (*Status, error) { return a.tally(a.opts.Volume.Segments) }

func (a *Auditor) status(segments func(func(segment.Entry) error) error) (*Status, error) {
	s, err := a.tally(segments)
	if err != nil {
		return nil, err
	}
	if err := a.nameFiles(s); err != nil {
		return nil, fmt.Errorf("looking for the files in damaged segments: %w", err)
	}
	s.explain(a.opts.ReadOnly)
	return s, nil
}

// overdue reports whether a segment's latest test, if any, is too old to count.
func (a *Auditor) overdue(v verdict, now time.Time) bool {
	return v.Time == 0 || a.tooOld(v.time(), now)
}

// tooOld also holds for evidence from the future, which a wrong clock has dated.
func (a *Auditor) tooOld(made, now time.Time) bool {
	age := now.Sub(made)
	return age-time.Minute > a.opts.Every || age < -lookEvery
}

// A tallier builds a Status, one segment at a time.
type tallier struct {
	*Status
	auditor *Auditor
	created time.Time
	stores  []storeRecord
	// outage is that some store could not be checked. Earlier tests then say
	// nothing of the present.
	outage bool

	weakest     evidence
	guarantees  [guaranteeGCM + 1]int
	states      []State
	troubled    []troubled
	rotationsOf [256]bool // the deals of pieces to stores that have been looked at
}

type troubled struct {
	segment.Entry
	*trouble
}

func (a *Auditor) tally(segments func(func(segment.Entry) error) error) (*Status, error) {
	stores, summary := a.stores(), a.ledger.read()
	t := tallier{auditor: a, created: summary.Created, stores: stores, Status: &Status{
		Time: time.Now(), Spent: summary.Spent, Scrub: summary.Scrub.status(), Concerns: concernsOf(a.standing()),
		Evidence:    Evidence{Guarantees: map[string]int{}, Listed: summary.Listed, EverySeconds: a.opts.Every.Seconds()},
		SpareStores: a.opts.Segments.Layout().SpareStores(len(stores)),
		Problems:    []Problem{}, LostFiles: []string{}, LostSnapshots: []string{}, AtRisk: []string{},
		lost: map[segment.ID][]segment.Range{}, damaged: map[segment.ID][]segment.Range{},
	}}
	for _, store := range stores {
		if t.Stores = append(t.Stores, store.StoreStatus); store.Problem != "" {
			t.outage = true
			t.worsen(Unproven, true)
		}
		if len(store.Faults) > 0 {
			t.worsen(Degraded, true)
		}
	}
	if err := segments(t.add); err != nil {
		return nil, fmt.Errorf("reading the catalog of segments: %w", err)
	}
	t.finish()
	if u := summary.Unplaced; len(u.Files)+len(u.Snapshots) > 0 {
		t.Concerns = append(t.Concerns, Concern{concernUnplaced, Lost, "some data was lost on the machine that wrote it, before it reached the store"})
		t.LostFiles, t.LostSnapshots = append(t.LostFiles, u.Files...), append(t.LostSnapshots, u.Snapshots...)
	}
	for _, c := range t.Concerns {
		t.worsen(c.State, true)
	}
	if t.unlisted = summary.Doubted || len(t.states) > 0 && a.tooOld(summary.Listed, t.Time); t.unlisted {
		t.worsen(Unproven, summary.Doubted || !summary.Listed.IsZero())
	}

	var cause error
	if t.PendingBytes, t.PendingChanges, cause = a.opts.Volume.Pending(); cause != nil {
		t.PendingError = cause.Error()
	}
	for _, e := range slices.Backward(a.ledger.history()) {
		if t.Last == nil && e.Tested > 0 {
			t.Last = &e
		}
		if t.LastDamage == nil && e.eventful() {
			t.LastDamage = &e
		}
	}
	t.explain(a.opts.ReadOnly)
	return t.Status, nil
}

func (s *Status) worsen(state State, settled bool) {
	if s.State = max(s.State, state); settled {
		s.Settled = max(s.Settled, state)
	}
}

func (t *tallier) add(e segment.Entry) error {
	v := t.auditor.ledger.verdict(e.ID)
	state, settled := Unproven, true
	var damaged pieceSet
	switch {
	case v.trouble != nil:
		state, damaged = v.trouble.state(), v.trouble.Pieces
		settled = state > Unproven || v.trouble.Tries > 0 || t.Time.Sub(v.trouble.Since) > suspectFor
		t.troubled = append(t.troubled, troubled{e, v.trouble})
	case v.Time == 0:
		t.Untested++
		// One that is older than all verdicts here is not new, only never proved.
		settled = t.Time.Sub(e.Sealed) > newFor || e.Sealed.Add(time.Second).Before(t.created)
	case t.auditor.overdue(v, t.Time):
		t.Overdue++
	case !t.outage:
		state = Healthy
	}
	t.worsen(state, settled)
	t.Segments.add(state)
	t.states = append(t.states, state)
	t.DataBytes += int64(e.Size)
	t.StoredBytes += e.StoredSize()
	if rotation := e.Slot(0, len(t.stores)); damaged != 0 || !t.rotationsOf[rotation] {
		t.rotationsOf[rotation] = true
		t.SpareStores = min(t.SpareStores, spareStores(e.Info, damaged, t.stores))
	}
	if v.Time != 0 {
		t.addEvidence(v.evidence)
	}
	return nil
}

func (t *tallier) addEvidence(e evidence) {
	when := e.time()
	if t.weakest.Time == 0 || e.Bound-e.Threshold < t.weakest.Bound-t.weakest.Threshold {
		t.weakest = e
	}
	if t.Evidence.Oldest.IsZero() || when.Before(t.Evidence.Oldest) {
		t.Evidence.Oldest = when
	}
	if when.After(t.Evidence.Newest) {
		t.Evidence.Newest = when
	}
	t.Evidence.Challenges += int64(e.Challenges)
	t.guarantees[e.Guarantee]++
}

func (t *tallier) finish() {
	if t.weakest.Time != 0 {
		t.Evidence.Weakest = t.weakest.test()
	}
	for guarantee, count := range t.guarantees {
		if count > 0 {
			t.Evidence.Guarantees[guaranteeNames[guarantee]] = count
		}
	}
	t.MapScale = max(1, (len(t.states)+maxCells-1)/maxCells)
	for run := range slices.Chunk(t.states, t.MapScale) {
		t.Map = append(t.Map, slices.Max(run))
	}
	slices.SortStableFunc(t.troubled, func(a, b troubled) int {
		return cmp.Or(cmp.Compare(b.state(), a.state()), cmp.Compare(b.danger(b.Info), a.danger(a.Info)))
	})
	for i, s := range t.troubled {
		if i < maxProblems {
			t.Problems = append(t.Problems, Problem{s.ID, s.Kind, s.state(), s.Since, s.Pieces.list(), s.describe(s.Info)})
		}
		if s.Lost {
			t.lost[s.ID] = s.LostRanges
		}
		if s.Pieces != 0 {
			t.damaged[s.ID] = []segment.Range{{Len: s.Size}}
		}
	}
}

// spareStores returns how many of the stores that answer a segment can lose.
func spareStores(s segment.Info, damaged pieceSet, stores []storeRecord) (spare int) {
	held, left := make([]int, len(stores)), 0
	for piece := range s.Layout.Pieces() {
		if slot := s.Slot(piece, len(stores)); !damaged.has(piece) && !stores[slot].Silent {
			held[slot]++
			left++
		}
	}
	slices.Sort(held)
	for _, pieces := range slices.Backward(held) {
		if left -= pieces; left < s.Layout.Data {
			break
		}
		spare++
	}
	return spare
}
