package audit

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/keystore"
	"github.com/porfs/porfs/por"
)

const (
	maxInFlight = 128 // direct challenges
	maxTests    = 4   // segments under test at a time
	// challengeTime bounds one challenge, with its retries.
	challengeTime = 25 * time.Second
	// maxOwed bounds the unanswered challenges that are asked again.
	maxOwed = 128
)

// A sample is the answers to some direct challenges.
type sample struct {
	asked      int
	correct    int
	wrong      pieceSet // where a record was missing or spoilt
	answered   pieceSet // where the store gave any answer
	unanswered []int    // records that were asked for in vain
	err        error    // why some were, or were not even asked for
}

// ask reads the given records, all at once.
func (r *round) ask(ctx context.Context, v *segment.Verifier, s segment.Info, indexes []int) sample {
	result := sample{asked: len(indexes)}
	stores := r.ledger.read().Stores
	var mu sync.Mutex
	var wg sync.WaitGroup
	var skipped error
	for _, index := range indexes {
		piece := index / s.PieceRecords()
		if store := stores[s.Slot(piece, len(stores))]; store.Silent {
			skipped = errors.New(store.Problem)
			continue
		}
		r.flight <- struct{}{}
		wg.Go(func() {
			defer func() { <-r.flight }()
			ctx, cancel := context.WithTimeout(ctx, challengeTime)
			defer cancel()
			state, err := v.Challenge(ctx, index)
			mu.Lock()
			defer mu.Unlock()
			if state == segment.Unanswered {
				result.unanswered, result.err = append(result.unanswered, index), err
				return
			}
			if result.answered.add(piece); state == segment.Sound {
				result.correct++
			} else {
				result.wrong.add(piece)
			}
		})
	}
	wg.Wait()
	result.err = cmp.Or(result.err, skipped)
	return result
}

func (r *round) guarantee(v *segment.Verifier) uint8 {
	if v.Tags() == nil {
		return guaranteeGCM
	}
	return r.tagGuarantee()
}

func (r *round) tagGuarantee() uint8 {
	if r.opts.Keys.Mode() == keystore.TagsDerived {
		return guaranteeComputational
	}
	return guaranteeUnconditional
}

// The direct tests of a segment. It gets each at most once in a round.
const (
	firstTest    = iota
	suspectTest  // after the first has shown damage
	repairedTest // after a repair
)

// A directTest is one test of the Basic scheme, without replacement.
type directTest struct {
	challenges   int
	significance float64
}

// directTests divides a significance among the direct tests of a segment. The
// first is as short as if it were alone, and the others share what it leaves.
func directTests(s segment.Info, significance float64) ([]directTest, error) {
	rounds, err := por.BasicRounds(s.N(), s.Distance(), significance, 2)
	if err != nil {
		return nil, err
	}
	half := rounds[1].Significance / 2
	fewest, err := por.SampleSize(s.N(), s.Distance(), half)
	if err != nil {
		return nil, err
	}
	return []directTest{
		firstTest:    {rounds[0].Challenges, rounds[0].Significance},
		suspectTest:  {max(fewest, rounds[1].Challenges), half},
		repairedTest: {fewest, half},
	}, nil
}

// directSignificance returns what the round leaves for a segment's direct tests.
// A prover's share is spent even if it seems to be down, since it may have seen
// the challenges and hung up.
func (r *round) directSignificance() float64 {
	if r.Prover != nil {
		return (1 - r.Confidence) * directShare
	}
	return 1 - r.Confidence
}

// draw returns distinct, unpredictable indexes of a segment's records.
func draw(s segment.Info, count int) ([]int, error) {
	scheme, err := por.NewScheme(por.GF128(), por.Params{Kind: por.Multiblock, N: s.N(), D: s.Distance(), L: count})
	if err != nil {
		return nil, err
	}
	c, err := scheme.Draw(rand.Reader)
	indexes := make([]int, len(c))
	for i, term := range c {
		indexes[i] = term.Index
	}
	return indexes, err
}

// test runs one of a segment's direct tests. A challenge without an answer
// counts against the store.
func (r *round) test(ctx context.Context, v *segment.Verifier, s segment.Info, which int) (sample, evidence, error) {
	tests, err := directTests(s, r.directSignificance())
	if err != nil {
		return sample{}, evidence{}, err
	}
	indexes, err := draw(s, tests[which].challenges)
	if err != nil {
		return sample{}, evidence{}, err
	}
	got := r.ask(ctx, v, s, indexes)
	if ctx.Err() != nil {
		return sample{}, evidence{}, context.Cause(ctx)
	}
	e := evidence{
		Time: time.Now().UnixNano(), Method: methodDirect, Guarantee: r.guarantee(v),
		Challenges: uint32(got.asked), Correct: uint32(got.correct), Confidence: r.Confidence,
		Bound:     por.HypergeometricBound(s.N(), got.asked, got.correct, tests[which].significance),
		Threshold: por.BasicThreshold(s.N(), s.Distance()),
	}
	r.count(e)
	return got, e, nil
}

// sampleAll tests segments directly, and returns those that need a full read.
func (r *round) sampleAll(ctx context.Context, entries []segment.Entry) (failed []segment.Entry, err error) {
	g, groupCtx := errgroup.WithContext(ctx)
	g.SetLimit(maxTests)
	done := 0
	r.Progress.report("testing", 0, len(entries))
	for _, e := range entries {
		if groupCtx.Err() != nil || r.cutShort() || r.allSilent() {
			break
		}
		task := func() error {
			needsReading, err := r.sample(groupCtx, e)
			r.record(func(event *Event) {
				if done++; needsReading {
					failed = append(failed, e)
				}
				event.Tested++
				r.Progress.report("testing", done, len(entries))
			})
			return err
		}
		if !r.userIsBusy() {
			g.Go(task)
		} else if err := r.giveWay(groupCtx, task); err != nil {
			return nil, cmp.Or(g.Wait(), err)
		}
	}
	err = cmp.Or(g.Wait(), context.Cause(ctx))
	return failed, err
}

// sample tests one segment, and reports whether it needs a full read.
func (r *round) sample(ctx context.Context, e segment.Entry) (needsReading bool, err error) {
	old := r.ledger.verdict(e.ID).trouble
	if old.needsReading() && !r.anySilent() {
		return true, nil
	}
	v, err := r.opts.Segments.Verifier(e.Info)
	if err != nil {
		r.giveUp(e, err, false)
		return false, nil
	}
	began := time.Now()
	var owed sample
	if old != nil {
		owed = r.ask(ctx, v, e.Info, old.Unanswered)
	}
	got, result, err := r.test(ctx, v, e.Info, firstTest)
	if err != nil {
		return false, err
	}
	if got.wrong|owed.wrong != 0 {
		return r.sampleMore(ctx, v, e, got.wrong|owed.wrong)
	}
	silence := cmp.Or(got.err, owed.err)
	if silence == nil && !old.needsReading() {
		r.ledger.pass(e.ID, result, began)
		return false, nil
	}

	r.ledger.amend(e.ID, func(latest *evidence, t *trouble) {
		*latest = result
		t.Tries, t.Tried = t.Tries+1, time.Now()
		if owed.correct+len(owed.unanswered) == owed.asked { // none was skipped
			t.Unanswered = owed.unanswered
		}
		t.Unanswered = slices.Concat(t.Unanswered, got.unanswered)
		if t.Unanswered = t.Unanswered[:min(len(t.Unanswered), maxOwed)]; silence != nil {
			t.Cause = fmt.Sprintf("%d of %d challenges got no answer: %v", got.asked+owed.asked-got.correct-owed.correct, got.asked+owed.asked, silence)
		}
	})
	if len(got.unanswered) > 0 {
		r.probe(ctx)
	}
	// A store that serves other records, but has twice refused the same ones,
	// is not having an outage. Writing them again may help.
	return !r.NoRepair && len(owed.unanswered) > 0 && got.answered != 0 && !r.anySilent(), nil
}

// sampleMore asks a segment that showed damage more challenges. They tell how
// urgent it is, and may prove it extractable without a full read.
func (r *round) sampleMore(ctx context.Context, v *segment.Verifier, e segment.Entry, wrong pieceSet) (needsReading bool, err error) {
	got, result, err := r.test(ctx, v, e.Info, suspectTest)
	if err != nil {
		r.giveUp(e, err, true)
		return false, err
	}
	if got.correct == 0 && r.outdated() {
		return true, nil
	}
	if !r.stillNeeded(ctx, e) {
		return false, nil
	}
	r.damaged(e, func(latest *evidence, t *trouble) {
		*latest = result
		t.Pieces |= wrong | got.wrong
		t.Records = max(t.Pieces.len(), (got.asked-got.correct-len(got.unanswered))*e.N()/got.asked)
		t.Cause = ""
	})
	if result.Bound <= result.Threshold {
		r.urgent.Store(true)
	}
	return !r.NoRepair || result.Bound <= result.Threshold, nil
}
