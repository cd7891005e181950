package por

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
)

// cheat is a deterministic prover: a table of its response to every challenge.
type cheat struct {
	*toy
	message []int
	table   [][]int
	key     *Key[int]   // the verifier's, in a keyed scheme
	keys    []*Key[int] // those that the prover cannot tell from it
}

// newCheat stores a random message and lies to the given number of challenges.
// Given an offset, its lies all favour the message that far away, which is the
// worst it can do; otherwise they are random. In a keyed scheme it forges τ
// with a key that is possible, but not the verifier's.
func newCheat(y *toy, src *rand.ChaCha8, lies int, offset []int) *cheat {
	f, rng := y.field, rand.New(src)
	p := &cheat{toy: y, message: y.messages[rng.IntN(len(y.messages))]}
	p.table = y.responses(p.message)
	rival := slices.Clone(p.message)
	if offset != nil {
		f.AddScaled(rival, 1, offset)
	}
	wrong := y.responses(rival)
	if offset == nil {
		for _, r := range wrong {
			i := rng.IntN(len(r))
			r[i] = f.Add(r[i], 1+rng.IntN(y.q-1))
		}
	}
	places := differences(p.table, wrong)
	if y.params.Kind.Keyed() {
		pads := make([]int, y.params.N)
		for i := range pads {
			pads[i] = rng.IntN(y.q)
		}
		alpha := rng.IntN(y.q)
		p.key = keyOf(f, []int{alpha}, pads)
		records := tagAll(p.key, must(y.code.Encode(p.message)))
		p.keys = possibleKeys(f, records)
		for i, c := range y.challenges {
			p.table[i] = must(y.Respond(c, blocksOf(records)))
			wrong[i] = forge(p.keys[(alpha+1+rng.IntN(y.q-1))%y.q], c, wrong[i])
		}
	}
	for _, j := range rng.Perm(len(places))[:lies] {
		p.table[places[j]] = wrong[places[j]]
	}
	return p
}

func (p *cheat) prover() Prover[int, Challenge[int]] {
	byChallenge := map[string][]int{}
	for i, c := range p.challenges {
		byChallenge[fmt.Sprint(c)] = p.table[i]
	}
	return func(c Challenge[int]) ([]int, error) { return byChallenge[fmt.Sprint(c)], nil }
}

// success is counted over every challenge, and every possible key if there are keys.
func (p *cheat) success() float64 {
	gamma := float64(len(p.challenges))
	if p.key == nil {
		return 1 - float64(len(differences(p.table, p.responses(p.message))))/gamma
	}
	sum := 0
	for i, c := range p.challenges {
		sum += accepting(p.keys, c, p.table[i])
	}
	return float64(sum) / (gamma * float64(p.q))
}

func (p *cheat) extracted() bool {
	return slices.Equal(must(ExtractNearest(p.toy, p.code, p.prover())), p.message)
}

// Theorems 2.1, 2.2, 2.4, 2.6, 2.9 and 3.6: each threshold is sufficient, and tight.
func TestLiteralExtractorAtTheThreshold(t *testing.T) {
	src := seeded(15)
	for _, kind := range kinds {
		for _, size := range [][4]int{{3, 1, 3, 2}, {3, 2, 3, 2}, {4, 2, 4, 3}, {5, 2, 4, 2}, {5, 3, 5, 2}, {7, 2, 6, 2}} {
			if kind.dense() && size[2] > 4 {
				continue
			}
			y := newToy(kind, size[0], size[1], size[2], size[3])
			offset, distance := y.lightest()
			threshold, most := y.Params().Threshold(), (distance-1)/2
			const rounding = 1e-12

			for trial := range 10 {
				p := newCheat(y, src, most, [][]int{offset, nil}[trial%2])
				if p.success() < threshold+rounding || !p.extracted() {
					t.Errorf("%v: success %v, threshold %v, extracted: %v", y, p.success(), threshold, p.extracted())
				}
			}
			// One more lie reaches the threshold. At a tie it defeats the
			// extractor for some messages, and past a tie for all.
			defeats := 0
			for range 20 {
				p := newCheat(y, src, most+1, offset)
				if p.success() > threshold+rounding {
					t.Fatalf("%v: one more lie leaves success %v above %v", y, p.success(), threshold)
				}
				if !p.extracted() {
					defeats++
				}
			}
			if defeats == 0 || newCheat(y, src, distance/2+1, offset).extracted() {
				t.Errorf("%v: a prover at or below the threshold did not defeat the extractor", y)
			}
		}
	}
}

// Lemmas 3.4 and 3.5.
func TestAverageSuccess(t *testing.T) {
	src := seeded(16)
	rng := rand.New(src)
	for _, kind := range []Kind{MSWV1, MSWV2} {
		y := newToy(kind, 5, 2, 3, 2)
		gamma, q := float64(len(y.challenges)), float64(y.q)
		for range 40 {
			p := newCheat(y, src, 0, nil)
			authentic, honest := slices.Clone(p.table), y.responses(p.message)
			for range rng.IntN(3 * len(p.table)) {
				p.table[rng.IntN(len(p.table))] = []int{rng.IntN(y.q), rng.IntN(y.q)}
			}
			var mu [][]int
			for _, r := range p.table {
				mu = append(mu, r[:1])
			}
			lies, distance := float64(len(differences(p.table, authentic))), float64(len(differences(mu, honest)))
			if bound := 1 - lies*(q-1)/(gamma*q); p.success() > bound+1e-12 {
				t.Errorf("%v: average success %v passes its bound %v", y, p.success(), bound)
			}
			if bound := (1 - p.success()) * gamma * q / (q - 1); distance > bound+1e-9 {
				t.Errorf("%v: distance %v passes its bound %v", y, distance, bound)
			}
		}
	}
}

func TestEfficientExtractorsAgree(t *testing.T) {
	src := seeded(17)
	for _, y := range []*toy{newToy(Basic, 11, 2, 11, 1), newToy(MSWV2, 7, 2, 6, 1), newToy(MSWV2, 7, 2, 6, 2), newToy(MSWV2, 5, 2, 4, 4), newToy(MSWV2, 4, 2, 4, 2)} {
		offset, distance := y.lightest()
		for trial := range 20 {
			p := newCheat(y, src, (distance-1)/2, [][]int{offset, nil}[trial%2])
			var word []int
			var erased []bool
			if p.key == nil {
				word = slices.Concat(p.table...)
			} else {
				word, erased = make([]int, y.params.N), slices.Repeat([]bool{true}, y.params.N)
				if err := y.Extract(src, p.key, p.prover(), 100, func(i int, block []int) error {
					word[i], erased[i] = block[0], false
					return nil
				}); err != nil {
					t.Fatalf("%v: %v", y, err)
				}
			}
			if got, want := must(y.code.Decode(word, erased)), must(ExtractNearest(y, y.code, p.prover())); !slices.Equal(got, want) {
				t.Errorf("%v: extracted %v, but the literal extractor %v", y, got, want)
			}
		}
	}
}

func TestExtractFromALyingProver(t *testing.T) {
	const n, d, s = 200, 41, 257
	src := seeded(18)
	rng := rand.New(src)
	key, records := tagged(18, n, s)
	scheme := must(NewScheme(GF128(), Params{Kind: MSWV2, N: n, D: d, L: 3}))
	for _, lost := range []int{0, d - 1, d} {
		held := slices.Clone(records)
		for _, i := range rng.Perm(n - d)[:lost] {
			held[i] = make([]Element, s+1)
		}
		reused := make([]Element, s+1)
		prover := func(c Challenge[Element]) ([]Element, error) {
			copy(reused, must(scheme.Respond(c, blocksOf(held))))
			clear(c)
			switch rng.IntN(10) {
			case 0:
				return nil, nil
			case 1:
				return reused[:s], nil
			case 2:
				reused[rng.IntN(s+1)][0] ^= 1
			}
			return reused, nil
		}
		got := 0
		err := scheme.Extract(src, key, prover, 60, func(i int, block []Element) error {
			got++
			if !slices.Equal(block, records[i]) {
				t.Fatalf("block %d is wrong", i)
			}
			return nil
		})
		if lost < d && (err != nil || got != n-d+1) || lost == d && !errors.Is(err, ErrTooFewBlocks) {
			t.Errorf("%d lost: got %d blocks, %v", lost, got, err)
		}
	}
}

// Taken alone, either challenge of a pair is uniform among those with the block.
func TestExtractionChallengesLookLikeAudits(t *testing.T) {
	src := seeded(19)
	p := newCheat(newToy(MSWV2, 5, 2, 4, 2), src, 0, nil)
	honest, asked, counts := p.prover(), 0, [2]map[string]int{{}, {}}
	for range 4000 {
		must(p.ExtractBlock(src, p.key, func(c Challenge[int]) ([]int, error) {
			counts[asked%2][fmt.Sprint(c)]++
			asked++
			return honest(c)
		}, 1, 1))
	}
	checkUniform(t, "first", counts[0], 3*4*4)
	checkUniform(t, "second", counts[1], 3*4*4)
}

func TestExtractorsStop(t *testing.T) {
	src := seeded(20)
	p := newCheat(newToy(MSWV2, 5, 2, 4, 2), src, 0, nil)
	asked := 0
	var reply error
	mute := func(Challenge[int]) ([]int, error) {
		asked++
		return nil, reply
	}
	keep := func(int, []int) error { return nil }
	if _, err := p.ExtractBlock(src, p.key, mute, 0, 7); !errors.Is(err, ErrNoAnswer) || asked != 7 {
		t.Errorf("a mute prover was asked %d times: %v", asked, err)
	}
	asked, reply = 0, io.ErrClosedPipe
	if err := p.Extract(src, p.key, mute, 7, keep); !errors.Is(err, reply) || asked != 1 {
		t.Errorf("a failing prover was asked %d times: %v", asked, err)
	}
	if _, err := ExtractNearest(p.toy, p.code, mute); !errors.Is(err, reply) {
		t.Errorf("literal extractor, failing prover: %v", err)
	}
	if err := p.Extract(src, p.key, p.prover(), 7, func(int, []int) error { return reply }); !errors.Is(err, reply) {
		t.Errorf("failing callback: %v", err)
	}

	asked = 0
	second := func(_ []int, err error) error { return err }
	big := must(PrimeField(1<<31 - 1))
	for name, err := range map[string]error{
		"no tries":       p.Extract(src, p.key, mute, 0, keep),
		"no such block":  second(p.ExtractBlock(src, p.key, mute, 4, 1)),
		"keyless scheme": newToy(Basic, 5, 2, 4, 1).Extract(src, p.key, mute, 1, keep),
		"binary field":   newToy(MSWV2, 2, 1, 2, 1).Extract(src, p.key, mute, 1, keep),
		"huge search":    second(ExtractNearest(must(NewScheme(big, Params{Kind: Basic, N: 4, D: 3})), must(NewReedSolomon(big, 2, 4)), mute)),
	} {
		if err == nil || asked > 0 {
			t.Errorf("%s: asked %d challenges, and got %v", name, asked, err)
		}
	}
}
