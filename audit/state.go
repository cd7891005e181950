package audit

import (
	"fmt"
	"slices"
	"time"

	"github.com/porfs/porfs/backend"
)

// A State is what is known of a segment, or of a volume's worst segment.
// Greater is worse.
type State uint8

// The states.
const (
	Healthy  State = iota // the latest test passed, is recent, and saw no damage
	Unproven              // not yet tested, overdue, or the store did not answer
	Degraded              // damage was seen, and no byte is known to be lost
	Lost                  // some bytes cannot be extracted
)

var stateNames = []string{"healthy", "unproven", "degraded", "lost"}

func (s State) String() string { return stateNames[s] }

// MarshalText implements encoding.TextMarshaler.
func (s State) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *State) UnmarshalText(text []byte) error {
	i := slices.Index(stateNames, string(text))
	if i < 0 {
		return fmt.Errorf("there is no state %.20q", text)
	}
	*s = State(i)
	return nil
}

// Counts has the number of segments in each state.
type Counts struct {
	Healthy  int `json:"healthy"`
	Unproven int `json:"unproven"`
	Degraded int `json:"degraded"`
	Lost     int `json:"lost"`
}

// Total returns the number of segments.
func (c Counts) Total() int { return c.Healthy + c.Unproven + c.Degraded + c.Lost }

func (c *Counts) add(s State) { *[]*int{&c.Healthy, &c.Unproven, &c.Degraded, &c.Lost}[s]++ }

// A Test is the evidence from one hypothesis test of one segment.
type Test struct {
	Time time.Time `json:"time"`
	// Method is "direct", "full read", "prover" or "prover, full"; for tickets, their scheme.
	Method string `json:"method"`
	// Guarantee is "unconditional", "computational" for derived tags, or "gcm"
	// if the pads are lost and only GCM tags were checked.
	Guarantee  string `json:"guarantee"`
	Challenges int    `json:"challenges"`
	Correct    int    `json:"correct"`
	// With that Confidence, the store's success is at least LowerBound. If that
	// exceeds Threshold, the segment can be extracted.
	Confidence float64 `json:"confidence"`
	LowerBound float64 `json:"lower_bound"`
	Threshold  float64 `json:"threshold"`
}

// Their places in these lists stand for methods and guarantees in the ledger.
const (
	methodDirect = iota
	methodFullRead
	methodProver
	methodProverFull
)

const (
	guaranteeUnconditional = iota
	guaranteeDerived
	guaranteeGCM
)

var (
	methodNames    = []string{"direct", "full read", "prover", "prover, full"}
	guaranteeNames = []string{"unconditional", "computational", "gcm"}
)

// weaker returns the test that cleared its threshold by less. Either may be nil.
func weaker(a, b *Test) *Test {
	if a == nil || b != nil && b.LowerBound-b.Threshold < a.LowerBound-a.Threshold {
		return b
	}
	return a
}

// A Cost is what auditing and repair have spent.
type Cost struct {
	Reads           int64 `json:"reads"`
	Writes          int64 `json:"writes"`
	Lists           int64 `json:"lists"`
	BytesRead       int64 `json:"bytes_read"`
	BytesWritten    int64 `json:"bytes_written"`
	ProverResponses int64 `json:"prover_responses"`
	ProverBytes     int64 `json:"prover_bytes"`
}

func costOf(s backend.Stats) Cost {
	return Cost{Reads: s.Reads, Writes: s.Writes, Lists: s.Lists, BytesRead: s.BytesRead, BytesWritten: s.BytesWritten}
}

// Requests returns the number of requests to the stores.
func (c Cost) Requests() int64 { return c.Reads + c.Writes + c.Lists }

func (c *Cost) add(d Cost) {
	c.Reads += d.Reads
	c.Writes += d.Writes
	c.Lists += d.Lists
	c.BytesRead += d.BytesRead
	c.BytesWritten += d.BytesWritten
	c.ProverResponses += d.ProverResponses
	c.ProverBytes += d.ProverBytes
}

// Prices are a provider's, in dollars.
type Prices struct {
	GBMonth      float64 `json:"gb_month"`
	GBOut        float64 `json:"gb_out"`
	ThousandPuts float64 `json:"thousand_puts"` // and listings
	ThousandGets float64 `json:"thousand_gets"`
}

// StandardPrices returns those of S3 Standard.
func StandardPrices() Prices {
	return Prices{GBMonth: 0.023, GBOut: 0.09, ThousandPuts: 0.005, ThousandGets: 0.0004}
}

// gigabyte is the unit that S3 bills in.
const gigabyte = 1 << 30

// Dollars estimates what a cost comes to.
func (c Cost) Dollars(p Prices) float64 {
	return float64(c.BytesRead+c.ProverBytes)/gigabyte*p.GBOut +
		float64(c.Reads)/1000*p.ThousandGets + float64(c.Writes+c.Lists)/1000*p.ThousandPuts
}

// An Event is one round of auditing, or a run of scheduled rounds that found
// nothing new.
type Event struct {
	Time  time.Time `json:"time"`
	Until time.Time `json:"until"`
	// Kind is "scheduled", "audit", "repair" or "key rebuild".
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

func (e *Event) eventful() bool { return e.Damaged+e.Repaired+e.Pieces+e.Objects > 0 }

// absorb adds a later event to e, if it says the same and is soon enough.
func (e *Event) absorb(next Event, within time.Duration) bool {
	if e.Kind != kindScheduled || next.Kind != kindScheduled || e.State != next.State ||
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
