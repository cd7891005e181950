package por

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

// Every word of a small code decodes exactly if a codeword is within reach.
func TestDecodeEveryWord(t *testing.T) {
	for k := 1; k <= 4; k++ {
		y := newToy(Basic, 5, k, 5, 1)
		for _, erased := range [][]bool{make([]bool, 5), {2: true, 4: false}} {
			for _, word := range allVectors(y.field, 5) {
				if erased[2] && word[2] != 1 || k > 2 && word[0] != 3 {
					continue
				}
				want := slices.IndexFunc(y.messages, func(m []int) bool {
					wrong := 0
					for i, e := range y.code.evaluate(m) {
						if e != word[i] && !erased[i] {
							wrong++
						}
					}
					return 2*wrong+count(erased) < y.params.D
				})
				got, err := y.code.Decode(word, erased)
				if want < 0 && !errors.Is(err, ErrTooFewBlocks) || want >= 0 && !slices.Equal(got, y.messages[want]) {
					t.Fatalf("k = %d, %v less %v: got %v, %v, want message %d", k, word, erased, got, err, want)
				}
			}
		}
	}
}

func TestDecodeErrorsAndErasures(t *testing.T) {
	src := seeded(21)
	rng := rand.New(src)
	for range 60 {
		n := 1 + rng.IntN(120)
		k := 1 + rng.IntN(n)
		code, message := must(NewReedSolomon(GF128(), k, n)), Elements(randomBytes(src, k*ElementSize))
		word, erased := must(code.Encode(message)), make([]bool, n)
		gone, places := rng.IntN(n-k+1), rng.Perm(n)
		spoilt := gone + (n-k-gone)/2
		for j, i := range places[:spoilt] {
			word[i], erased[i] = must(GF128().Random(src)), j < gone
		}
		if got, err := code.Decode(word, erased); !slices.Equal(got, message) {
			t.Fatalf("k = %d, n = %d, %d erased of %d spoilt: wrong message, or %v", k, n, gone, spoilt, err)
		}
		word[places[spoilt]][0] ^= 1
		erased[places[spoilt]] = n-gone == k
		if _, err := code.Decode(word, erased); !errors.Is(err, ErrTooFewBlocks) {
			t.Fatalf("k = %d, n = %d, with one block too many spoilt: %v", k, n, err)
		}
	}
}

func TestReedSolomonLimits(t *testing.T) {
	f := must(PrimeField(5))
	for _, c := range [][2]int{{0, 3}, {4, 3}, {2, 6}} {
		if _, err := NewReedSolomon(f, c[0], c[1]); err == nil {
			t.Errorf("k = %d, n = %d was accepted", c[0], c[1])
		}
	}
	code := must(NewReedSolomon(f, 2, 4))
	_, tooLong := NewReedSolomon(GF128(), 1, maxDecodeLength+1)
	_, badMessage := code.Encode(make([]int, 3))
	_, badWord := code.Decode(make([]int, 3), nil)
	_, badMarks := code.Decode(make([]int, 4), make([]bool, 3))
	if errs := []error{tooLong, badMessage, badWord, badMarks}; slices.Contains(errs, nil) {
		t.Errorf("a bad length was accepted: %v", errs)
	}
}
