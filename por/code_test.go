package por

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

// seeded returns a source whose bytes are the same in every Go release.
func seeded(seed byte) *rand.ChaCha8 { return rand.NewChaCha8([32]byte{seed}) }

func randomBytes(src *rand.ChaCha8, n int) []byte {
	b := make([]byte, n)
	_, _ = src.Read(b)
	return b
}

// codeword lays blocks out as a segment does, with random bytes between them.
func codeword(t testing.TB, k, n, size int) (code *Code, buf []byte, blocks [][]byte) {
	t.Helper()
	code, err := NewCode(k, n)
	if err != nil {
		t.Fatal(err)
	}
	stride := size + 32
	buf = randomBytes(seeded(1), n*stride)
	for i := range n {
		blocks = append(blocks, buf[i*stride:i*stride+size])
	}
	if err := code.Encode(blocks); err != nil {
		t.Fatal(err)
	}
	return code, buf, blocks
}

// spoil leaves no zeros, which a decoder that read erased blocks would get away with.
func spoil(block []byte) { copy(block, bytes.Repeat([]byte{0xa5}, len(block))) }

func erase(rng *rand.Rand, blocks [][]byte, lost int) []bool {
	erased := make([]bool, len(blocks))
	for _, i := range rng.Perm(len(blocks))[:lost] {
		erased[i] = true
		spoil(blocks[i])
	}
	return erased
}

// Stored segments depend on these codewords. If the library changes them, it
// cannot be upgraded.
func TestGoldenCodewords(t *testing.T) {
	for _, c := range []struct {
		k, n, size int
		sum        string
	}{
		{1, 2, 4096, "c3e7b7647074e520dc54388826454dd6"},
		{8, 10, 4096, "694bdba56233247d90d0c35bea45ba53"},
		{204, 255, 4096, "37a37a601594238cc07a7d9c965fe0b2"},
		{600, 900, 192, "db3e0ba0b30a078c9d0b8593378d6cfa"},
		{16384, 20480, 4096, "0046ee081c1aea8d1df6bcea24102d32"},
	} {
		code, buf, blocks := codeword(t, c.k, c.n, c.size)
		if sum := sha256.Sum256(buf); hex.EncodeToString(sum[:16]) != c.sum {
			t.Errorf("k=%d n=%d encodes to %x", c.k, c.n, sum[:16])
		}
		if err := code.Decode(blocks, erase(rand.New(seeded(2)), blocks, c.n-c.k)); err != nil {
			t.Fatal(err)
		}
		if sum := sha256.Sum256(buf); hex.EncodeToString(sum[:16]) != c.sum {
			t.Errorf("k=%d n=%d decodes to %x", c.k, c.n, sum[:16])
		}
	}
}

func TestAnyKBlocksDecode(t *testing.T) {
	rng := rand.New(seeded(3))
	for trial := range 150 {
		k, parity := 1+rng.IntN(1+trial*2), 1+rng.IntN(1+trial/2)
		size := columnSize * (1 + rng.IntN(4))
		switch {
		case trial == 148: // the decoder cuts a stripe again, unevenly
			k, parity, size = 4100+k, 2100+parity, 35*columnSize
		case trial%20 == 0: // several stripes, the last one short
			size += 2 * maxStripeWidth
		}
		code, buf, blocks := codeword(t, k, k+parity, size)
		want := bytes.Clone(buf)
		lost := []int{parity, rng.IntN(parity + 1)}[trial%2]
		if err := code.Decode(blocks, erase(rng, blocks, lost)); err != nil || !bytes.Equal(buf, want) {
			t.Fatalf("Decode of %d+%d less %d: wrong bytes, or %v", k, parity, lost, err)
		}
		end := k * (size + 32)
		if err := code.DecodeData(blocks, erase(rng, blocks, lost)); err != nil || !bytes.Equal(buf[:end], want[:end]) {
			t.Fatalf("DecodeData of %d+%d less %d: wrong bytes, or %v", k, parity, lost, err)
		}
		erased := erase(rng, blocks, parity+1)
		want = bytes.Clone(buf)
		if err := code.Decode(blocks, erased); !errors.Is(err, ErrTooFewBlocks) || !bytes.Equal(buf, want) {
			t.Fatalf("Decode of %d+%d with one block too few: changed bytes, or %v", k, parity, err)
		}
	}
}

func TestEncodeIsTheLibrarys(t *testing.T) {
	for _, c := range [][3]int{{1, 2, 64}, {2, 7, 128}, {9, 12, 3*maxStripeWidth + 64}, {300, 400, 4096}, {5000, 9100, 2112}} {
		k, n := c[0], c[1]
		_, _, blocks := codeword(t, k, n, c[2])
		if ok, err := leopard(k, n).Verify(blocks); !ok {
			t.Errorf("k=%d n=%d: the library finds other parity, or %v", k, n, err)
		}
	}
}

func TestAnyTwoPiecesDecode(t *testing.T) {
	for _, c := range [][2]int{{8, 64}, {8, 37}, {6, 43}, {4, 1}} {
		pieces, piece := c[0]+2, c[1]
		code, buf, blocks := codeword(t, c[0]*piece, pieces*piece, 128)
		want := bytes.Clone(buf)
		for lost := range subsets(pieces, 2) {
			erased := erasePieces(len(blocks), piece, lost...)
			for i := range erased {
				if erased[i] {
					spoil(blocks[i])
				}
			}
			if err := code.Decode(blocks, erased); err != nil || !bytes.Equal(buf, want) {
				t.Fatalf("%d pieces of %d blocks, less %v: wrong bytes, or %v", pieces, piece, lost, err)
			}
		}
	}
}

func TestDecodeWritesOnlyErasedBlocks(t *testing.T) {
	code, _, blocks := codeword(t, 4, 6, 64)
	clear(blocks[4])
	if err := code.Decode(blocks, []bool{5: true}); err != nil || !bytes.Equal(blocks[4], make([]byte, 64)) {
		t.Errorf("a block that was not erased changed, or %v", err)
	}
}

func TestCodeLimits(t *testing.T) {
	for _, c := range [][2]int{{0, 1}, {-1, 4}, {4, 4}, {5, 4}, {65536, 65537}, {32769, 49154}, {1, 32770}, {1, 1<<31 - 1}} {
		if _, err := NewCode(c[0], c[1]); err == nil {
			t.Errorf("NewCode(%d, %d) succeeded", c[0], c[1])
		}
	}
	for _, c := range [][2]int{{65535, 65536}, {32768, 65536}, {1, 32769}} {
		code, buf, blocks := codeword(t, c[0], c[1], 64)
		want := bytes.Clone(buf)
		if err := code.Decode(blocks, erase(rand.New(seeded(4)), blocks, c[1]-c[0])); err != nil || !bytes.Equal(buf, want) {
			t.Errorf("k=%d n=%d: wrong bytes, or %v", c[0], c[1], err)
		}
	}
	code, _, b := codeword(t, 2, 3, 128)
	for name, err := range map[string]error{
		"too few blocks": code.Encode(b[:2]),
		"empty blocks":   code.Encode(make([][]byte, 3)),
		"odd size":       code.Encode([][]byte{b[0][:80], b[1][:80], b[2][:80]}),
		"uneven sizes":   code.Decode([][]byte{b[0], b[1][:64], b[2]}, make([]bool, 3)),
		"too few marks":  code.Decode(b, []bool{true}),
	} {
		if err == nil || errors.Is(err, ErrTooFewBlocks) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// BenchmarkCode codes a full segment. Each "Library" row is the same work left
// wholly to the library, to compare within one run.
func BenchmarkCode(b *testing.B) {
	const k, n, size, piece = 16384, 20480, 4096, 2048
	code, _, blocks := codeword(b, k, n, size)
	library := leopard(k, n)
	run := func(name string, f func() error) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(k * size)
			b.ReportAllocs()
			for b.Loop() {
				if err := f(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	run("Encode/Code", func() error { return code.Encode(blocks) })
	run("Encode/Library", func() error { return library.Encode(blocks) })
	for _, c := range []struct {
		name string
		lost func(i int) bool
	}{
		{"OneBlock", func(i int) bool { return i == 5000 }},
		{"Pieces0And1", func(i int) bool { return i/piece < 2 }},
		{"Pieces2And7", func(i int) bool { return i/piece == 2 || i/piece == 7 }},
		{"Pieces3And8", func(i int) bool { return i/piece == 3 || i/piece == 8 }},
		{"EveryFifthBlock", func(i int) bool { return i%5 == 0 }},
	} {
		erased, shards := make([]bool, n), slices.Clone(blocks)
		for i := range erased {
			erased[i] = c.lost(i)
		}
		run(c.name+"/Code", func() error { return code.DecodeData(blocks, erased) })
		run(c.name+"/Library", func() error {
			for i := range shards {
				if erased[i] {
					shards[i] = shards[i][:0]
				}
			}
			return library.ReconstructData(shards)
		})
	}
}
