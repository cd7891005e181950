package por

import (
	"fmt"
	"math"
	"sort"
)

// MaxBlocks returns the largest n at which a Multiblock prover with the given
// success is sure to give up the message: exactly (Theorem 2.4), and by the
// estimate of Theorem 4.1. Over a large field it holds for version 2 as well.
func MaxBlocks(l, d int, success float64) (exact, estimate int, err error) {
	if l < 1 || d < 1 || !(success > 0.5 && success < 1) {
		return 0, 0, fmt.Errorf("find the largest n for ℓ = %d, d = %d and success %v: ℓ and d must be positive, and success between 0.5 and 1", l, d, success)
	}
	// Success must exceed the threshold, so a tie within rounding is a failure.
	const rounding = 4e-16
	need := 2*(1-success) + rounding
	bound := float64(l) * float64(d) / -math.Log1p(-min(need, 1))
	// The estimate falls short by less than ℓ + d.
	if bound+float64(l)+float64(d) >= maxBlocks {
		return 0, 0, fmt.Errorf("find the largest n for ℓ = %d, d = %d and success %v: it is beyond the limit of %d", l, d, success, maxBlocks)
	}
	estimate = max(int(math.Ceil(bound))-1, 0)
	from := max(estimate, l, d)
	exact = from + sort.Search(l+d, func(i int) bool { return HypergeometricP(from+i+1, d, l, 1) <= need })
	return exact, estimate, nil
}

// StorageBound returns the fewest bits that a verifier can keep if a black-box
// extractor is always to recover a random message: the bits of the message,
// less those of all γ responses together (Theorem 6.1), or zero.
//
// It is zero for each Kind, whose responses determine the message without a key.
func StorageBound(messageBits, log2Challenges, responseBits float64) float64 {
	if responseBits == 0 { // γ may overflow to infinity
		return messageBits
	}
	return max(0, messageBits-math.Exp2(log2Challenges)*responseBits)
}
