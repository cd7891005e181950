package audit

import (
	"errors"
	"math"
	"testing"

	"github.com/porfs/porfs/audit/internal/check"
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
		_, narrowing, err := check.ProverTests(false, confidence)
		must(t, err)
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
