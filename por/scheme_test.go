package por

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"
)

// checkUniform applies a χ² test to counts that should fill the given cells evenly.
func checkUniform(t *testing.T, what any, counts map[string]int, cells int) {
	t.Helper()
	total, squares := 0.0, 0.0
	for _, n := range counts {
		total, squares = total+float64(n), squares+float64(n*n)
	}
	chi := squares*float64(cells)/total - total
	if p := (distuv.ChiSquared{K: float64(cells - 1)}).Survival(chi); len(counts) != cells || p < 1e-4 {
		t.Errorf("%v: %d of %d values were drawn, with χ² p-value %v", what, len(counts), cells, p)
	}
}

func TestDrawIsUniform(t *testing.T) {
	src := seeded(7)
	for _, kind := range kinds {
		y := newToy(kind, 5, 2, 3, 2)
		counts := map[string]int{}
		for _, c := range y.challenges {
			counts[fmt.Sprint(c)] = 0
		}
		for range 100 * len(y.challenges) {
			counts[fmt.Sprint(must(y.Draw(src)))]++
		}
		checkUniform(t, y, counts, len(y.challenges))
	}
}

// A verifier may keep a seed in place of a challenge.
func TestDrawIsStable(t *testing.T) {
	sum := sha256.New()
	for _, kind := range kinds {
		s := must(NewScheme(GF128(), Params{Kind: kind, N: 100, D: 21, L: 7}))
		for _, term := range must(s.Draw(seeded(8))) {
			fmt.Fprintf(sum, "%d %x\n", term.Index, term.Coefficient[:])
		}
	}
	if got := fmt.Sprintf("%x", sum.Sum(nil)[:16]); got != "d8ae17d6f3842f1eec9f4a7013f15dfd" {
		t.Errorf("challenges hash to %s", got)
	}
}

func TestDrawFromBillions(t *testing.T) {
	s := must(NewScheme(GF128(), Params{Kind: MSWV2, N: 1e10, D: 2e9, L: 1000}))
	c := must(s.Draw(seeded(9)))
	if err := s.check(c); err != nil || c[0].Index > 1e8 || c[999].Index < 1e10-1e8 {
		t.Errorf("indices run from %d to %d: %v", c[0].Index, c[999].Index, err)
	}
}

func TestDrawFromABrokenSource(t *testing.T) {
	for _, kind := range kinds {
		s := must(NewScheme(GF128(), Params{Kind: kind, N: 3, D: 2, L: 2}))
		if _, err := s.Draw(bytes.NewReader(nil)); !errors.Is(err, io.EOF) {
			t.Errorf("%v, empty source: %v", kind, err)
		}
		if _, err := s.Draw(bytes.NewReader(make([]byte, 1<<16))); !errors.Is(err, errNotRandom) {
			t.Errorf("%v, source of zeros: %v", kind, err)
		}
	}
}

func TestRespond(t *testing.T) {
	f := must(PrimeField(7))
	stored := [][]int{{1, 2}, {3, 4}, {5, 6}, {1}, {}}
	blocks := func(i int) ([]int, error) {
		if i == len(stored) {
			return nil, io.ErrUnexpectedEOF
		}
		return stored[i], nil
	}
	for _, c := range []struct {
		kind Kind
		c    Challenge[int]
		want []int // nil for a refusal
	}{
		{Basic, Challenge[int]{{1, 1}}, []int{3, 4}},
		{Multiblock, Challenge[int]{{0, 1}, {2, 1}}, []int{1, 2, 5, 6}},
		{LinearV1, Challenge[int]{{0, 1}, {1, 1}, {2, 2}}, []int{0, 4}},
		{LinearV2, Challenge[int]{{0, 3}, {2, 2}}, []int{6, 4}},
		{Basic, Challenge[int]{{1, 2}}, nil},
		{Basic, Challenge[int]{{-1, 1}}, nil},
		{Basic, Challenge[int]{{4, 1}}, nil},
		{Basic, Challenge[int]{{5, 1}}, nil},
		{Basic, Challenge[int]{{6, 1}}, nil},
		{LinearV1, nil, nil},
		{LinearV2, Challenge[int]{{0, 3}}, nil},
		{LinearV2, Challenge[int]{{1, 3}, {1, 2}}, nil},
		{LinearV2, Challenge[int]{{0, 3}, {1, 0}}, nil},
		{LinearV2, Challenge[int]{{0, 3}, {3, 1}}, nil},
	} {
		s := must(NewScheme(f, Params{Kind: c.kind, N: 6, D: 2, L: 2}))
		got, err := s.Respond(c.c, blocks)
		if !slices.Equal(got, c.want) || (err != nil) != (c.want == nil) || err == nil && len(got) != s.Params().ResponseSize(2) {
			t.Errorf("%v, %v: got %v, %v, want %v", c.kind, c.c, got, err, c.want)
		}
	}
}

// A challenge may come from the network: it is refused, or answered acceptably.
func FuzzRespond(f *testing.F) {
	f.Add([]byte{0, 1, 3, 9})
	f.Add([]byte{3, 1, 3, 0, 255, 1})
	key, records := tagged(10, 8, 2)
	s := must(NewScheme(GF128(), Params{Kind: MSWV1, N: 8, D: 1}))
	f.Fuzz(func(t *testing.T, data []byte) {
		var c Challenge[Element]
		for ; len(data) >= 2; data = data[2:] {
			c = append(c, Term[Element]{int(int8(data[0])), Element{data[1]}})
		}
		if response, err := s.Respond(c, blocksOf(records)); err == nil && !must(key.Verify(c, response)) {
			t.Errorf("the response to %v is not acceptable", c)
		}
	})
}

func TestTickets(t *testing.T) {
	src := seeded(11)
	_, records := tagged(11, 20, 256)
	for _, kind := range kinds[:4] {
		s := must(NewScheme(GF128(), Params{Kind: kind, N: 20, D: 5, L: 4}))
		ticket := must(NewTicket(s, src, blocksOf(records)))
		right := must(s.Respond(ticket.Challenge, blocksOf(records)))
		if !ticket.Verify(right) || ticket.Verify(right[:len(right)-1]) || ticket.Verify(append(right, Element{})) {
			t.Errorf("%v: the right response fails, or one of another length passes", kind)
		}
		for i := range records {
			records[i][256][15] ^= 0x80
			asked := slices.ContainsFunc(ticket.Challenge, func(term Term[Element]) bool { return term.Index == i })
			if ticket.Verify(must(s.Respond(ticket.Challenge, blocksOf(records)))) == asked {
				t.Errorf("%v: wrong verdict on a flipped bit in block %d, asked: %v", kind, i, asked)
			}
			records[i][256][15] ^= 0x80
		}
	}
	if (Ticket[int, int]{}).Verify(nil) {
		t.Error("an empty ticket passed an empty response")
	}
}
