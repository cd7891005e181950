package por

import (
	"io"
	"math/big"
	"testing"

	"pgregory.net/rapid"
)

// quaternary is GF(4): like GF(2^128), and unlike a prime field, it is not the
// integers modulo its order. Bit i of an element stands for x^i.
type quaternary struct{}

func (quaternary) Order() *big.Int                    { return big.NewInt(4) }
func (quaternary) Nth(i int) int                      { return i }
func (quaternary) Random(rand io.Reader) (int, error) { return randomBelow(rand, 4) }
func (quaternary) Equal(a, b int) bool                { return a == b }
func (quaternary) Add(a, b int) int                   { return a ^ b }
func (quaternary) Sub(a, b int) int                   { return a ^ b }
func (quaternary) Mul(a, b int) int                   { return b&1*a ^ b>>1*[]int{0, 2, 3, 1}[a] }
func (f quaternary) Inv(a int) int                    { return f.Mul(a, a) }

func (f quaternary) Dot(a, b []int) (sum int) {
	for i := range a {
		sum ^= f.Mul(a[i], b[i])
	}
	return sum
}

func (f quaternary) AddScaled(dst []int, c int, src []int) {
	for i := range dst {
		dst[i] ^= f.Mul(c, src[i])
	}
}

func smallField(q int) Field[int] {
	if q == 4 {
		return quaternary{}
	}
	return must(PrimeField(q))
}

func TestFieldAxioms(t *testing.T) {
	checkAxioms(t, GF128(), rapid.Make[Element]())
	for _, q := range []int{2, 4, 7, 1<<31 - 1} {
		checkAxioms(t, smallField(q), rapid.IntRange(0, q-1))
	}
}

func checkAxioms[E comparable](t *testing.T, f Field[E], element *rapid.Generator[E]) {
	t.Helper()
	rapid.Check(t, func(t *rapid.T) {
		a, b, c := element.Draw(t, "a"), element.Draw(t, "b"), element.Draw(t, "c")
		zero, one, scaled := f.Nth(0), f.Nth(1), []E{a}
		f.AddScaled(scaled, b, []E{c})
		for law, holds := range map[string]bool{
			"commutative":  f.Mul(a, b) == f.Mul(b, a),
			"associative":  f.Mul(f.Mul(a, b), c) == f.Mul(a, f.Mul(b, c)),
			"distributive": f.Mul(a, f.Add(b, c)) == f.Dot([]E{a, a}, []E{b, c}),
			"identity":     f.Mul(a, one) == a && f.Add(a, zero) == a,
			"difference":   f.Add(f.Sub(a, b), b) == a,
			"inverse":      (f.Mul(a, f.Inv(a)) == one) == (a != zero),
			"scaled sum":   scaled[0] == f.Add(a, f.Mul(b, c)),
			"equality":     f.Equal(a, b) == (a == b) && f.Equal(a, a),
		} {
			if !holds {
				t.Errorf("q = %v: %s", f.Order(), law)
			}
		}
	})
}

func TestPrimeField(t *testing.T) {
	for _, p := range []int{-7, 0, 1, 4, 561, 1<<31 + 11} {
		if _, err := PrimeField(p); err == nil {
			t.Errorf("order %d was accepted", p)
		}
	}
	const p = 1<<31 - 1
	f := must(PrimeField(p))
	if f.Mul(p-1, p-1) != 1 || f.Add(p-1, 2) != 1 || f.Sub(1, 2) != p-1 || f.Mul(f.Inv(12345), 12345) != 1 || f.Inv(0) != 0 {
		t.Error("wrong arithmetic near the order")
	}
}
