package ledger

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

const maxNotes = 8

// A Kind says why a round was run.
type Kind string

// The kinds of round.
const (
	KindScheduled  Kind = "scheduled"
	KindScrub      Kind = "scrub"
	KindAudit      Kind = "audit"
	KindRepair     Kind = "repair"
	KindKeyRebuild Kind = "key rebuild"
)

// Background reports whether nobody waits for a round of this kind.
func (k Kind) Background() bool { return k == KindScheduled || k == KindScrub }

// An Event is one round, or a run of background rounds that found nothing new.
// audit.Event documents its fields.
type Event struct {
	Time       time.Time `json:"time"`
	Until      time.Time `json:"until"`
	Kind       Kind      `json:"kind"`
	State      State     `json:"state"`
	Tested     int       `json:"tested"`
	Damaged    int       `json:"damaged"`
	Repaired   int       `json:"repaired"`
	Pieces     int       `json:"pieces_written"`
	Objects    int       `json:"objects_written"`
	Challenges int       `json:"challenges"`
	Weakest    *Test     `json:"weakest,omitempty"`
	Cost       Cost      `json:"cost"`
	Notes      []string  `json:"notes,omitempty"`

	ProverFailure string `json:"prover_failure,omitempty"`
}

// SawDamage reports whether the round found or repaired any damage.
func (e *Event) SawDamage() bool { return e.Damaged+e.Repaired+e.Pieces+e.Objects > 0 }

// merge adds a later event to e, if it says the same and is soon enough.
func (e *Event) merge(next Event, within time.Duration) bool {
	if !e.Kind.Background() || next.Kind != e.Kind || e.State != next.State ||
		e.SawDamage() || next.SawDamage() || len(e.Notes) != len(next.Notes) || next.Time.Sub(e.Time) > within {
		return false
	}
	e.Until, e.Notes, e.ProverFailure = next.Until, next.Notes, next.ProverFailure
	e.Tested += next.Tested
	e.Challenges += next.Challenges
	e.Weakest = Weaker(e.Weakest, next.Weakest)
	e.Cost.Add(next.Cost)
	return true
}

// An EventBuilder collects the Event of a running round. It is safe for concurrent use.
type EventBuilder struct {
	log zerolog.Logger

	mu    sync.Mutex // guards event
	event Event
}

// NewEventBuilder starts the event of a round that begins now.
func NewEventBuilder(kind Kind, log zerolog.Logger) *EventBuilder {
	return &EventBuilder{log: log, event: Event{Time: time.Now(), Kind: kind}}
}

// Event returns the event so far.
func (b *EventBuilder) Event() Event {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.event
}

// Update changes the event. change runs with the builder's lock held.
func (b *EventBuilder) Update(change func(*Event)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change(&b.event)
}

// Notef logs a warning. The event keeps the first few that differ.
func (b *EventBuilder) Notef(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	b.log.Warn().Str("detail", text).Msg("audit")
	b.Update(func(e *Event) {
		if len(e.Notes) < maxNotes && !slices.Contains(e.Notes, text) {
			e.Notes = append(e.Notes, text)
		}
	})
}

// CountTested counts segments that the round has dealt with.
func (b *EventBuilder) CountTested(segments int) { b.Update(func(e *Event) { e.Tested += segments }) }

// AddEvidence adds one test. A prover's challenges span many segments, so only
// direct ones are counted here.
func (b *EventBuilder) AddEvidence(test Evidence) {
	b.Update(func(e *Event) {
		e.Weakest = Weaker(e.Weakest, test.Test())
		if test.Method == MethodDirect {
			e.Challenges += int(test.Challenges)
		}
	})
}
