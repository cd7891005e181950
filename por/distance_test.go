package por

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

var kinds = []Kind{Basic, Multiblock, LinearV1, LinearV2, MSWV1, MSWV2}

// toy is a scheme small enough to write out in full.
type toy struct {
	*Scheme[int]
	q          int
	code       *ReedSolomon[int]
	challenges []Challenge[int]
	messages   [][]int // the first is zero
}

func newToy(kind Kind, q, k, n, l int) *toy {
	f := smallField(q)
	y := &toy{Scheme: must(NewScheme(f, Params{Kind: kind, N: n, D: n - k + 1, L: l})), q: q, code: must(NewReedSolomon(f, k, n))}
	y.challenges, y.messages = slices.Collect(y.All()), allVectors(f, k)
	return y
}

func allVectors(f Field[int], n int) (all [][]int) {
	v := make([]int, n)
	vectors(f, v, 0, func() bool {
		all = append(all, slices.Clone(v))
		return true
	})
	return all
}

func (y *toy) String() string { return fmt.Sprintf("%+v", y.params) }

// responses is the response vector of a message.
func (y *toy) responses(message []int) (r [][]int) {
	blocks := scalarBlocks(must(y.code.Encode(message)))
	for _, c := range y.challenges {
		r = append(r, must(y.Respond(c, blocks)))
	}
	return r
}

// lightest returns the non-zero message with the fewest non-zero responses, and
// their number: since responses are linear, that is the distance of their code.
func (y *toy) lightest() (message []int, distance int) {
	zero, distance := y.responses(y.messages[0]), math.MaxInt
	for _, m := range y.messages[1:] {
		// Multiples of a message have the same weight.
		if m[slices.IndexFunc(m, func(e int) bool { return e != 0 })] != 1 {
			continue
		}
		if w := len(differences(zero, y.responses(m))); w < distance {
			message, distance = m, w
		}
	}
	return message, distance
}

func differences(a, b [][]int) (at []int) {
	for i := range a {
		if !slices.Equal(a[i], b[i]) {
			at = append(at, i)
		}
	}
	return at
}

func ratio(a, b *big.Int) float64 {
	r, _ := new(big.Float).Quo(new(big.Float).SetInt(a), new(big.Float).SetInt(b)).Float64()
	return r
}

func TestDistancesByEnumeration(t *testing.T) {
	for _, size := range [][2]int{{2, 2}, {3, 2}, {3, 3}, {4, 3}, {4, 4}, {5, 3}, {5, 4}, {5, 5}, {7, 4}} {
		q, n := size[0], size[1]
		for k := 1; k <= min(n, 3); k++ {
			for _, kind := range kinds {
				for l := 1; l <= n; l++ {
					if l > 1 && (kind == Basic || kind.dense()) {
						break
					}
					y := newToy(kind, q, k, n, l)
					p, all := y.Params(), len(y.challenges)
					_, want := y.lightest()
					gamma, distance, err := p.Exact()
					if err != nil || gamma.Int64() != int64(all) || distance.Int64() != int64(want) {
						t.Errorf("%v: Exact is %v, %v, %v; counted %d, %d", y, gamma, distance, err, all, want)
					}
					if got := p.RelativeDistance() * float64(all); math.Abs(got-float64(want)) > 1e-9 {
						t.Errorf("%v: RelativeDistance gives %v, counted %d", y, got, want)
					}
					if got := math.Exp2(p.Log2Challenges()); !near(got, float64(all), 1e-12) {
						t.Errorf("%v: Log2Challenges gives %v, counted %d", y, got, all)
					}
				}
			}
		}
	}
}

func TestWhereThePaperErrs(t *testing.T) {
	v1 := Params{Kind: LinearV1, N: 3, D: 2, Q: big.NewInt(3)}
	if paper, right := v1.EstimatedDistance()*26, v1.RelativeDistance()*26; !near(paper, 17, 1e-12) || !near(right, 18, 1e-12) {
		t.Errorf("version 1: the paper's distance is %v and the true one %v, want 17 and 18", paper, right)
	}

	y := newToy(LinearV2, 5, 3, 5, 2)
	zero, byWeight := y.responses(y.messages[0]), map[int]int{}
	for _, m := range y.messages {
		byWeight[len(sparse(must(y.code.Encode(m))))] = len(differences(zero, y.responses(m)))
	}
	if byWeight[3] != 132 || byWeight[5] != 120 {
		t.Errorf("version 2: distances by δ are %v, want 132 at 3 and 120 at 5", byWeight)
	}

	// Three lies in twelve can tie two messages, yet the estimate allows them.
	v2 := Params{Kind: LinearV2, N: 3, D: 3, L: 2, Q: big.NewInt(3)}
	if paper, right := v2.EstimatedThreshold(), v2.Threshold(); !near(paper, 8.0/12, 1e-12) || !near(right, 9.0/12, 1e-12) {
		t.Errorf("version 2: the paper's threshold is %v and the true one %v, want 8/12 and 9/12", paper, right)
	}
}

func TestEstimatesAreThoseOfSection4(t *testing.T) {
	const q = 11.0
	s0 := 0.5 + ratio(binomial(30-6, 4), binomial(30, 4))/2
	for kind, want := range map[Kind]float64{
		Basic:      BasicThreshold(30, 6),
		Multiblock: s0,
		LinearV2:   (q-1)/q*s0 + 1/q,
		MSWV2:      (q-1)*(q-1)/(q*q)*s0 + 2/q - 1/(q*q),
	} {
		if got := (Params{Kind: kind, N: 30, D: 6, L: 4, Q: big.NewInt(q)}).EstimatedThreshold(); !near(got, want, 1e-14) {
			t.Errorf("%v: got %v, want %v", kind, got, want)
		}
	}
}

func TestFloatsAgreeWithIntegers(t *testing.T) {
	rng := rand.New(seeded(6))
	var all []Params
	for range 300 {
		n := 1 + rng.IntN(60)
		q := []*big.Int{big.NewInt(2), big.NewInt(3), big.NewInt(4), big.NewInt(257), nil}[rng.IntN(5)]
		all = append(all, Params{Kind: kinds[rng.IntN(len(kinds))], N: n, D: 1 + rng.IntN(n), L: 1 + rng.IntN(n), Q: q})
	}
	for _, dl := range [][2]int{{1, 1}, {10000, 50}, {1e9, 3}, {1e6, 2000}} {
		all = append(all, Params{Kind: Multiblock, N: 5e9, D: dl[0], L: dl[1]})
	}
	for _, p := range all {
		gamma, distance, err := p.Exact()
		if err != nil {
			t.Fatal(err)
		}
		if got, want := p.RelativeDistance(), ratio(distance, gamma); !near(got, want, 1e-12) {
			t.Errorf("%+v: relative distance %v, want %v", p, got, want)
		}
		bits := gamma.BitLen()
		if got, want := p.Log2Challenges(), float64(bits)+math.Log2(ratio(gamma, power(big.NewInt(2), bits))); math.Abs(got-want) > 1e-9 {
			t.Errorf("%+v: log₂ γ is %v, want %v", p, got, want)
		}
	}
}

func TestBillionsOfBlocks(t *testing.T) {
	// This n is the largest for success 0.99.
	p := Params{N: 4949841644, D: 10000, L: 10000}
	for _, p.Kind = range []Kind{Multiblock, LinearV2, MSWV2} {
		more := p
		more.N++
		if !(p.Threshold() < 0.99 && more.Threshold() > 0.99) {
			t.Errorf("%v: thresholds %v and %v do not straddle 0.99", p.Kind, p.Threshold(), more.Threshold())
		}
	}
	p.Kind = MSWV1
	if p.Threshold() != 0.5 || p.Log2Challenges() != 128*float64(p.N) {
		t.Errorf("version 1: threshold %v, log₂ γ %v", p.Threshold(), p.Log2Challenges())
	}
	p = Params{Kind: LinearV2, N: 8e9, D: 4e9, L: 4e9}
	if p.Threshold() != 0.5 || !near(p.Log2Challenges(), 8e9+128*4e9, 1e-10) {
		t.Errorf("half of all blocks: threshold %v, log₂ γ %v", p.Threshold(), p.Log2Challenges())
	}
	// A search cut short must err on the safe side.
	p = Params{Kind: LinearV2, N: 5e9, D: 1e7, L: 1000, Q: big.NewInt(3)}
	if got, atD := p.RelativeDistance(), 2.0/3*(1-math.Pow(1-1.5*1e7/5e9, 1000)); !(got > 0.7*atD && got <= atD) {
		t.Errorf("tiny field: relative distance %v, want a bound not far below %v", got, atD)
	}
	for _, p.Kind = range []Kind{LinearV1, LinearV2} {
		if _, _, err := p.Exact(); err == nil {
			t.Errorf("%v: Exact did not refuse", p.Kind)
		}
	}
}

func TestMaxBlocksIsStrict(t *testing.T) {
	// At ℓ = 1 the threshold is 1 − d/2n, which ties with each of these.
	for success, want := range map[float64]int{0.9: 49, 0.8: 24, 0.75: 19, 0.99: 499} {
		if got, _, err := MaxBlocks(1, 10, success); got != want {
			t.Errorf("success %v: got %d, %v, want %d", success, got, err, want)
		}
	}
	for _, success := range []float64{0.5, 1, math.NaN(), 1 - 1e-15} {
		if _, _, err := MaxBlocks(1000, 1000, success); err == nil {
			t.Errorf("success %v was accepted", success)
		}
	}
}

func TestStorageBound(t *testing.T) {
	if got := StorageBound(1000, 2, 128); got != 1000-4*128 {
		t.Errorf("four responses of 128 bits to a message of 1,000: got %v", got)
	}
	if got := StorageBound(1000, 5000, 0); got != 1000 {
		t.Errorf("empty responses: got %v", got)
	}
	const k, s = 4e9, 257
	for _, kind := range kinds {
		p := Params{Kind: kind, N: 5e9, D: 1e9 + 1, L: 64}
		if got := StorageBound(k*s*128, p.Log2Challenges(), float64(128*p.ResponseSize(s))); got != 0 {
			t.Errorf("%v: got %v", kind, got)
		}
	}
}

func TestBadParams(t *testing.T) {
	for _, p := range []Params{
		{N: 5, D: 2, L: 2},
		{Kind: MSWV2 + 1, N: 5, D: 2, L: 2},
		{Kind: Basic},
		{Kind: Basic, N: math.MaxInt, D: 1},
		{Kind: Basic, N: 5, D: 6},
		{Kind: LinearV1, N: 5},
		{Kind: Multiblock, N: 5, D: 2},
		{Kind: MSWV2, N: 5, D: 2, L: 6},
		{Kind: MSWV2, N: 5, D: 2, L: 2, Q: big.NewInt(1)},
	} {
		_, _, exactErr := p.Exact()
		_, schemeErr := NewScheme(GF128(), p)
		if exactErr == nil || schemeErr == nil || !math.IsNaN(p.Threshold()) || !math.IsNaN(p.Log2Challenges()) {
			t.Errorf("%+v was accepted", p)
		}
	}
	if _, err := NewScheme(GF128(), Params{Kind: MSWV1, N: maxTerms + 1, D: 1}); err == nil {
		t.Error("an over-long challenge was accepted")
	}
	for _, kind := range kinds {
		if got, err := ParseKind(kind.String()); got != kind {
			t.Errorf("%v parses as %v, %v", kind, got, err)
		}
	}
	if _, err := ParseKind("msw"); err == nil {
		t.Error("an unknown scheme was accepted")
	}
}
