package por

import (
	"fmt"
	"math"
	"math/big"
)

// Threshold returns the success that a prover must exceed for extraction to be
// certain: 1 − d*/2γ (Theorem 2.2), and for the keyed schemes, where success is
// averaged over the possible keys, 1 − d*(q − 1)/2γq (Theorem 3.6).
func (p Params) Threshold() float64 { return p.threshold(p.RelativeDistance()) }

// EstimatedThreshold is Threshold from EstimatedDistance: the paper's S₀, S₁
// and S₂. Over a small field it can be too low to be safe.
func (p Params) EstimatedThreshold() float64 { return p.threshold(p.EstimatedDistance()) }

func (p Params) threshold(relative float64) float64 {
	if p.Kind.Keyed() {
		relative *= 1 - 1/p.q()
	}
	return 1 - relative/2
}

// EstimatedDistance returns d*/γ as the paper gives it: by its approximation
// for version 2, one challenge short for version 1, and otherwise exactly.
func (p Params) EstimatedDistance() float64 {
	if p.Validate() != nil {
		return math.NaN()
	}
	q := p.q()
	if p.Kind.dense() {
		return 1 - 1/q/(1-math.Pow(q, -float64(p.N)))
	}
	meets := HypergeometricP(p.N, p.D, p.weight(), 1)
	if p.Kind.linear() {
		return meets * (1 - 1/q)
	}
	return meets
}

// RelativeDistance returns d*/γ: the least share of challenges on which the
// responses for two messages differ. It is Exact in floating point, at any n.
//
// Version 2 searches the distances from d to n. If q is far below d and n·ℓ is
// in the millions, the search may stop early with a lower bound, which is safe.
func (p Params) RelativeDistance() float64 {
	if p.Validate() != nil || !p.Kind.linear() {
		return p.EstimatedDistance()
	}
	q := p.q()
	if p.Kind.dense() {
		return (1 - 1/q) / (1 - math.Pow(q, -float64(p.N)))
	}
	// By Lemma 2.7, a challenge that meets w of the blocks where two messages
	// differ tells them apart with this probability.
	apart := func(w int) float64 { return (1 - 1/q) * (1 - math.Pow(-1/(q-1), float64(w))) }
	// That swings about its limit, but at even w it only rises. So the mean of
	// this floor rises with δ, and bounds every distance yet to be tried.
	floor := func(w int) float64 { return apart(w + w%2) }
	least := math.Inf(1)
	for delta := p.D; delta <= p.N; delta++ {
		rest := hypergeometricMean(p.N, delta, p.L, floor)
		if rest >= least || delta-p.D > searchBudget/p.L {
			return min(least, rest)
		}
		least = min(least, hypergeometricMean(p.N, delta, p.L, apart))
	}
	return least
}

const (
	searchBudget = 1 << 20 // values of δ, times ℓ
	maxExactBits = 1 << 22 // of γ; for version 2, times the terms to be summed
)

// Exact returns γ, the number of challenges, and d*, the distance of the
// response code (Lemmas 2.3, 2.5 and 2.8). For version 2 that is the least over
// every distance from d to n, which a given code need not all have.
// It refuses integers of millions of bits: RelativeDistance and Log2Challenges do not.
func (p Params) Exact() (gamma, distance *big.Int, err error) {
	if err := p.Validate(); err != nil {
		return nil, nil, err
	}
	q, l, work := p.order(), p.weight(), p.Log2Challenges()+1
	switch {
	case !p.Kind.linear():
		work *= float64(min(l, p.N-l)+1) / 256
	case !p.Kind.dense():
		work = (work + 64) * float64(p.N-p.D+1) * float64(l) / 16
	}
	if work > maxExactBits {
		return nil, nil, fmt.Errorf("%v scheme on %d blocks: the exact distance is too large to work out; use the relative distance", p.Kind, p.N)
	}
	one := big.NewInt(1)
	switch {
	case p.Kind.dense():
		all := power(q, p.N)
		return sub(all, one), sub(all, power(q, p.N-1)), nil
	case !p.Kind.linear():
		gamma = binomial(p.N, l)
		return gamma, sub(gamma, binomial(p.N-p.D, l)), nil
	}
	units := sub(q, one)
	gamma = mul(binomial(p.N, l), power(units, l))
	// solutions[w] counts the coefficients, on a support that meets w of the
	// differing blocks, for which the two responses agree: (q − 1)^(ℓ−w)·a_w.
	solutions, a := make([]*big.Int, l+1), one
	for w := range solutions {
		solutions[w] = mul(power(units, l-w), a)
		a = sub(power(units, w), a)
	}
	for delta := p.D; delta <= p.N; delta++ {
		differ := gamma
		for w, count := range solutions {
			differ = sub(differ, mul(mul(binomial(delta, w), binomial(p.N-delta, l-w)), count))
		}
		if distance == nil || differ.Cmp(distance) < 0 {
			distance = differ
		}
	}
	return gamma, distance, nil
}

func sub(a, b *big.Int) *big.Int       { return new(big.Int).Sub(a, b) }
func mul(a, b *big.Int) *big.Int       { return new(big.Int).Mul(a, b) }
func power(a *big.Int, n int) *big.Int { return new(big.Int).Exp(a, big.NewInt(int64(n)), nil) }
func binomial(n, l int) *big.Int       { return new(big.Int).Binomial(int64(n), int64(l)) }
