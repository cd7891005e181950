package audit

import (
	"fmt"
	"slices"
	"time"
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

// Their places in these lists stand for methods and guarantees in the ledger.
const (
	methodDirect = iota
	methodFullRead
	methodProver
	methodProverFull
)

const (
	guaranteeUnconditional = iota
	guaranteeComputational
	guaranteeGCM
)

var (
	methodNames    = []string{"direct", "full read", "prover", "prover, full"}
	guaranteeNames = []string{"unconditional", "computational", "gcm"}
)

// relabel corrects the guarantee of stored evidence. A ledger may call seeded
// challenges unconditional, although they rest on AES.
func (e *evidence) relabel() {
	if e.Method == methodProverFull {
		e.Guarantee = guaranteeComputational
	}
}

// relabel does the same for a test in the history, which may be nil.
func (t *Test) relabel() {
	if t != nil && t.Method == methodNames[methodProverFull] {
		t.Guarantee = guaranteeNames[guaranteeComputational]
	}
}

// weaker returns the test that cleared its threshold by less. Either may be nil.
func weaker(a, b *Test) *Test {
	if a == nil || b != nil && b.LowerBound-b.Threshold < a.LowerBound-a.Threshold {
		return b
	}
	return a
}
