package por

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

// Prover is a proving algorithm, and may lie. It declines a challenge by
// returning nil, nil. An error is a reason to stop asking, and ends extraction.
type Prover[E, C any] func(c C) ([]E, error)

// ErrNoAnswer means that a prover did not give up a block within the tries allowed.
var ErrNoAnswer = errors.New("the prover gave no acceptable pair of responses")

// Limits of the exhaustive search.
const (
	maxSearchChallenges = 1 << 20
	maxSearchResponses  = 1 << 26 // challenges times messages
)

// ExtractNearest is the paper's extractor (Figures 2, 4 and 8), for blocks of
// one element. It asks every challenge, tries every message, and returns the
// first of those whose responses are nearest the prover's. What follows the
// expected response is ignored, as τ is in the keyed schemes.
//
// It refuses more than 2^20 challenges, or 2^26 challenges times messages.
func ExtractNearest[E comparable, C any](scheme General[E, C], code *ReedSolomon[E], prover Prover[E, C]) ([]E, error) {
	q, _ := code.field.Order().Float64()
	limit := min(maxSearchChallenges, int(maxSearchResponses/math.Pow(q, float64(code.k))))
	var challenges []C
	for c := range scheme.All() {
		if len(challenges) == limit {
			return nil, errors.New("extract by exhaustive search: there are too many challenges and messages; use a smaller field or code")
		}
		challenges = append(challenges, c)
	}
	answers := make([][]E, len(challenges))
	for i, c := range challenges {
		answer, err := prover(c)
		if err != nil {
			return nil, fmt.Errorf("extract by exhaustive search: ask the prover: %w", err)
		}
		answers[i] = slices.Clone(answer)
	}

	var nearest []E
	var err error
	least, message := math.MaxInt, make([]E, code.k)
	vectors(code.field, message, 0, func() bool {
		blocks, distance := scalarBlocks(code.evaluate(message)), 0
		for i := 0; i < len(challenges) && distance < least; i++ {
			var want []E
			if want, err = scheme.Respond(challenges[i], blocks); err != nil {
				return false
			}
			if got := answers[i]; !slices.Equal(got[:min(len(got), len(want))], want) {
				distance++
			}
		}
		if distance < least {
			least, nearest = distance, slices.Clone(message)
		}
		return true
	})
	if err != nil {
		return nil, fmt.Errorf("extract by exhaustive search: %w", err)
	}
	return nearest, nil
}

func scalarBlocks[E any](word []E) Blocks[E] {
	return func(i int) ([]E, error) {
		if i >= len(word) {
			return nil, fmt.Errorf("the code has only %d blocks", len(word))
		}
		return word[i : i+1], nil
	}
}

// ExtractBlock gets block i, followed by its tag, from an MSWV2 prover. Each try
// asks a random challenge that involves the block, and then the same with
// another coefficient there. If both responses are acceptable their difference
// is a multiple of the block. When the tries run out it returns ErrNoAnswer.
//
// A prover that is right on a share p of those challenges fails a try with a
// chance of about 1 − p². Calls may run at once if rand, key and prover allow it.
func (s *Scheme[E]) ExtractBlock(rand io.Reader, key *Key[E], prover Prover[E, Challenge[E]], i, tries int) ([]E, error) {
	var err error
	switch p := s.params; {
	case p.Kind != MSWV2 || p.q() < 3:
		err = fmt.Errorf("that needs the %v scheme over a field of at least 3 elements", MSWV2)
	case i < 0 || i >= p.N:
		err = fmt.Errorf("there are only %d blocks", p.N)
	case tries < 1:
		err = errors.New("that needs at least one try")
	}
	for try := 0; err == nil; try++ {
		var block []E
		if try == tries {
			err = ErrNoAnswer
		} else if block, err = s.tryBlock(rand, key, prover, i); block != nil {
			return block, nil
		}
	}
	return nil, fmt.Errorf("extract block %d from a prover: %w", i, err)
}

// tryBlock returns nil, nil if a response is not acceptable.
func (s *Scheme[E]) tryBlock(rand io.Reader, key *Key[E], prover Prover[E, Challenge[E]], i int) ([]E, error) {
	f := s.field
	others, err := s.drawTerms(rand, s.params.N-1, s.params.L-1)
	if err != nil {
		return nil, err
	}
	at := len(others)
	for ; at > 0 && others[at-1].Index >= i; at-- {
		others[at-1].Index++
	}
	var v [2]E
	var responses [2][]E
	for j := range v {
		if v[j], err = randomUnit(f, rand, v[0]); err != nil {
			return nil, err
		}
		c := slices.Concat(others[:at], Challenge[E]{{i, v[j]}}, others[at:])
		// The prover gets a copy, lest it change what it is judged by.
		response, err := prover(slices.Clone(c))
		if err != nil {
			return nil, err
		}
		if ok, err := key.Verify(c, response); !ok {
			return nil, err
		}
		responses[j] = slices.Clone(response)
	}
	block := make([]E, len(responses[0]))
	f.AddScaled(block, f.Inv(f.Sub(v[0], v[1])), responses[0])
	f.AddScaled(block, f.Inv(f.Sub(v[1], v[0])), responses[1])
	return block, nil
}

// Extract calls ExtractBlock on each block in turn until it has n − d + 1, which
// determine the message, and hands each to found. The rest are erasures for the
// code to fill. It returns ErrTooFewBlocks as soon as d blocks have not come.
func (s *Scheme[E]) Extract(rand io.Reader, key *Key[E], prover Prover[E, Challenge[E]], tries int, found func(i int, block []E) error) error {
	missing := 0
	for i := 0; i-missing <= s.params.N-s.params.D; i++ {
		block, err := s.ExtractBlock(rand, key, prover, i, tries)
		if errors.Is(err, ErrNoAnswer) {
			missing++
			if missing == s.params.D {
				return fmt.Errorf("extract from a prover: %w: it withheld %d of the first %d", ErrTooFewBlocks, missing, i+1)
			}
			continue
		}
		if err == nil {
			err = found(i, block)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
