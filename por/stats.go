package por

import (
	"math"
	"sort"
)

// BasicThreshold returns 1 − d/2n. A prover for the Basic scheme whose success
// exceeds it gives up the message (Theorem 2.1).
func BasicThreshold(n, d int) float64 { return 1 - float64(d)/(2*float64(n)) }

// BasicNull returns the most correct blocks, of n, that do not exceed
// BasicThreshold: the paper's ω − 1, and the "good" of HypergeometricP.
func BasicNull(n, d int) int { return n - (d+1)/2 }

// HypergeometricP is the p-value for challenges drawn without replacement: the
// chance of g or more correct responses in t from a prover that is right on
// good of the gamma challenges. It is NaN, which passes no test, unless
// 0 ≤ good ≤ gamma and 0 ≤ g ≤ t ≤ gamma.
func HypergeometricP(gamma, good, t, g int) float64 {
	if good < 0 || good > gamma || g < 0 || g > t || t > gamma {
		return math.NaN()
	}
	return hypergeometricMean(gamma, good, t, atLeast(g))
}

// hypergeometricMean is the mean of f(i), where i counts the good among t
// things drawn from gamma without replacement.
func hypergeometricMean(gamma, good, t int, f func(i int) float64) float64 {
	mode := (float64(t) + 1) * (float64(good) + 1) / (float64(gamma) + 2)
	return mean(max(0, t-(gamma-good)), int(mode), min(t, good), f, func(i int) float64 {
		return float64(good-i) * float64(t-i) / (float64(i+1) * float64(gamma-good-t+i+1))
	})
}

// BinomialP is the p-value for challenges drawn with replacement: the chance of
// g or more correct responses in t from a prover whose success is threshold.
// It is NaN unless 0 ≤ threshold ≤ 1 and 0 ≤ g ≤ t.
func BinomialP(threshold float64, t, g int) float64 {
	if !(threshold >= 0 && threshold <= 1) || g < 0 || g > t {
		return math.NaN()
	}
	odds := threshold / (1 - threshold)
	return mean(0, int((float64(t)+1)*threshold), t, atLeast(g), func(i int) float64 {
		return odds * float64(t-i) / float64(i+1)
	})
}

func atLeast(g int) func(i int) float64 {
	return func(i int) float64 {
		if i >= g {
			return 1
		}
		return 0
	}
}

// mean is the mean of f over a distribution on the integers from least to most,
// which has one peak, at mode, and in which ratio(i) is P(i+1) / P(i).
//
// Each probability follows from its neighbour, outwards from the largest, and
// their sum sets the scale. Logarithms of factorials would cancel most of their
// digits once the counts are in the billions, and gonum's incomplete beta
// function does not converge near the peak once they are in the millions.
func mean(least, mode, most int, f, ratio func(i int) float64) float64 {
	const negligible = 1e-305
	mode = min(max(mode, least), most)
	all, sum := 1.0, f(mode)
	for i, p := mode, 1.0; i < most && p > negligible; i++ {
		p *= ratio(i)
		all, sum = all+p, sum+p*f(i+1)
	}
	for i, p := mode, 1.0; i > least && p > negligible; i-- {
		p /= ratio(i - 1)
		all, sum = all+p, sum+p*f(i-1)
	}
	return sum / all
}

// LowerBound returns θ_L, the lower bound at confidence 1 − significance on the
// success of a prover that answered g of t challenges, drawn with replacement.
// It is NaN unless 0 ≤ g ≤ t and 0 < significance < 1.
func LowerBound(t, g int, significance float64) float64 {
	if g < 0 || g > t || !isLevel(significance) {
		return math.NaN()
	}
	lo, hi := 0.0, 1.0
	for range 53 {
		if mid := (lo + hi) / 2; BinomialP(mid, t, g) < significance {
			lo = mid
		} else {
			hi = mid
		}
	}
	return lo
}

// HypergeometricBound is LowerBound for t of gamma challenges drawn without
// replacement. It exceeds the threshold exactly when HypergeometricP passes,
// which LowerBound may not once t is a large part of gamma.
func HypergeometricBound(gamma, t, g int, significance float64) float64 {
	if g < 0 || g > t || t > gamma || !isLevel(significance) {
		return math.NaN()
	}
	good := sort.Search(gamma, func(good int) bool { return HypergeometricP(gamma, good, t, g) >= significance })
	return float64(good) / float64(gamma)
}

func isLevel(significance float64) bool { return significance > 0 && significance < 1 }
