package audit

import (
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
)

// An Event is one round of auditing, or a run of scheduled rounds that found
// nothing new.
type Event struct {
	Time  time.Time `json:"time"`
	Until time.Time `json:"until"`
	// Kind is "scheduled", "scrub", "audit", "repair" or "key rebuild".
	Kind  string `json:"kind"`
	State State  `json:"state"` // of the volume, afterwards

	Tested     int `json:"tested"`   // segments
	Damaged    int `json:"damaged"`  // segments, newly found so
	Repaired   int `json:"repaired"` // segments
	Pieces     int `json:"pieces_written"`
	Objects    int `json:"objects_written"` // copies of the configuration or a head
	Challenges int `json:"challenges"`

	Weakest *Test    `json:"weakest,omitempty"`
	Cost    Cost     `json:"cost"`
	Notes   []string `json:"notes,omitempty"` // the first few
	// ProverFailure says why a round did without its prover, if it had to.
	ProverFailure string `json:"prover_failure,omitempty"`
}

// Log returns the history, oldest first. It keeps the latest 1,000 events.
func (a *Auditor) Log() []Event {
	var events []Event
	for _, e := range a.ledger.History() {
		events = append(events, *newEvent(&e))
	}
	return events
}

// newEvent returns a copy of e, which may be nil.
func newEvent(e *ledger.Event) *Event {
	if e == nil {
		return nil
	}
	return &Event{
		Time: e.Time, Until: e.Until, Kind: string(e.Kind), State: State(e.State),
		Tested: e.Tested, Damaged: e.Damaged, Repaired: e.Repaired, Pieces: e.Pieces, Objects: e.Objects, Challenges: e.Challenges,
		Weakest: newTest(e.Weakest), Cost: Cost(e.Cost), Notes: e.Notes, ProverFailure: e.ProverFailure,
	}
}
