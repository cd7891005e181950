package health

import (
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
	"github.com/porfs/porfs/backend/segment"
)

const (
	// NewSegmentGrace is how long a new segment may wait for a test without an alert.
	NewSegmentGrace = time.Hour
	// SuspicionGrace is the same for a segment in which a read has met damage.
	SuspicionGrace = time.Minute
)

// A tally builds an Assessment, one segment at a time.
type tally struct {
	*Assessment
	period time.Duration
	// outage means that some store could not be checked. Earlier tests then say
	// nothing of the present.
	outage bool
	shape  int // the number of Shape

	lastAlike [3]int // see addSpare
}

func newTally(summary ledger.Summary, period time.Duration) *tally {
	t := &tally{Assessment: &Assessment{Time: time.Now(), Summary: summary}, period: period}
	for _, store := range summary.Stores {
		if store.Problem != "" {
			t.outage = true
			t.worsen(ledger.Unproven, true)
		}
		if len(store.Faults) > 0 {
			t.worsen(ledger.Degraded, true)
		}
	}
	return t
}

func (t *tally) add(e *segment.Entry, v ledger.Verdict) {
	state, alert := ledger.Unproven, true
	var damaged ledger.PieceSet
	overdue := Overdue(v, t.Time, t.period)
	switch {
	case v.Problem != nil:
		state, damaged = v.Problem.State(), v.Problem.Pieces
		alert = state > ledger.Unproven || v.Problem.Attempts > 0 || t.Time.Sub(v.Problem.Since) > SuspicionGrace
		t.Problems = append(t.Problems, SegmentProblem{*e, v.Problem})
	case !v.Tested():
		t.Untested++
		// A segment that is older than the ledger is not new, and gets no grace.
		alert = t.Time.Sub(e.Sealed) > NewSegmentGrace || e.Sealed.Add(time.Second).Before(t.Summary.Created)
	case overdue:
		t.Overdue++
	case !t.outage:
		state = ledger.Healthy
	}
	t.worsen(state, alert)
	t.Segments[state]++
	t.States = append(t.States, state)
	t.DataBytes += int64(e.Size)
	t.StoredBytes += e.StoredSize()
	if e.Shape == t.shape {
		t.InShapeBytes += int64(e.Size)
	}
	if t.SpareStores > 0 {
		t.addSpare(e.Info, v, damaged, alert && v.Problem == nil && overdue)
	}
	if v.Tested() {
		t.addEvidence(v.Evidence)
	}
}

func (t *tally) addEvidence(e ledger.Evidence) {
	if !t.Weakest.Tested() || e.Bound-e.Threshold < t.Weakest.Bound-t.Weakest.Threshold {
		t.Weakest = e
	}
	if t.Oldest.IsZero() || e.UnixNano < t.Oldest.UnixNano() {
		t.Oldest = e.Time()
	}
	if t.Newest.IsZero() || e.UnixNano > t.Newest.UnixNano() {
		t.Newest = e.Time()
	}
	t.Challenges += int64(e.Challenges)
	t.Guarantees[e.Guarantee]++
}

// addSpare lowers SpareStores to what a segment can lose. One whose first test is
// still to come, or that is being looked into, counts for as much as a test can show.
func (t *tally) addSpare(s segment.Info, v ledger.Verdict, damaged ledger.PieceSet, overdue bool) {
	unseen, bounded := unseenDamage(s, v)
	if !bounded || !v.Tested() {
		unseen = 1
	}
	// While all stores answer, segments that are alike in these can lose the same.
	alike := [...]int{s.Shape, s.PieceRecords(), unseen}
	switch {
	case overdue:
		t.SpareStores = 0
	case damaged != 0 || t.outage || alike != t.lastAlike:
		t.SpareStores, t.lastAlike = min(t.SpareStores, spareStores(s, damaged, unseen, t.Summary.Stores)), alike
	}
}
