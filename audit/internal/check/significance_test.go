package check

import (
	"math"
	"testing"

	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

const mib = 1 << 20

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAllTestsOfASegmentStayWithinTheSignificance(t *testing.T) {
	for _, layout := range []segment.Layout{{Data: 1, Parity: 1}, {Data: 8, Parity: 2}, {Data: 63, Parity: 1}} {
		for _, size := range []int{1, mib, layout.Capacity()} {
			for _, confidence := range []float64{0.5, 0.999, MaxConfidence} {
				for _, req := range []struct{ prover, full bool }{{}, {prover: true}, {prover: true, full: true}} {
					s, spent := segment.Info{Size: size, Layout: layout}, 0.0
					if req.prover {
						first, narrowing, err := ProverTests(req.full, confidence)
						must(t, err)
						spent = first.Significance + math.Log2(proof.MaxSegments)*narrowing.Significance
					}
					tests, err := DirectTests(s, DirectSignificance(confidence, req.prover))
					must(t, err)
					for _, test := range tests {
						spent += test.Significance
						if por.HypergeometricBound(s.N(), test.Challenges, test.Challenges, test.Significance) <= por.BasicThreshold(s.N(), s.Distance()) {
							t.Errorf("%+v: a sound store cannot pass %+v", s, test)
						}
					}
					if spent > (1-confidence)*(1+1e-12) {
						t.Errorf("%+v, %+v: %v spent", s, req, spent)
					}
				}
			}
		}
	}
}

// These are the figures in the documentation.
func TestChallengesOfAFullSegment(t *testing.T) {
	s := segment.Info{Size: 64 * mib, Layout: segment.DefaultLayout(1)}
	for prover, want := range map[bool][3]int{false: {66, 264, 106}, true: {88, 352, 124}} {
		tests, err := DirectTests(s, DirectSignificance(0.999, prover))
		must(t, err)
		if got := [3]int{tests[FirstTest].Challenges, tests[SuspectTest].Challenges, tests[RepairedTest].Challenges}; got != want {
			t.Errorf("with prover %v: %v challenges, want %v", prover, got, want)
		}
	}
}
