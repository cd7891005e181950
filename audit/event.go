package audit

import (
	"time"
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
}

const kindScheduled = "scheduled"

// unasked reports whether nobody waits for a round of that kind.
func unasked(kind string) bool { return kind == kindScheduled || kind == kindScrub }

func (e *Event) eventful() bool { return e.Damaged+e.Repaired+e.Pieces+e.Objects > 0 }

// absorb adds a later event to e, if it says the same and is soon enough.
func (e *Event) absorb(next Event, within time.Duration) bool {
	if !unasked(e.Kind) || next.Kind != e.Kind || e.State != next.State ||
		e.eventful() || next.eventful() || len(e.Notes) != len(next.Notes) || next.Time.Sub(e.Time) > within {
		return false
	}
	e.Until, e.Notes = next.Until, next.Notes
	e.Tested += next.Tested
	e.Challenges += next.Challenges
	e.Weakest = weaker(e.Weakest, next.Weakest)
	e.Cost.add(next.Cost)
	return true
}
