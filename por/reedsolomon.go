package por

import (
	"fmt"
	"math/big"
	"slices"
)

// maxDecodeLength keeps the quadratic decoder within reason.
const maxDecodeLength = 1 << 15

// ReedSolomon is the textbook code over any field: a message is the k
// coefficients of a polynomial, lowest first, and block i is its value at
// element i. Its distance is n − k + 1.
//
// Unlike Code it corrects errors, so it can extract without a key; but it takes
// time n². Blocks of several elements are coded one column at a time.
type ReedSolomon[E comparable] struct {
	field Field[E]
	k, n  int
}

// NewReedSolomon returns the code with 1 ≤ k ≤ n ≤ min(q, 32768).
func NewReedSolomon[E comparable](f Field[E], k, n int) (*ReedSolomon[E], error) {
	if k < 1 || k > n || n > maxDecodeLength || f.Order().Cmp(big.NewInt(int64(n))) < 0 {
		return nil, fmt.Errorf("make a Reed-Solomon code with k = %d and n = %d: it needs 1 ≤ k ≤ n, and n at most %d and the order of the field", k, n, maxDecodeLength)
	}
	return &ReedSolomon[E]{field: f, k: k, n: n}, nil
}

// Encode returns the codeword of a message of k elements.
func (c *ReedSolomon[E]) Encode(message []E) ([]E, error) {
	if len(message) != c.k {
		return nil, fmt.Errorf("encode a message: it has %d elements, not %d", len(message), c.k)
	}
	return c.evaluate(message), nil
}

func (c *ReedSolomon[E]) evaluate(message []E) []E {
	word := make([]E, c.n)
	for i := range word {
		word[i] = c.at(message, c.field.Nth(i))
	}
	return word
}

// Decode returns the message whose codeword differs from word in e places
// besides the f that are erased, where 2e + f < d. If there is none it returns
// ErrTooFewBlocks. erased may be nil. The algorithm is Gao's.
func (c *ReedSolomon[E]) Decode(word []E, erased []bool) ([]E, error) {
	if len(word) != c.n || erased != nil && len(erased) != c.n {
		return nil, fmt.Errorf("decode a word: it has %d elements and %d erasure marks, not %d", len(word), len(erased), c.n)
	}
	left := c.n - count(erased)
	if left < c.k {
		return nil, fmt.Errorf("decode a word: %w: %d remain, and %d are needed", ErrTooFewBlocks, left, c.k)
	}
	// Euclid's algorithm, stopped half way, leaves r = v·message, where v
	// vanishes at the errors.
	prevR, r := c.interpolate(word, erased)
	prevV, v := []E(nil), []E{c.field.Nth(1)}
	for 2*(len(r)-1) >= left+c.k {
		quotient, remainder := c.divide(prevR, r)
		prevR, r = r, remainder
		prevV, v = v, c.subProduct(prevV, quotient, v)
	}
	message, remainder := c.divide(r, v)
	if len(remainder) > 0 || len(message) > c.k {
		return nil, fmt.Errorf("decode a word: %w: more than %d of the %d are wrong", ErrTooFewBlocks, (left-c.k)/2, left)
	}
	return append(message, make([]E, c.k-len(message))...), nil
}

// Polynomials are coefficients, lowest first, with no zero at the top.

// interpolate returns the monic polynomial that vanishes at the points not
// erased, and the one of lower degree that passes through them (Newton's form).
func (c *ReedSolomon[E]) interpolate(word []E, erased []bool) (vanishing, through []E) {
	f := c.field
	vanishing, through = []E{f.Nth(1)}, make([]E, c.n)
	for i, y := range word {
		if erased != nil && erased[i] {
			continue
		}
		x, sofar := f.Nth(i), through[:len(vanishing)]
		f.AddScaled(sofar, f.Mul(f.Sub(y, c.at(sofar, x)), f.Inv(c.at(vanishing, x))), vanishing)
		vanishing = c.subProduct(nil, []E{x, f.Sub(f.Nth(0), f.Nth(1))}, vanishing)
	}
	return vanishing, trim(through)
}

func (c *ReedSolomon[E]) at(p []E, x E) (y E) {
	for _, coefficient := range slices.Backward(p) {
		y = c.field.Add(c.field.Mul(y, x), coefficient)
	}
	return y
}

// subProduct returns p − a·b.
func (c *ReedSolomon[E]) subProduct(p, a, b []E) []E {
	out := make([]E, max(len(p), len(a)+len(b)))
	copy(out, p)
	for i, coefficient := range a {
		c.field.AddScaled(out[i:i+len(b)], c.field.Sub(c.field.Nth(0), coefficient), b)
	}
	return trim(out)
}

func (c *ReedSolomon[E]) divide(a, b []E) (quotient, remainder []E) {
	f := c.field
	quotient, remainder = make([]E, max(len(a)-len(b)+1, 0)), slices.Clone(a)
	inv := f.Inv(b[len(b)-1])
	for i := len(quotient) - 1; i >= 0; i-- {
		quotient[i] = f.Mul(remainder[i+len(b)-1], inv)
		f.AddScaled(remainder[i:i+len(b)], f.Sub(f.Nth(0), quotient[i]), b)
	}
	return quotient, trim(remainder)
}

func trim[E comparable](p []E) []E {
	var zero E
	for len(p) > 0 && p[len(p)-1] == zero {
		p = p[:len(p)-1]
	}
	return p
}
