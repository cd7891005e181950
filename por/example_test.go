package por_test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"log"
	mathrand "math/rand/v2"
	"slices"

	"github.com/porfs/porfs/por"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func random(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// A file is encoded, tagged and audited, and then taken back from a prover that
// lies to three challenges in ten.
func Example() {
	const k, n, size = 8, 10, 64
	file := random(k * size)

	code := must(por.NewCode(k, n))
	blocks := slices.Collect(slices.Chunk(append(bytes.Clone(file), make([]byte, (n-k)*size)...), size))
	if err := code.Encode(blocks); err != nil {
		log.Fatal(err)
	}

	// The verifier keeps the key. The prover keeps each block with its tag.
	pads := por.Elements(random(n * por.ElementSize))
	key := &por.Key[por.Element]{
		Field: por.GF128(),
		Alpha: por.Elements(random(size)),
		Pad:   func(i int) (por.Element, error) { return pads[i], nil },
	}
	records := make([][]por.Element, n)
	for i, b := range blocks {
		block := por.Elements(bytes.Clone(b))
		records[i] = append(block, must(key.Tag(i, block)))
	}
	stored := por.Blocks[por.Element](func(i int) ([]por.Element, error) { return records[i], nil })

	scheme := must(por.NewScheme(por.GF128(), por.Params{Kind: por.MSWV2, N: n, D: n - k + 1, L: 4}))
	challenge := must(scheme.Draw(rand.Reader))
	fmt.Println("acceptable:", must(key.Verify(challenge, must(scheme.Respond(challenge, stored)))))

	liar := func(c por.Challenge[por.Element]) ([]por.Element, error) {
		if mathrand.IntN(10) < 3 {
			return por.Elements(random(size + por.ElementSize)), nil
		}
		return scheme.Respond(c, stored)
	}
	erased := slices.Repeat([]bool{true}, n)
	for _, b := range blocks {
		clear(b)
	}
	err := scheme.Extract(rand.Reader, key, liar, 40, func(i int, record []por.Element) error {
		copy(blocks[i], por.Bytes(record))
		erased[i] = false
		return nil
	})
	if err == nil {
		err = code.DecodeData(blocks, erased)
	}
	fmt.Println("extracted:", bytes.Equal(slices.Concat(blocks[:k]...), file), err)
	// Output:
	// acceptable: true
	// extracted: true <nil>
}

func ExampleNewTicket() {
	message := por.Elements(random(100 * por.ElementSize))
	blocks := func(i int) ([]por.Element, error) { return message[i : i+1], nil }
	scheme := must(por.NewScheme(por.GF128(), por.Params{Kind: por.LinearV1, N: 100, D: 1}))

	ticket := must(por.NewTicket(scheme, rand.Reader, blocks))
	fmt.Println(ticket.Verify(must(scheme.Respond(ticket.Challenge, blocks))))

	ticket = must(por.NewTicket(scheme, rand.Reader, blocks))
	message[42][0] ^= 1
	fmt.Println(ticket.Verify(must(scheme.Respond(ticket.Challenge, blocks))))
	// Output:
	// true
	// false
}

func ExampleExtractNearest() {
	field := must(por.PrimeField(7))
	code := must(por.NewReedSolomon(field, 2, 7))
	scheme := must(por.NewScheme(field, por.Params{Kind: por.Basic, N: 7, D: 6}))

	word := must(code.Encode([]int{3, 5}))
	word[0], word[4] = 0, 0 // success 5/7, above the threshold of 4/7
	prover := func(c por.Challenge[int]) ([]int, error) { return []int{word[c[0].Index]}, nil }

	fmt.Println(must(por.ExtractNearest(scheme, code, prover)), must(code.Decode(word, nil)))
	// Output: [3 5] [3 5]
}

func ExampleParams() {
	for kind := por.Basic; kind <= por.MSWV2; kind++ {
		p := por.Params{Kind: kind, N: 20480, D: 4097, L: 16}
		rounds := must(por.BinomialRounds(p.Threshold(), 0.001, 1))
		fmt.Printf("%-10v threshold %.4f, ask %d of 2^%.0f\n", kind, p.Threshold(), rounds[0].Challenges, p.Log2Challenges())
	}
	// Output:
	// basic      threshold 0.9000, ask 66 of 2^14
	// multiblock threshold 0.5140, ask 11 of 2^185
	// linear-v1  threshold 0.5000, ask 10 of 2^2621440
	// linear-v2  threshold 0.5140, ask 11 of 2^2233
	// msw-v1     threshold 0.5000, ask 10 of 2^2621440
	// msw-v2     threshold 0.5140, ask 11 of 2^2233
}

func ExampleBasicRounds() {
	for _, round := range must(por.BasicRounds(20480, 4097, 0.001, 3)) {
		fmt.Printf("pass with %d of %d\n", round.Needed, round.Challenges)
	}
	// Output:
	// pass with 66 of 66
	// pass with 256 of 264
	// pass with 988 of 1056
}
