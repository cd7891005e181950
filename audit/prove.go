package audit

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/porfs/porfs/audit/internal/proof"
	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
	"github.com/porfs/porfs/por"
)

const (
	// A round with a prover divides its significance before any response is
	// seen, because a prover can choose which tests a segment goes on to.
	firstShare     = 0.8                             // for a group's first query
	narrowingShare = 0.1                             // for the queries that narrow a failure down
	directShare    = 1 - firstShare - narrowingShare // for the direct tests that may follow

	// maxLies is how often a prover may fail a segment that turns out to be
	// sound. Each costs a full read, so after that the audit goes direct.
	maxLies = 2
)

// proverRounds plans the test of a group of segments, and that of each half
// of a group that failed. A segment is in at most one test for each halving.
func proverRounds(full bool, confidence float64) (first, narrowing por.Round, err error) {
	threshold := proof.MaxThreshold
	if full {
		threshold = 0.5
	}
	halvings := float64(bits.Len(proof.MaxSegments - 1))
	a, err := por.BinomialRounds(threshold, (1-confidence)*firstShare, 1)
	if err != nil {
		return first, narrowing, err
	}
	b, err := por.BinomialRounds(threshold, (1-confidence)*narrowingShare/halvings, 1)
	if err != nil {
		return first, narrowing, err
	}
	return a[0], b[0], nil
}

// groupSize returns how many segments fit in one query.
func groupSize(weight int, narrowing por.Round) int {
	return min(proof.MaxSegments, proof.MaxTerms/(weight*narrowing.Challenges))
}

// A proving is the part of a round that goes through a prover.
type proving struct {
	*round
	narrowing   por.Round
	direct      []segment.Entry // what the prover did not settle
	lies        int
	done, total int
}

// prove tests segments through the prover, and returns those that are left to
// be tested directly.
func (r *round) prove(ctx context.Context, entries []segment.Entry) ([]segment.Entry, error) {
	first, narrowing, err := proverRounds(r.Full, r.Confidence)
	if err != nil {
		return nil, err
	}
	p := &proving{round: r, narrowing: narrowing}
	// Responses can be summed only over segments that share α.
	groups, weight, padless := map[keystore.KeyID][]segment.Entry{}, 1, 0
	for _, e := range entries {
		if r.ledger.verdict(e.ID).trouble != nil {
			p.direct = append(p.direct, e) // the store itself owes an answer
			continue
		}
		tags, err := r.opts.Keys.Tags(e.ID[:], e.N())
		if err != nil {
			p.direct = append(p.direct, e)
			padless++
			continue
		}
		scheme, err := proof.Scheme(e.Info)
		if err != nil {
			return nil, err
		}
		groups[tags.KeyID], weight = append(groups[tags.KeyID], e), max(weight, scheme.Params().L)
		p.total++
	}
	if padless > 0 {
		r.note("%s tested directly: a prover's responses cannot be checked without pads", plural(padless, "segment was", "segments were"))
	}
	r.Progress.report("proving", 0, p.total)
	for _, group := range groups {
		for batch := range slices.Chunk(group, groupSize(weight, narrowing)) {
			if err := p.settle(ctx, batch, first); err != nil {
				return nil, err
			}
		}
	}
	if p.proverErr != nil {
		r.note("the audit went direct: %v", p.proverErr)
	}
	return p.direct, nil
}

// settle tests a group, and halves it until a failure is down to one segment.
func (p *proving) settle(ctx context.Context, group []segment.Entry, test por.Round) error {
	passed := false
	if p.proverErr == nil {
		passed, p.proverErr = p.query(ctx, group, test)
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case p.proverErr != nil:
		p.direct = append(p.direct, group...)
		return nil
	case !passed && len(group) > 1:
		if err := p.settle(ctx, group[:len(group)/2], p.narrowing); err != nil {
			return err
		}
		return p.settle(ctx, group[len(group)/2:], p.narrowing)
	case !passed:
		if err := p.examine(ctx, group[0]); err != nil {
			return err
		}
	}
	p.record(func(e *Event) { e.Tested += len(group) })
	p.done += len(group)
	p.Progress.report("proving", p.done, p.total)
	return nil
}

// examine reads a segment that the prover failed: either is at fault.
func (p *proving) examine(ctx context.Context, e segment.Entry) error {
	p.note("segment %v: the prover's responses were wrong", e.ID)
	p.ledger.amend(e.ID, func(_ *evidence, t *trouble) { t.Suspected = time.Now() })
	if err := p.mend(ctx, e); err != nil {
		return err
	}
	if v := p.ledger.verdict(e.ID); v.trouble == nil && v.Method == methodFullRead {
		if p.lies++; p.lies == maxLies {
			p.proverErr = errors.New("the prover answers falsely for segments that are sound")
		}
	}
	return nil
}

// query asks the challenges of one test, each summed over the group. If every
// response is acceptable, it records that each segment passed.
func (p *proving) query(ctx context.Context, group []segment.Entry, test por.Round) (passed bool, err error) {
	q := &proof.Query{Stores: p.pool.Len(), Challenges: test.Challenges}
	if p.Full {
		q.Seed = new(proof.Seed)
		_, _ = rand.Read(q.Seed[:]) // never fails
	}
	var key *por.TagKey
	pads := make([]por.Element, q.Challenges) // Σ vβ
	thresholds := make([]float64, len(group))
	for i, e := range group {
		tags, err := p.opts.Keys.Tags(e.ID[:], e.N())
		if err != nil {
			return false, fmt.Errorf("reading pads: %w", err)
		}
		key = tags.Key
		if thresholds[i], err = addPart(q, e.Info, tags.Pads, pads); err != nil {
			return false, err
		}
	}
	began := time.Now()
	responses, err := p.Prover.responder.Respond(ctx, q)
	if err != nil {
		return false, err
	}
	p.record(func(e *Event) {
		e.Challenges += len(responses)
		e.Cost.add(proverCost(len(responses)))
	})
	for j, response := range responses {
		if !key.Verify(pads[j], response[:segment.TaggedSize], por.Element(response[segment.TaggedSize:])) {
			return false, nil
		}
	}

	result := evidence{
		Time: time.Now().UnixNano(), Method: methodProver, Guarantee: p.tagGuarantee(),
		Challenges: uint32(q.Challenges), Correct: uint32(q.Challenges), Confidence: p.Confidence,
		Bound: por.LowerBound(q.Challenges, q.Challenges, test.Significance),
	}
	if q.Seed != nil { // the challenges are only as random as AES, whatever the tags
		result.Method, result.Guarantee = methodProverFull, guaranteeComputational
	}
	for i, e := range group {
		result.Threshold = thresholds[i]
		p.ledger.pass(e.ID, result, began)
		p.count(result)
	}
	return true, nil
}

func proverCost(responses int) Cost {
	return Cost{ProverResponses: int64(responses), ProverBytes: int64(responses) * segment.RecordSize}
}

// addPart draws a segment's share of each challenge, adds its pads to their
// sums, and returns the segment's threshold.
func addPart(q *proof.Query, s segment.Info, pads, sums []por.Element) (threshold float64, err error) {
	part := proof.Part{Info: s}
	if q.Seed != nil {
		for j := range sums {
			sums[j] = sums[j].Add(por.Dot(q.Seed.Coefficients(s, j), por.Bytes(pads)))
		}
		q.Parts = append(q.Parts, part)
		return por.Params{Kind: por.MSWV1, N: s.N(), D: s.Distance()}.Threshold(), nil
	}
	scheme, err := proof.Scheme(s)
	if err != nil {
		return 0, err
	}
	for j := range sums {
		c, err := scheme.Draw(rand.Reader)
		if err != nil {
			return 0, err
		}
		for _, term := range c {
			sums[j] = sums[j].Add(term.Coefficient.Mul(pads[term.Index]))
		}
		part.Terms = append(part.Terms, c)
	}
	q.Parts = append(q.Parts, part)
	return scheme.Params().Threshold(), nil
}
