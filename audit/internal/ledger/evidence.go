package ledger

import (
	"encoding/binary"
	"math"
	"time"
)

// A Method is how a segment was tested.
type Method uint8

// The methods. Their numbers are stored.
const (
	MethodDirect Method = iota
	MethodFullRead
	MethodProver
	MethodProverFull
)

// A Guarantee is what a test's result rests on.
type Guarantee uint8

// The guarantees. Their numbers are stored.
const (
	GuaranteeUnconditional Guarantee = iota
	GuaranteeComputational
	GuaranteeGCM
)

var (
	methodNames    = []string{"direct", "full read", "prover", "prover, full"}
	guaranteeNames = []string{"unconditional", "computational", "gcm"}
)

func (m Method) String() string    { return methodNames[m] }
func (g Guarantee) String() string { return guaranteeNames[g] }

// Evidence is a Test in few bytes, since there is one for every segment.
type Evidence struct {
	UnixNano                     int64 // zero if there has been no test
	Method                       Method
	Guarantee                    Guarantee
	Challenges, Correct          uint32
	Confidence, Bound, Threshold float64
}

// evidenceSize is that of the fields in the log, where they lie in order and little-endian.
const evidenceSize = 42

func (e Evidence) encode(b []byte) []byte {
	le := binary.LittleEndian
	b = append(le.AppendUint64(b, uint64(e.UnixNano)), byte(e.Method), byte(e.Guarantee))
	b = le.AppendUint32(le.AppendUint32(b, e.Challenges), e.Correct)
	for _, f := range [...]float64{e.Confidence, e.Bound, e.Threshold} {
		b = le.AppendUint64(b, math.Float64bits(f))
	}
	return b
}

func decodeEvidence(b []byte) Evidence {
	le := binary.LittleEndian
	return Evidence{
		int64(le.Uint64(b)), Method(b[8]), Guarantee(b[9]), le.Uint32(b[10:]), le.Uint32(b[14:]),
		math.Float64frombits(le.Uint64(b[18:])), math.Float64frombits(le.Uint64(b[26:])), math.Float64frombits(le.Uint64(b[34:])),
	}
}

// Tested reports whether there has been a test.
func (e Evidence) Tested() bool { return e.UnixNano != 0 }

// Time returns when the test was made.
func (e Evidence) Time() time.Time { return time.Unix(0, e.UnixNano) }

// Test returns the evidence in its long form.
func (e Evidence) Test() *Test {
	return &Test{
		Time: e.Time(), Method: e.Method.String(), Guarantee: e.Guarantee.String(),
		Challenges: int(e.Challenges), Correct: int(e.Correct),
		Confidence: e.Confidence, LowerBound: e.Bound, Threshold: e.Threshold,
	}
}

// A Test is one hypothesis test of one segment. audit.Test documents its fields.
type Test struct {
	Time       time.Time `json:"time"`
	Method     string    `json:"method"`
	Guarantee  string    `json:"guarantee"`
	Challenges int       `json:"challenges"`
	Correct    int       `json:"correct"`
	Confidence float64   `json:"confidence"`
	LowerBound float64   `json:"lower_bound"`
	Threshold  float64   `json:"threshold"`
}

// Weaker returns the test that cleared its threshold by less. Either may be nil.
func Weaker(a, b *Test) *Test {
	if a == nil || b != nil && b.LowerBound-b.Threshold < a.LowerBound-a.Threshold {
		return b
	}
	return a
}
