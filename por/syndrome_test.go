package por

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/klauspost/reedsolomon"
	"pgregory.net/rapid"
)

// compareDecoders checks Decode and DecodeData against the library's own
// reconstruction. It leaves word as it is.
func compareDecoders(k int, word [][]byte, erased []bool) error {
	n, want := len(word), slices.Clone(word)
	for i := range want {
		if erased[i] {
			want[i] = nil
		}
	}
	if err := leopard(k, n).Reconstruct(want); err != nil {
		return fmt.Errorf("the library: %w", err)
	}
	code := must(NewCode(k, n))
	for _, d := range []struct {
		name   string
		decode func([][]byte, []bool) error
		fills  int
	}{{"Decode", code.Decode, n}, {"DecodeData", code.DecodeData, k}} {
		got := slices.Collect(slices.Chunk(slices.Concat(word...), len(word[0])))
		for i := range got {
			if erased[i] {
				spoil(got[i])
			}
		}
		if err := d.decode(got, erased); err != nil {
			return err
		}
		for i := range got {
			if (i < d.fills || !erased[i]) && !bytes.Equal(got[i], want[i]) {
				return fmt.Errorf("%s differs from the library at block %d", d.name, i)
			}
		}
	}
	return nil
}

func leopard(k, n int) reedsolomon.Encoder {
	return must(reedsolomon.New(k, n-k, reedsolomon.WithLeopardGF16(true)))
}

// libraryCodeword owes nothing to Code.
func libraryCodeword(src *rand.ChaCha8, k, n, size int) [][]byte {
	word := slices.Collect(slices.Chunk(randomBytes(src, n*size), size))
	if err := leopard(k, n).Encode(word); err != nil {
		panic(err)
	}
	return word
}

func TestDecodeIsTheLibrarys(t *testing.T) {
	// The transforms change shape at each power of two.
	counts := func(bits int) *rapid.Generator[int] {
		return rapid.OneOf(rapid.IntRange(1, 1<<bits), rapid.Custom(func(t *rapid.T) int {
			return 1<<rapid.IntRange(1, bits).Draw(t, "power") + rapid.IntRange(-1, 1).Draw(t, "offset")
		}))
	}
	rapid.Check(t, func(t *rapid.T) {
		k, parity := counts(12).Draw(t, "k"), counts(10).Draw(t, "parity")
		n := k + parity
		size := columnSize * rapid.IntRange(1, min(150, 1<<15/n)).Draw(t, "columns")
		lost := parity - rapid.IntRange(0, parity).Draw(t, "spare")
		run := rapid.IntRange(0, lost).Draw(t, "run")
		from := rapid.IntRange(0, n-run).Draw(t, "from")
		src := seeded(rapid.Byte().Draw(t, "seed"))

		// One run of erasures, and the rest scattered.
		erased := make([]bool, n)
		copy(erased[from:], slices.Repeat([]bool{true}, run))
		for _, i := range rand.New(src).Perm(n) {
			if run < lost && !erased[i] {
				erased[i] = true
				run++
			}
		}
		if err := compareDecoders(k, libraryCodeword(src, k, n, size), erased); err != nil {
			t.Fatal(err)
		}
	})
}

func TestDecodeEveryErasurePattern(t *testing.T) {
	for _, c := range [][2]int{{1, 2}, {1, 4}, {2, 7}, {5, 8}, {8, 10}} {
		k, n := c[0], c[1]
		word := libraryCodeword(seeded(26), k, n, columnSize)
		for lost := 1; lost <= n-k; lost++ {
			for set := range subsets(n, lost) {
				erased := make([]bool, n)
				for _, i := range set {
					erased[i] = true
				}
				if err := compareDecoders(k, word, erased); err != nil {
					t.Fatalf("k = %d, n = %d, less %v: %v", k, n, set, err)
				}
			}
		}
	}
}

// A full segment's code, one column wide. The pairs run at once, as decoders
// share their work space through a pool.
func TestDecodeAnyTwoPiecesOfAFullSegment(t *testing.T) {
	const k, n, piece = 16384, 20480, 2048
	word := libraryCodeword(seeded(27), k, n, columnSize)
	var wg sync.WaitGroup
	for first := range n / piece {
		wg.Go(func() {
			for second := first + 1; second < n/piece; second++ {
				if err := compareDecoders(k, word, erasePieces(n, piece, first, second)); err != nil {
					t.Errorf("less pieces %d and %d: %v", first, second, err)
				}
			}
		})
	}
	wg.Wait()
}

// The blocks are large enough for each call to decode in two goroutines, and the
// calls share a Code and the pools of work space.
func TestConcurrentDecoding(t *testing.T) {
	const k, n, piece = 512, 640, 64
	word := libraryCodeword(seeded(28), k, n, 2*minHalfSize/k)
	code, err := NewCode(k, n)
	if err != nil {
		t.Fatal(err)
	}
	var wg sync.WaitGroup
	for lost := range 4 {
		wg.Go(func() {
			erased, blocks := erasePieces(n, piece, lost, n/piece-1), make([][]byte, n)
			for i := range blocks {
				blocks[i] = make([]byte, len(word[i]))
				if !erased[i] {
					copy(blocks[i], word[i])
				}
			}
			if err := code.Decode(blocks, erased); err != nil || !slices.EqualFunc(blocks, word, bytes.Equal) {
				t.Errorf("less piece %d and the last, the codeword does not come back: %v", lost, err)
			}
		})
	}
	wg.Wait()
}

func erasePieces(n, piece int, lost ...int) []bool {
	erased := make([]bool, n)
	for i := range erased {
		erased[i] = slices.Contains(lost, i/piece)
	}
	return erased
}
