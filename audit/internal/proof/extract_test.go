package proof

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"testing"

	"github.com/porfs/porfs/por"
)

// extract asks for the first count records, and returns how many came. tap may
// change the true responses to a query, or refuse it.
func extract(t *testing.T, count int, tap func(q *Query, responses [][]byte) error) (delivered int, err error) {
	pool, all := stored(t)
	records := split(all)
	x := Extraction{
		Stores: 2, Segment: info,
		Sound: func(i int, record []byte) bool { return bytes.Equal(record, records[i]) },
		Responder: responderFunc(func(ctx context.Context, q *Query) ([][]byte, error) {
			responses, err := Local{Pool: pool}.Respond(ctx, q)
			if err != nil {
				t.Fatal(err)
			}
			return responses, tap(q, responses)
		}),
	}
	wanted := make([]int, count)
	for i := range wanted {
		wanted[i] = i
	}
	err = x.Run(t.Context(), wanted, func(i int, record []byte) bool {
		if !bytes.Equal(record, records[i]) {
			t.Fatalf("a false record %d was delivered", i)
		}
		delivered++
		return delivered < count
	})
	return delivered, err
}

func TestExtractionChecksEveryRecord(t *testing.T) {
	const count = 8
	for spoilt := range 2 * count {
		queries := 0
		delivered, err := extract(t, count, func(_ *Query, responses [][]byte) error {
			queries++
			if queries == 1 {
				responses[spoilt][0] ^= 1
			}
			return nil
		})
		if err != nil || delivered != count || queries != 2 {
			t.Errorf("response %d was false: %d records in %d queries: %v", spoilt, delivered, queries, err)
		}
	}
}

// A retry is of no use if the prover is asked what it has failed before.
func TestExtractionDrawsEveryPairAfresh(t *testing.T) {
	pairs, indexes, coefficients := 0, map[int]bool{}, map[por.Element]bool{}
	for range 2 {
		_, err := extract(t, 100, func(q *Query, responses [][]byte) error {
			for _, term := range slices.Concat(q.Parts[0].Terms...) {
				indexes[term.Index], coefficients[term.Coefficient] = true, true
			}
			pairs += q.Challenges / 2
			for _, response := range responses {
				clear(response)
			}
			return nil
		})
		if !errors.Is(err, por.ErrTooFewBlocks) {
			t.Fatal(err)
		}
	}
	scheme, _ := Scheme(info)
	if want := pairs * (scheme.Params().L + 1); len(coefficients) != want || len(indexes) < info.N()*9/10 {
		t.Errorf("%d pairs had %d coefficients, want %d, and %d of %d indexes", pairs, len(coefficients), want, len(indexes), info.N())
	}
}

// This is the limit that the documentation states: passing audits does not
// oblige a prover to serve an extraction, even if it remembers nothing.
func TestStatelessProverCanRefuseOnlyExtraction(t *testing.T) {
	errRefused := errors.New("refused")
	refusePairs := func(q *Query, _ [][]byte) error {
		terms := q.Parts[0].Terms
		if slices.EqualFunc(terms[0], terms[1], func(a, b por.Term[por.Element]) bool { return a.Index == b.Index }) {
			return errRefused
		}
		return nil
	}
	scheme, _ := Scheme(info)
	for range 100 {
		audit := &Query{Stores: 2, Challenges: 12, Parts: []Part{{Info: info}}}
		for range audit.Challenges {
			c, _ := scheme.Draw(rand.Reader)
			audit.Parts[0].Terms = append(audit.Parts[0].Terms, c)
		}
		if err := refusePairs(audit, nil); err != nil {
			t.Fatal("an audit was refused")
		}
	}
	if delivered, err := extract(t, 10, refusePairs); delivered > 0 || !errors.Is(err, errRefused) {
		t.Errorf("%d records: %v", delivered, err)
	}
}
