package por

import (
	"errors"
	"io"
	"slices"
	"testing"
)

func keyOf[E comparable](f Field[E], alpha, pads []E) *Key[E] {
	return &Key[E]{Field: f, Alpha: alpha, Pad: func(i int) (E, error) { return pads[i], nil }}
}

func blocksOf[E any](records [][]E) Blocks[E] {
	return func(i int) ([]E, error) { return records[i], nil }
}

// tagAll cuts a word into blocks, and follows each with its tag.
func tagAll[E comparable](key *Key[E], word []E) (records [][]E) {
	for block := range slices.Chunk(word, len(key.Alpha)) {
		records = append(records, append(block, must(key.Tag(len(records), block))))
	}
	return records
}

// tagged returns a key, and n random blocks of s elements with their tags.
func tagged(seed byte, n, s int) (*Key[Element], [][]Element) {
	src := seeded(seed)
	draw := func(n int) []Element { return Elements(randomBytes(src, n*ElementSize)) }
	key := keyOf(GF128(), draw(s), draw(n))
	return key, tagAll(key, draw(n*s))
}

// possibleKeys is Possible(M, S) as Lemma 3.1 gives it.
func possibleKeys(f Field[int], records [][]int) (keys []*Key[int]) {
	s := len(records[0]) - 1
	for _, alpha := range allVectors(f, s) {
		var pads []int
		for _, r := range records {
			pads = append(pads, f.Sub(r[s], f.Dot(alpha, r[:s])))
		}
		keys = append(keys, keyOf(f, alpha, pads))
	}
	return keys
}

// forge returns mu with the τ that is acceptable under key.
func forge[E comparable](key *Key[E], c Challenge[E], mu []E) []E {
	f := key.Field
	tau := f.Dot(key.Alpha, mu)
	for _, term := range c {
		tau = f.Add(tau, f.Mul(term.Coefficient, must(key.Pad(term.Index))))
	}
	return append(slices.Clone(mu), tau)
}

func accepting(keys []*Key[int], c Challenge[int], response []int) (n int) {
	for _, key := range keys {
		if must(key.Verify(c, response)) {
			n++
		}
	}
	return n
}

// Lemmas 3.1 and 3.2, for the paper's blocks of one element and for vectors.
func TestPossibleKeysAndAcceptableResponses(t *testing.T) {
	const q, n = 3, 3
	y := newToy(MSWV1, q, 2, n, 0)
	for s := 1; s <= 2; s++ {
		word := []int{2, 0, 1, 1, 2, 2}[:n*s]
		records := tagAll(keyOf(y.field, []int{2, 1}[:s], []int{1, 0, 2}), word)

		var consistent []*Key[int]
		for _, v := range allVectors(y.field, s+n) {
			if key := keyOf(y.field, v[:s], v[s:]); len(differences(tagAll(key, word), records)) == 0 {
				consistent = append(consistent, key)
			}
		}
		keys := possibleKeys(y.field, records)
		if !slices.EqualFunc(consistent, keys, func(a, b *Key[int]) bool {
			return slices.Equal(a.Alpha, b.Alpha) && len(differences(tagAll(a, word), tagAll(b, word))) == 0
		}) {
			t.Fatalf("s = %d: the %d keys that give the tags are not the lemma's %d", s, len(consistent), len(keys))
		}

		for _, c := range y.challenges {
			authentic := must(y.Respond(c, blocksOf(records)))
			for _, response := range allVectors(y.field, s+1) {
				want := len(keys) / q
				if slices.Equal(response, authentic) {
					want = len(keys)
				} else if slices.Equal(response[:s], authentic[:s]) {
					want = 0
				}
				if got := accepting(keys, c, response); got != want {
					t.Fatalf("s = %d: %d keys accept %v for %v, want %d", s, got, response, authentic, want)
				}
			}
		}
	}
}

// Theorem 3.3.
func TestVerificationOracleAttack(t *testing.T) {
	y := newToy(MSWV2, 7, 2, 4, 2)
	message, other := []int{1, 5}, []int{4, 2}
	for alpha := range y.q {
		secret := keyOf(y.field, []int{alpha}, []int{3, 1, 4, 1})
		records := tagAll(secret, must(y.code.Encode(message)))

		// From here on the prover uses only its records and the oracle.
		oracle := func(c Challenge[int], response []int) bool { return must(secret.Verify(c, response)) }
		c := y.challenges[0]
		wrong := []int{y.field.Add(must(y.Respond(c, blocksOf(records)))[0], 1)}
		keys := possibleKeys(y.field, records)
		stolen := keys[slices.IndexFunc(keys, func(guess *Key[int]) bool { return oracle(c, forge(guess, c, wrong)) })]
		if stolen.Alpha[0] != alpha {
			t.Fatalf("the attack found α = %d, want %d", stolen.Alpha[0], alpha)
		}

		forged := tagAll(stolen, must(y.code.Encode(other)))
		prover := func(c Challenge[int]) ([]int, error) { return y.Respond(c, blocksOf(forged)) }
		for _, c := range y.challenges {
			if !oracle(c, must(prover(c))) {
				t.Fatalf("the forged response to %v is not acceptable", c)
			}
		}
		if got := must(ExtractNearest(y, y.code, prover)); !slices.Equal(got, other) {
			t.Errorf("extracted %v, want the prover's choice %v", got, other)
		}
	}
}

func TestKeysOnFullBlocks(t *testing.T) {
	const n, s = 12, 257
	key, records := tagged(12, n, s)
	alpha := slices.Clone(Bytes(key.Alpha))
	tagKey := must(NewTagKey(alpha))
	clear(alpha)
	for i, r := range records {
		pad, block := must(key.Pad(i)), Bytes(r[:s])
		if tagKey.Tag(pad, block) != r[s] || tagKey.Tag(r[s], block) != pad || !tagKey.Verify(pad, block, r[s]) {
			t.Fatalf("TagKey and Key disagree on block %d", i)
		}
	}
	for _, kind := range []Kind{MSWV1, MSWV2} {
		scheme := must(NewScheme(GF128(), Params{Kind: kind, N: n, D: 3, L: 5}))
		c := must(scheme.Draw(seeded(13)))
		var pad Element
		for _, term := range c {
			pad = pad.Add(term.Coefficient.Mul(must(key.Pad(term.Index))))
		}
		response := must(scheme.Respond(c, blocksOf(records)))
		check := func(r []Element, want bool) {
			t.Helper()
			last := len(r) - 1
			if must(key.Verify(c, r)) != want || tagKey.Verify(pad, Bytes(r[:last]), r[last]) != want {
				t.Fatalf("%v: a verdict is not %v", kind, want)
			}
		}
		check(response, true)
		check(response[1:], false)
		check(append(response, Element{}), false)
		for i, raw := 0, Bytes(response); i < len(raw); i++ {
			raw[i] ^= 1 << (i % 8)
			check(response, false)
			raw[i] ^= 1 << (i % 8)
		}
	}
	if allocs := testing.AllocsPerRun(10, func() {
		var block [s * ElementSize]byte
		tagKey.Verify(Element{}, block[:], tagKey.Tag(Element{}, block[:]))
		AddScaled(block[:], Element{2}, alpha)
	}); allocs != 0 {
		t.Errorf("tagging makes %v allocations", allocs)
	}
}

func TestKeysRefuseBadInput(t *testing.T) {
	for _, size := range []int{0, 17} {
		if _, err := NewTagKey(make([]byte, size)); err == nil {
			t.Errorf("an α of %d bytes was accepted", size)
		}
	}
	key, records := tagged(14, 1, 2)
	if _, err := key.Tag(0, records[0]); err == nil {
		t.Error("a block longer than α was tagged")
	}
	if must(key.Verify(nil, make([]Element, 3))) {
		t.Error("the zero response passed for an empty challenge")
	}
	key.Pad = func(int) (Element, error) { return Element{}, io.ErrClosedPipe }
	if ok, err := key.Verify(Challenge[Element]{{0, Element{1}}}, make([]Element, 3)); ok || !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("without its pad: %v, %v", ok, err)
	}
}

// BenchmarkTag runs over a full segment, which is larger than most caches.
func BenchmarkTag(b *testing.B) {
	const n, size, stride = 20480, 4112, 4128
	key, buf := must(NewTagKey(randomBytes(seeded(1), size))), randomBytes(seeded(2), n*stride)
	b.SetBytes(n * size)
	for b.Loop() {
		for record := range slices.Chunk(buf, stride) {
			*(*Element)(record[size:]) = key.Tag(Element{}, record[:size])
		}
	}
}
