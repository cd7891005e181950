package health

import (
	"slices"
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
	// placementSeen is indexed by the slot of a segment's first piece. Undamaged
	// segments that begin in the same slot can spare the same stores.
	placementSeen [256]bool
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

func (t *tally) add(e segment.Entry, v ledger.Verdict) {
	state, alert := ledger.Unproven, true
	var damaged ledger.PieceSet
	switch {
	case v.Problem != nil:
		state, damaged = v.Problem.State(), v.Problem.Pieces
		alert = state > ledger.Unproven || v.Problem.Attempts > 0 || t.Time.Sub(v.Problem.Since) > SuspicionGrace
		t.Problems = append(t.Problems, SegmentProblem{e, v.Problem})
	case !v.Tested():
		t.Untested++
		// A segment that is older than the ledger is not new, and gets no grace.
		alert = t.Time.Sub(e.Sealed) > NewSegmentGrace || e.Sealed.Add(time.Second).Before(t.Summary.Created)
	case Overdue(v, t.Time, t.period):
		t.Overdue++
	case !t.outage:
		state = ledger.Healthy
	}
	t.worsen(state, alert)
	t.Segments[state]++
	t.States = append(t.States, state)
	t.DataBytes += int64(e.Size)
	t.StoredBytes += e.StoredSize()
	if first := e.Slot(0, len(t.Summary.Stores)); damaged != 0 || !t.placementSeen[first] {
		t.placementSeen[first] = true
		t.SpareStores = min(t.SpareStores, spareStores(e.Info, damaged, t.Summary.Stores))
	}
	if v.Tested() {
		t.addEvidence(v.Evidence)
	}
}

func (t *tally) addEvidence(e ledger.Evidence) {
	when := e.Time()
	if !t.Weakest.Tested() || e.Bound-e.Threshold < t.Weakest.Bound-t.Weakest.Threshold {
		t.Weakest = e
	}
	if t.Oldest.IsZero() || when.Before(t.Oldest) {
		t.Oldest = when
	}
	if when.After(t.Newest) {
		t.Newest = when
	}
	t.Challenges += int64(e.Challenges)
	t.Guarantees[e.Guarantee]++
}

// spareStores returns how many of the stores that answer a segment can lose.
func spareStores(s segment.Info, damaged ledger.PieceSet, stores ledger.Stores) (spare int) {
	held, left := make([]int, len(stores)), 0
	for piece := range s.Layout.Pieces() {
		if slot := s.Slot(piece, len(stores)); !damaged.Has(piece) && !stores[slot].Silent {
			held[slot]++
			left++
		}
	}
	slices.Sort(held)
	for _, pieces := range slices.Backward(held) {
		left -= pieces
		if left < s.Layout.Data {
			break
		}
		spare++
	}
	return spare
}
