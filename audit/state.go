package audit

import (
	"time"

	"github.com/porfs/porfs/audit/internal/ledger"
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

func (s State) String() string { return ledger.State(s).String() }

// MarshalText implements encoding.TextMarshaler.
func (s State) MarshalText() ([]byte, error) { return ledger.State(s).MarshalText() }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *State) UnmarshalText(text []byte) error { return (*ledger.State)(s).UnmarshalText(text) }

// Counts has the number of segments in each state.
type Counts struct {
	Healthy  int `json:"healthy"`
	Unproven int `json:"unproven"`
	Degraded int `json:"degraded"`
	Lost     int `json:"lost"`
}

// Total returns the number of segments.
func (c Counts) Total() int { return c.Healthy + c.Unproven + c.Degraded + c.Lost }

func newCounts(c ledger.Counts) Counts {
	return Counts{c[ledger.Healthy], c[ledger.Unproven], c[ledger.Degraded], c[ledger.Lost]}
}

// A Test is the evidence from one hypothesis test of one segment.
type Test struct {
	Time time.Time `json:"time"`
	// Method is "direct", "full read", "prover" or "prover, full"; for tickets, their scheme.
	Method string `json:"method"`
	// Guarantee is "unconditional"; "computational" if the tags are derived or
	// the challenges were expanded from a seed; or "gcm" if the pads are lost and
	// only GCM tags were checked.
	Guarantee  string `json:"guarantee"`
	Challenges int    `json:"challenges"`
	Correct    int    `json:"correct"`
	// With that Confidence, the store's success is at least LowerBound. If that
	// exceeds Threshold, the segment can be extracted.
	Confidence float64 `json:"confidence"`
	LowerBound float64 `json:"lower_bound"`
	Threshold  float64 `json:"threshold"`
}

// newTest returns a copy of t, which may be nil.
func newTest(t *ledger.Test) *Test {
	if t == nil {
		return nil
	}
	return new(Test(*t))
}
