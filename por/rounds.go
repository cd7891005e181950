package por

import (
	"fmt"
	"sort"
)

const (
	maxRounds     = 8
	roundGrowth   = 4
	maxChallenges = 1 << 28
)

// Round is one hypothesis test, fixed before any response is seen. Its
// challenges are drawn afresh, and no earlier response counts towards it.
type Round struct {
	Challenges   int     // how many to ask
	Needed       int     // the prover passes with this many correct responses, or more
	Significance float64 // a prover at the threshold passes with no more than this chance
}

// SampleSize returns the fewest Basic challenges, drawn without replacement,
// that pass the test at the given significance if all are answered correctly.
// It is never more than n.
func SampleSize(n, d int, significance float64) (int, error) {
	rounds, err := BasicRounds(n, d, significance, 1)
	if err != nil {
		return 0, err
	}
	return rounds[0].Challenges, nil
}

// BasicRounds plans up to 8 tests of the Basic scheme, each without
// replacement, such that a prover at the threshold passes any of them with a
// chance below significance.
//
// The first round is that of SampleSize, so an honest prover pays nothing for
// the others. They share the significance that it leaves unspent, and each is
// four times the last, up to n, so that it can bear some wrong responses.
func BasicRounds(n, d int, significance float64, rounds int) ([]Round, error) {
	if d < 1 || d > n {
		return nil, fmt.Errorf("plan a test of %d blocks: the distance is %d, but must be from 1 to the number of blocks", n, d)
	}
	good := BasicNull(n, d)
	return planRounds(significance, rounds, min(n, maxChallenges), func(t, g int) float64 { return HypergeometricP(n, good, t, g) })
}

// BinomialRounds is BasicRounds for any scheme's threshold, with challenges
// drawn with replacement. With one round it gives the sample size.
func BinomialRounds(threshold, significance float64, rounds int) ([]Round, error) {
	if !isLevel(threshold) {
		return nil, fmt.Errorf("plan a test: the threshold is %v, but must lie between 0 and 1", threshold)
	}
	return planRounds(significance, rounds, maxChallenges, func(t, g int) float64 { return BinomialP(threshold, t, g) })
}

func planRounds(significance float64, rounds, limit int, pValue func(t, g int) float64) ([]Round, error) {
	if !isLevel(significance) {
		return nil, fmt.Errorf("plan a test: the significance is %v, but must lie between 0 and 1", significance)
	}
	if rounds < 1 || rounds > maxRounds {
		return nil, fmt.Errorf("plan a test: %d rounds were asked for, but there can be from 1 to %d", rounds, maxRounds)
	}
	plan := make([]Round, rounds)
	level, t := significance, 0
	for i := range plan {
		fewest := sort.Search(limit+1, func(t int) bool { return pValue(t, t) < level })
		if fewest > limit {
			return nil, fmt.Errorf("plan a test at significance %v: it would take more than %d challenges; use more parity", significance, limit)
		}
		t = max(fewest, min(t*roundGrowth, limit))
		needed := sort.Search(t, func(g int) bool { return pValue(t, g) < level })
		plan[i] = Round{Challenges: t, Needed: needed, Significance: level}
		if i == 0 && rounds > 1 {
			// The first round keeps what it spends, and an equal share of the rest.
			spent := pValue(t, t)
			level = (significance - spent) / float64(rounds)
			plan[0].Significance = spent + level
		}
	}
	return plan, nil
}
