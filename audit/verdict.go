package audit

import (
	"fmt"
	"math/bits"
	"strconv"
	"strings"
	"time"

	"github.com/porfs/porfs/backend/segment"
)

// A verdict is what is known of one segment. The zero verdict is that of one
// that has never been tested.
type verdict struct {
	evidence
	trouble *trouble // nil if the latest test passed; never changed once stored
}

// evidence is a Test in few bytes, as there is one for every segment.
type evidence struct {
	Time                         int64 // Unix nanoseconds, or zero
	Method, Guarantee            uint8
	Challenges, Correct          uint32
	Confidence, Bound, Threshold float64
}

func (e evidence) time() time.Time { return time.Unix(0, e.Time) }

func (e evidence) test() *Test {
	return &Test{
		Time: e.time(), Method: methodNames[e.Method], Guarantee: guaranteeNames[e.Guarantee],
		Challenges: int(e.Challenges), Correct: int(e.Correct),
		Confidence: e.Confidence, LowerBound: e.Bound, Threshold: e.Threshold,
	}
}

// trouble is why a segment cannot be called healthy. A sample can miss damage,
// so a later one that passes does not clear it.
type trouble struct {
	Since time.Time `json:"since"`
	// Tries counts the attempts to clear it, and spaces them out.
	Tries int       `json:"tries,omitempty"`
	Tried time.Time `json:"tried,omitzero"`
	Cause string    `json:"cause,omitempty"` // why the latest did not succeed

	// Suspected is when a read, an upload or a prover last pointed at damage.
	// It takes a full read to clear.
	Suspected time.Time `json:"suspected,omitzero"`
	// Unanswered are challenges that the store still owes an answer to.
	Unanswered []int `json:"unanswered,omitempty"`

	Pieces    pieceSet `json:"pieces,omitempty"`    // seen to be damaged
	Oversized pieceSet `json:"oversized,omitempty"` // of those, the ones that only a listing can tell
	Records   int      `json:"records,omitempty"`   // damaged; an estimate unless Counted
	Counted   bool     `json:"counted,omitempty"`

	Lost       bool            `json:"lost,omitempty"`
	LostRanges []segment.Range `json:"lost_ranges,omitempty"`
}

func (t *trouble) state() State {
	switch {
	case t.Lost:
		return Lost
	case t.Pieces != 0:
		return Degraded
	}
	return Unproven
}

// needsReading reports whether no sample can clear the trouble.
func (t *trouble) needsReading() bool {
	return t != nil && (t.Pieces != 0 || !t.Suspected.IsZero())
}

// danger is the share of a segment's parity that damage has used up. What is
// already lost can wait.
func (t *trouble) danger(s segment.Info) float64 {
	if t == nil || t.Lost {
		return -1
	}
	return float64(t.Records) / float64(s.N()-s.K())
}

func (t *trouble) describe(s segment.Info) string {
	var parts []string
	switch {
	case t.Pieces != 0 && t.Records == 0:
		parts = append(parts, fmt.Sprintf("bytes were added to %v", t.Pieces))
	case t.Pieces != 0:
		about := "about "
		if t.Counted {
			about = ""
		}
		parts = append(parts, fmt.Sprintf("%s%d of %d records missing or spoilt (%d can be spared), in %v",
			about, t.Records, s.N(), s.N()-s.K(), t.Pieces))
	case !t.Suspected.IsZero():
		parts = append(parts, "suspected of damage, and not yet read in full")
	}
	if t.Cause != "" {
		parts = append(parts, t.Cause)
	}
	return strings.Join(parts, "; ")
}

// A pieceSet has a bit for each piece of a segment.
type pieceSet uint64

func (p *pieceSet) add(piece int)     { *p |= 1 << piece }
func (p pieceSet) has(piece int) bool { return p&(1<<piece) != 0 }
func (p pieceSet) len() int           { return bits.OnesCount64(uint64(p)) }

func (p pieceSet) list() (pieces []int) {
	for ; p != 0; p &= p - 1 {
		pieces = append(pieces, bits.TrailingZeros64(uint64(p)))
	}
	return pieces
}

func (p pieceSet) String() string {
	var numbers []string
	for _, piece := range p.list() {
		numbers = append(numbers, strconv.Itoa(piece))
	}
	if len(numbers) == 1 {
		return "piece " + numbers[0]
	}
	return "pieces " + strings.Join(numbers, ", ")
}
