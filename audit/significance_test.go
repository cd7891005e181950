package audit

import (
	"errors"
	"math"
	"testing"

	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/por"
)

// levelOf returns the least significance that a direct test's bound can have
// been computed at.
func levelOf(s segment.Info, test *Test) float64 {
	good := int(math.Round(test.LowerBound * float64(s.N())))
	return por.HypergeometricP(s.N(), good-1, test.Challenges, test.Correct)
}

func TestFallbackSharesTheSignificance(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", 4*mib)
	refusing := w.tappedProver(func(*proof.Query, [][]byte) error { return errors.New("refused") })
	for _, confidence := range []float64{0.9, DefaultConfidence, 0.999999} {
		_, narrowing, err := proverRounds(false, confidence)
		check(t, err)
		proved := w.audit(Request{Prover: w.prover(nil), Confidence: confidence}, Healthy).Evidence.Weakest
		direct := w.audit(Request{Prover: refusing, Confidence: confidence}, Healthy).Evidence.Weakest
		spent := math.Pow(proved.LowerBound, float64(proved.Challenges)) + 12*narrowing.Significance + levelOf(e.Info, direct)
		if spent > 1-confidence || direct.Method != "direct" || direct.LowerBound <= direct.Threshold || direct.Confidence != confidence {
			t.Errorf("%v spent in all, after %+v", spent, direct)
		}
	}
}

func TestRepairSharesTheSignificance(t *testing.T) {
	w := newWorld(t, 1)
	e := w.add("/f", 4*mib)
	first := w.audit(Request{}, Healthy).Evidence.Weakest
	w.spoil(e, e.N()-e.K())
	repaired := w.audit(Request{}, Healthy).Evidence.Weakest
	if spent := levelOf(e.Info, first) + levelOf(e.Info, repaired); spent > 1-DefaultConfidence || repaired.LowerBound <= repaired.Threshold {
		t.Errorf("%v spent on %+v and %+v", spent, first, repaired)
	}
}

// A round that rewrites a lost segment goes on to those that have no verdict,
// and they may have spent their share on the prover already.
func TestFailedProverIsNotAskedAgainInARound(t *testing.T) {
	w := newWorld(t, 1)
	entries, queries := w.addMany(1, 50_000), 0
	prover := w.tappedProver(func(*proof.Query, [][]byte) error { queries++; return errors.New("refused") })
	ctx, r, err := w.begin(t.Context(), "audit", Request{Prover: prover})
	check(t, err)
	defer r.end()
	for range 2 {
		if direct, err := r.prove(ctx, entries); err != nil || len(direct) != 1 || queries != 1 {
			t.Fatalf("%d queries, %d segments left: %v", queries, len(direct), err)
		}
	}
}

func TestAllTestsOfASegmentStayWithinTheSignificance(t *testing.T) {
	for _, layout := range []segment.Layout{{Data: 1, Parity: 1}, {Data: 8, Parity: 2}, {Data: 63, Parity: 1}} {
		for _, size := range []int{1, mib, layout.Capacity()} {
			for _, confidence := range []float64{0.5, DefaultConfidence, maxConfidence} {
				for _, req := range []Request{{}, {Prover: new(Prover)}, {Prover: new(Prover), Full: true}} {
					req.Confidence = confidence
					s, spent := segment.Info{Size: size, Layout: layout}, 0.0
					if req.Prover != nil {
						first, narrowing, err := proverRounds(req.Full, confidence)
						check(t, err)
						spent = first.Significance + math.Log2(proof.MaxSegments)*narrowing.Significance
					}
					tests, err := directTests(s, (&round{Request: req}).directSignificance())
					check(t, err)
					for _, test := range tests {
						spent += test.significance
						if por.HypergeometricBound(s.N(), test.challenges, test.challenges, test.significance) <= por.BasicThreshold(s.N(), s.Distance()) {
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
	for prover, want := range map[*Prover][3]int{nil: {66, 264, 106}, new(Prover): {88, 352, 124}} {
		tests, err := directTests(s, (&round{Request: Request{Prover: prover, Confidence: DefaultConfidence}}).directSignificance())
		check(t, err)
		if got := [3]int{tests[firstTest].challenges, tests[suspectTest].challenges, tests[repairedTest].challenges}; got != want {
			t.Errorf("with prover %v: %v challenges, want %v", prover != nil, got, want)
		}
	}
}
