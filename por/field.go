package por

import (
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"io"
	"math/big"
)

// Field is a finite field whose zero is the zero value of E.
type Field[E comparable] interface {
	// Order returns q, the number of elements.
	Order() *big.Int
	// Nth numbers the elements from 0 to q − 1, beginning with zero and one.
	Nth(i int) E
	// Random returns a uniform element.
	Random(rand io.Reader) (E, error)
	// Equal compares in constant time.
	Equal(a, b E) bool
	Add(a, b E) E
	Sub(a, b E) E
	Mul(a, b E) E
	// Inv returns 1/a, and zero for zero.
	Inv(a E) E
	// Dot returns the dot product of two equally long vectors.
	Dot(a, b []E) E
	// AddScaled adds c·src to the equally long dst.
	AddScaled(dst []E, c E, src []E)
}

// GF128 returns GF(2^128), the field of Element.
func GF128() Field[Element] { return binaryField{} }

type binaryField struct{}

func (binaryField) Order() *big.Int          { return new(big.Int).Lsh(big.NewInt(1), 128) }
func (binaryField) Equal(a, b Element) bool  { return subtle.ConstantTimeCompare(a[:], b[:]) == 1 }
func (binaryField) Add(a, b Element) Element { return a.Add(b) }
func (binaryField) Sub(a, b Element) Element { return a.Add(b) }
func (binaryField) Mul(a, b Element) Element { return a.Mul(b) }
func (binaryField) Inv(a Element) Element    { return a.Inv() }

func (binaryField) Dot(a, b []Element) Element { return Dot(Bytes(a), Bytes(b)) }

func (binaryField) AddScaled(dst []Element, c Element, src []Element) {
	AddScaled(Bytes(dst), c, Bytes(src))
}

func (binaryField) Nth(i int) (e Element) {
	binary.LittleEndian.PutUint64(e[:], uint64(i))
	return e
}

func (binaryField) Random(rand io.Reader) (e Element, err error) {
	err = readRandom(rand, e[:])
	return e, err
}

// PrimeField returns the integers modulo a prime below 2^31. Such a field gives
// no security; it is small enough to try every challenge and every key.
func PrimeField(p int) (Field[int], error) {
	if p > 1<<31-1 || !big.NewInt(int64(p)).ProbablyPrime(0) {
		return nil, fmt.Errorf("make a field of %d elements: the order must be a prime below 2^31", p)
	}
	return primeField(p), nil
}

type primeField int64

// mod takes any integer, since a prover's response need not be reduced.
func (p primeField) mod(a int) int64 { return (int64(a)%int64(p) + int64(p)) % int64(p) }

func (p primeField) Order() *big.Int     { return big.NewInt(int64(p)) }
func (p primeField) Nth(i int) int       { return int(p.mod(i)) }
func (p primeField) Equal(a, b int) bool { return a == b }
func (p primeField) Add(a, b int) int    { return int((p.mod(a) + p.mod(b)) % int64(p)) }
func (p primeField) Sub(a, b int) int    { return int(p.mod(int(p.mod(a) - p.mod(b)))) }
func (p primeField) Mul(a, b int) int    { return int(p.mod(a) * p.mod(b) % int64(p)) }

func (p primeField) Random(rand io.Reader) (int, error) { return randomBelow(rand, int(p)) }

func (p primeField) Inv(a int) int {
	if inv := new(big.Int).ModInverse(big.NewInt(p.mod(a)), p.Order()); inv != nil {
		return int(inv.Int64())
	}
	return 0
}

func (p primeField) Dot(a, b []int) (sum int) {
	for i := range max(len(a), len(b)) {
		sum = p.Add(sum, p.Mul(a[i], b[i]))
	}
	return sum
}

func (p primeField) AddScaled(dst []int, c int, src []int) {
	for i := range max(len(dst), len(src)) {
		dst[i] = p.Add(dst[i], p.Mul(c, src[i]))
	}
}

// vectors calls yield, until it returns false, with every way to fill v from
// the elements numbered first and up.
func vectors[E comparable](f Field[E], v []E, first int, yield func() bool) bool {
	q := f.Order()
	digits := make([]int, len(v))
	for i := range v {
		digits[i], v[i] = first, f.Nth(first)
	}
	for yield() {
		i := len(v) - 1
		for ; i >= 0 && q.IsInt64() && int64(digits[i]+1) == q.Int64(); i-- {
			digits[i], v[i] = first, f.Nth(first)
		}
		if i < 0 {
			return true
		}
		digits[i]++
		v[i] = f.Nth(digits[i])
	}
	return false
}
