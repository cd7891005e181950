package por

import (
	"errors"
	"io"
	"iter"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// greater is a scheme that the paper does not name, and not a linear one: a
// challenge numbers a pair of the n blocks, and the response is the greater.
type greater struct{ n int }

func (g greater) Draw(rand io.Reader) (int, error) { return randomBelow(rand, g.n*g.n) }

func (g greater) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for c := 0; c < g.n*g.n && yield(c); {
			c++
		}
	}
}

func (g greater) Respond(c int, m Blocks[int]) ([]int, error) {
	return []int{max(must(m(c / g.n))[0], must(m(c % g.n))[0])}, nil
}

// Theorem 2.2, for each message against its nearest neighbour.
func TestGeneralScheme(t *testing.T) {
	y, scheme, src := newToy(Basic, 7, 2, 5, 1), greater{5}, seeded(28)
	words := make([][][]int, len(y.messages))
	for i, m := range y.messages {
		for c := range scheme.All() {
			words[i] = append(words[i], must(scheme.Respond(c, scalarBlocks(y.code.evaluate(m)))))
		}
	}
	for i, message := range y.messages {
		rival := slices.MinFunc(slices.Concat(words[:i], words[i+1:]), func(a, b [][]int) int {
			return len(differences(words[i], a)) - len(differences(words[i], b))
		})
		places := differences(words[i], rival)
		for lies, want := range map[int]bool{(len(places) - 1) / 2: true, len(places)/2 + 1: false} {
			got := must(ExtractNearest(scheme, y.code, func(c int) ([]int, error) {
				if slices.Contains(places[:lies], c) {
					return rival[c], nil
				}
				return words[i][c], nil
			}))
			if slices.Equal(got, message) != want {
				t.Errorf("%d lies at distance %d: extracted %v for %v", lies, len(places), got, message)
			}
		}
		if ticket := must(NewTicket(scheme, src, scalarBlocks(y.code.evaluate(message)))); !ticket.Verify(words[i][ticket.Challenge]) {
			t.Errorf("%+v refuses the response of %v", ticket, message)
		}
	}
}

// Lemmas 2.7 and 2.8, as the paper prints them.
func TestVersion2AtEachDistance(t *testing.T) {
	const n = 4
	for _, q := range []int{2, 3, 4, 5, 7} {
		f := smallField(q)
		pow := func(a, b int) int { return int(math.Pow(float64(a), float64(b))) }
		choose := func(a, b int) int { return int(binomial(a, b).Int64()) }
		a := func(r int) int { return (q - 1) * (pow(q-1, r-1) - pow(-1, r-1)) / q }
		for l := 1; l <= n; l++ {
			s := must(NewScheme(f, Params{Kind: LinearV2, N: n, D: 1, L: l}))
			for delta := 1; delta <= n; delta++ {
				difference, got := make([]int, n), 0
				for i := range delta {
					difference[i] = 1 + i%(q-1)
				}
				for c := range s.All() {
					got += min(must(s.Respond(c, scalarBlocks(difference)))[0], 1)
				}
				want := pow(q-1, l) * (choose(n, l) - choose(n-delta, l))
				for w := 1; w <= l; w++ {
					want -= choose(delta, w) * choose(n-delta, l-w) * pow(q-1, l-w) * a(w)
				}
				if got != want {
					t.Errorf("q = %d, ℓ = %d, δ = %d: %d responses differ, want %d", q, l, delta, got, want)
				}
			}
		}
	}
}

// Each rejection rules out at most 1/q of the keys. This prover makes the most
// of that: its guesses rule out disjoint sets.
func TestFewOracleQueriesRarelyForge(t *testing.T) {
	y := newToy(MSWV2, 7, 2, 3, 2)
	records := tagAll(keyOf(y.field, []int{3, 5}, []int{1, 0, 6}), []int{2, 0, 1, 4, 6, 6})
	keys, c := possibleKeys(y.field, records), y.challenges[5]
	unbroken := slices.Clone(keys)
	for queries := 1; queries < y.q; queries++ {
		guess := must(y.Respond(c, blocksOf(records)))
		y.field.AddScaled(guess, 1, []int{1, 2, queries})
		unbroken = slices.DeleteFunc(unbroken, func(key *Key[int]) bool { return must(key.Verify(c, guess)) })
		if broken := len(keys) - len(unbroken); broken*y.q != queries*len(keys) {
			t.Errorf("%d queries forge under %d of %d keys, want %d in %d", queries, broken, len(keys), queries, y.q)
		}
	}
}

// Striking out the records that fail their tags agrees with the literal
// extractor within its radius, and goes on to d − 1.
func TestExtractFromRecords(t *testing.T) {
	y, src := newToy(MSWV2, 11, 2, 9, 1), seeded(29)
	d, n := y.params.D, y.params.N
	offset, _ := y.lightest()
	for spoilt := range d + 1 {
		honest, rival := newCheat(y, src, 0, nil), make([]int, 2)
		y.field.AddScaled(rival, 1, honest.message)
		y.field.AddScaled(rival, 1, offset)
		records := tagAll(honest.key, y.code.evaluate(honest.message))
		wrong := slices.IndexFunc(honest.keys, func(k *Key[int]) bool { return k.Alpha[0] != honest.key.Alpha[0] })
		forged := tagAll(honest.keys[wrong], y.code.evaluate(rival))
		for _, i := range differences(records, forged)[:spoilt] {
			records[i] = forged[i]
		}
		word, erased := make([]int, n), make([]bool, n)
		for i, r := range records {
			word[i], erased[i] = r[0], must(honest.key.Tag(i, r[:1])) != r[1]
		}
		got, err := y.code.Decode(word, erased)
		if spoilt < d && !slices.Equal(got, honest.message) || spoilt == d && !errors.Is(err, ErrTooFewBlocks) {
			t.Errorf("%d spoilt: got %v, %v, for %v", spoilt, got, err, honest.message)
		}
		literal := must(ExtractNearest(y, y.code, func(c Challenge[int]) ([]int, error) { return y.Respond(c, blocksOf(records)) }))
		if 2*spoilt != d && slices.Equal(literal, honest.message) != (2*spoilt < d) {
			t.Errorf("%d spoilt: the literal extractor gives %v for %v", spoilt, literal, honest.message)
		}
	}
}

// Theorems 2.4 and 4.1: the largest n is right in integers, and the estimate is safe.
func TestMaxBlocksInIntegers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l, d := rapid.IntRange(1, 60).Draw(t, "l"), rapid.IntRange(1, 1e7).Draw(t, "d")
		success := big.NewRat(rapid.Int64Range(513, 1023).Draw(t, "success"), 1024)
		enough := func(n int) bool {
			gamma, distance, err := Params{Kind: Multiblock, N: n, D: d, L: l}.Exact()
			if err != nil {
				t.Fatal(err)
			}
			twice := mul(gamma, big.NewInt(2))
			return success.Cmp(new(big.Rat).SetFrac(sub(twice, distance), twice)) > 0
		}
		float, _ := success.Float64()
		exact, estimate, err := MaxBlocks(l, d, float)
		if err != nil || !enough(exact) || enough(exact+1) || estimate > exact {
			t.Fatalf("got %d and the estimate %d, %v", exact, estimate, err)
		}
	})
}

// Each scheme's own challenges, put to a prover whose success is the threshold.
func TestEachSchemeAtItsThresholdInSimulation(t *testing.T) {
	const level, audits = 0.2, 1000
	src := seeded(30)
	rng := rand.New(src)
	for _, kind := range kinds {
		y := newToy(kind, 5, 3, 4, 1)
		if kind != Basic {
			y = newToy(kind, 5, 1, 4, 2)
		}
		offset, distance := y.lightest()
		p, threshold := newCheat(y, src, distance/2, offset), y.Params().Threshold()
		if !near(p.success(), threshold, 1e-12) {
			t.Fatalf("%v: success %v is not the threshold %v", y, p.success(), threshold)
		}
		plan, prover, blocks := must(BinomialRounds(threshold, level, 2)), p.prover(), scalarBlocks(y.code.evaluate(p.message))
		correct := func() bool {
			if !kind.Keyed() {
				ticket := must(NewTicket(y, src, blocks))
				return ticket.Verify(must(prover(ticket.Challenge)))
			}
			// Success is an average over the keys that the prover cannot tell apart.
			c := must(y.Draw(src))
			return must(p.keys[rng.IntN(y.q)].Verify(c, must(prover(c))))
		}
		passed := 0
		for range audits {
			if slices.ContainsFunc(plan, func(r Round) bool {
				right := 0
				for range r.Challenges {
					if correct() {
						right++
					}
				}
				return right >= r.Needed
			}) {
				passed++
			}
		}
		// Three standard deviations of the count.
		if slack := 3 * math.Sqrt(audits*level*(1-level)); float64(passed) > level*audits+slack || passed < level*audits/2 {
			t.Errorf("%v, %+v: passed %d of %d", y, plan, passed, audits)
		}
	}
}
