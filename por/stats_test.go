package por

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/mathext"
)

func TestHypergeometricPIsExact(t *testing.T) {
	rng := rand.New(seeded(22))
	for trial := range 400 {
		gamma := 1 + rng.IntN([]int{30, 5e9}[trial%2])
		good, asked := rng.IntN(gamma+1), rng.IntN(min(gamma, 40)+1)
		g, tail := rng.IntN(asked+1), new(big.Int)
		for i := g; i <= asked; i++ {
			tail.Add(tail, mul(binomial(good, i), binomial(gamma-good, asked-i)))
		}
		if got, want := HypergeometricP(gamma, good, asked, g), ratio(tail, binomial(gamma, asked)); !near(got, want, 1e-12) {
			t.Errorf("HypergeometricP(%d, %d, %d, %d) = %v, want %v", gamma, good, asked, g, got, want)
		}
	}
}

func TestBinomialPAtLargeCounts(t *testing.T) {
	for _, asked := range []int{1e6, 1e7, maxChallenges, 4e9} {
		// By symmetry, half of everything and half of the middle term.
		middle := 1 / math.Sqrt(math.Pi*float64(asked)/2)
		if got, want := BinomialP(0.5, asked, asked/2), (1+middle)/2; !near(got, want, 1e-9) {
			t.Errorf("half of %d: got %v, want %v", asked, got, want)
		}
		// Away from the peak, the incomplete beta function is good to a few digits.
		for _, threshold := range []float64{0.5, 0.9, 0.999, 1 - 1e-8} {
			peak := float64(asked) * threshold
			g := min(asked, int(peak+4*math.Sqrt(peak*(1-threshold))))
			if got, want := BinomialP(threshold, asked, g), mathext.RegIncBeta(float64(g), float64(asked-g+1), threshold); !near(got, want, 1e-4) {
				t.Errorf("%d of %d at %v: got %v, want %v", g, asked, threshold, got, want)
			}
		}
	}
	if BinomialP(0, 5, 1) != 0 || BinomialP(0, 5, 0) != 1 || BinomialP(1, 5, 5) != 1 {
		t.Error("wrong p-value for a prover that is never or always right")
	}
}

func TestSampleSize(t *testing.T) {
	for _, c := range []struct{ n, d, want int }{{20480, 4097, 66}, {10, 3, 9}, {2, 2, 2}, {1, 1, 1}, {5e9, 1e9, 66}, {5e9, 1000, 68602569}} {
		if got, err := SampleSize(c.n, c.d, 0.001); got != c.want {
			t.Errorf("n = %d, d = %d: got %d, %v, want %d", c.n, c.d, got, err, c.want)
		}
	}
	if got := must(BinomialRounds(0.99, 0.01, 1))[0].Challenges; got != 459 {
		t.Errorf("threshold 0.99 at 99%%: got %d, want 459", got)
	}
}

func TestBoundsAgreeWithTests(t *testing.T) {
	rng := rand.New(seeded(23))
	for range 500 {
		n := 1 + rng.IntN(300)
		d, asked := 1+rng.IntN(n), 1+rng.IntN(n)
		g, level := asked-rng.IntN(asked/4+1), math.Pow(10, -0.5-3*rng.Float64())
		threshold, good := BasicThreshold(n, d), BasicNull(n, d)
		if 2*good > 2*n-d || 2*(good+1) <= 2*n-d {
			t.Fatalf("BasicNull(%d, %d) = %d", n, d, good)
		}
		if (BinomialP(threshold, asked, g) < level) != (LowerBound(asked, g, level) > threshold) {
			t.Errorf("binomial: n = %d, d = %d, %d of %d at %v", n, d, g, asked, level)
		}
		if (HypergeometricP(n, good, asked, g) < level) != (HypergeometricBound(n, asked, g, level) > threshold+1e-12) {
			t.Errorf("hypergeometric: n = %d, d = %d, %d of %d at %v", n, d, g, asked, level)
		}
	}
}

// The chance of passing any round, worked out and not sampled.
func TestRoundsKeepTheSignificance(t *testing.T) {
	rng := rand.New(seeded(24))
	for trial := range 200 {
		n := 2 + rng.IntN([]int{30, 30000}[trial%2])
		d, level, rounds := 1+n/10+rng.IntN(n-n/10), math.Pow(10, -0.5-6*rng.Float64()), 1+rng.IntN(4)
		plan, pValue := must(BasicRounds(n, d, level, rounds)), func(t, g int) float64 { return HypergeometricP(n, BasicNull(n, d), t, g) }
		if trial%3 == 0 {
			plan, pValue = must(BinomialRounds(BasicThreshold(n, d), level, rounds)), func(t, g int) float64 { return BinomialP(BasicThreshold(n, d), t, g) }
		}
		spent := 0.0
		for _, r := range plan {
			spent += r.Significance
			if !(pValue(r.Challenges, r.Needed) <= r.Significance && pValue(r.Challenges, r.Needed-1) >= r.Significance) {
				t.Errorf("n = %d, d = %d: %+v needs too many or too few", n, d, r)
			}
		}
		if first := plan[0].Challenges; len(plan) != rounds || !near(spent, level, 1e-12) || pValue(first-1, first-1) < level {
			t.Errorf("n = %d, d = %d at %v: %+v", n, d, level, plan)
		}
	}
}

func TestProverAtTheThresholdInSimulation(t *testing.T) {
	const n, d, level, audits = 200, 80, 0.05, 20000
	rng := rand.New(seeded(25))
	order := rng.Perm(n)
	// passes counts the audits that a prover holding blocks 0 to good − 1 passes.
	passes := func(plan []Round, good int, replace bool) (passed int) {
		for range audits {
			if slices.ContainsFunc(plan, func(r Round) bool {
				correct := 0
				for i := range r.Challenges {
					block := rng.IntN(n)
					if !replace {
						j := i + rng.IntN(n-i)
						order[i], order[j] = order[j], order[i]
						block = order[i]
					}
					if block < good {
						correct++
					}
				}
				return correct >= r.Needed
			}) {
				passed++
			}
		}
		return passed
	}
	for _, replace := range []bool{false, true} {
		plan := must(BasicRounds(n, d, level, 3))
		if replace {
			plan = must(BinomialRounds(BasicThreshold(n, d), level, 3))
		}
		if got := passes(plan, BasicNull(n, d), replace); got > level*audits || got < level*audits/2 {
			t.Errorf("%+v: a prover at the threshold passed %d of %d", plan, got, audits)
		}
		if got := passes(plan, n-n/20, replace); got < 0.99*audits {
			t.Errorf("%+v: a prover with success 0.95 passed only %d of %d", plan, got, audits)
		}
		// What the plan is there to prevent: repeating a test at full significance.
		if got := passes(slices.Repeat(plan[:1], 3), BasicNull(n, d), replace); got < 2*level*audits {
			t.Errorf("the simulation misses the cost of repeating a test: %d of %d", got, audits)
		}
	}
}

func TestStatisticsRefuseNonsense(t *testing.T) {
	for i, v := range []float64{
		HypergeometricP(10, 11, 5, 5), HypergeometricP(10, 5, 11, 5), HypergeometricP(10, 5, 5, 6),
		BinomialP(1.1, 5, 5), BinomialP(math.NaN(), 5, 5), BinomialP(0.5, 5, 6),
		LowerBound(5, 6, 0.1), LowerBound(5, 5, 0), HypergeometricBound(4, 5, 5, 0.1),
	} {
		if !math.IsNaN(v) {
			t.Errorf("value %d is %v, want NaN", i, v)
		}
	}
	if BinomialP(0.9, 0, 0) != 1 || HypergeometricP(10, 8, 0, 0) != 1 || LowerBound(0, 0, 0.1) != 0 || HypergeometricBound(10, 0, 0, 0.1) != 0 {
		t.Error("no challenges count as evidence")
	}
	second := func(_ []Round, err error) error { return err }
	errs := []error{
		second(BasicRounds(10, 0, 0.1, 1)), second(BasicRounds(10, 11, 0.1, 1)),
		second(BasicRounds(10, 3, 0, 1)), second(BasicRounds(10, 3, math.NaN(), 1)),
		second(BasicRounds(10, 3, 0.1, 0)), second(BasicRounds(10, 3, 0.1, maxRounds+1)),
		second(BinomialRounds(1, 0.1, 1)), second(BinomialRounds(1-1e-12, 0.1, 1)),
	}
	if i := slices.Index(errs, nil); i >= 0 {
		t.Errorf("plan %d was accepted", i)
	}
}
