// Package gf16 evaluates and interpolates polynomials over GF(2^16), in the
// representation of the Leopard code. It knows nothing of data and parity.
//
// Elements are written in a Cantor basis. Those below a power of two m then
// form a subspace, whose cosets are the aligned runs of m, and the monic
// polynomial that vanishes on it takes x to the integer quotient x/m.
//
// A row is a multiple of 64 bytes, and holds one element of each of many
// polynomials. Coefficients are in the basis of Lin, Chung and Han.
package gf16

import (
	"slices"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// Order is the number of elements.
const Order = 1 << 16

// run is as many bytes as stay in the first-level cache between the two steps
// of a butterfly.
const run = 4096

var kernels reedsolomon.LowLevel

// Add adds the row src to dst. The library's product with one is a plain
// exclusive or, in wider registers than the standard library uses.
func Add(dst, src []byte) { kernels.GalMulSliceXor(1, src, dst) }

// Scale sets the row dst to c·src. They must not overlap.
func Scale(dst []byte, c uint16, src []byte) {
	clear(dst)
	kernels.GF16MulSliceXor(c, src, dst)
}

// Interpolate turns the values at the m elements from first on into coefficients.
// The m rows lie end to end; m is a power of two that divides first.
func Interpolate(rows []byte, first, m int) {
	if m == 1 {
		return
	}
	m /= 2
	lo, hi := rows[:len(rows)/2], rows[len(rows)/2:]
	Interpolate(lo, first, m)
	Interpolate(hi, first+m, m)
	for i := 0; i < len(lo); i += run {
		x, y := lo[i:min(i+run, len(lo))], hi[i:min(i+run, len(lo))]
		Add(y, x)
		kernels.GF16MulSliceXor(uint16(first/m), y, x)
	}
}

// Evaluate is the inverse of Interpolate, for the rows that are wanted. It
// leaves the others undefined, and spends nothing on an aligned run of them.
func Evaluate(rows []byte, first int, wanted []bool) {
	m := len(wanted) / 2
	if m == 0 || !slices.Contains(wanted, true) {
		return
	}
	lo, hi := rows[:len(rows)/2], rows[len(rows)/2:]
	for i := 0; i < len(lo); i += run {
		x, y := lo[i:min(i+run, len(lo))], hi[i:min(i+run, len(lo))]
		kernels.GF16MulSliceXor(uint16(first/m), y, x)
		Add(y, x)
	}
	Evaluate(lo, first, wanted[:m])
	Evaluate(hi, first+m, wanted[m:])
}

type tables struct {
	log [Order]uint16 // zero for zero
	exp [Order - 1]uint16
}

var logarithms = sync.OnceValue(func() *tables {
	const generator = 0x4690 // x, in the Cantor basis
	t, e := new(tables), uint16(1)
	for i := range t.exp {
		t.exp[i], t.log[e] = e, uint16(i)
		e = kernels.GF16Mul(e, generator)
	}
	return t
})

// Reciprocal returns 1/(a·b), where neither is zero.
func Reciprocal(a, b uint16) uint16 {
	t := logarithms()
	return t.exp[(2*len(t.exp)-int(t.log[a])-int(t.log[b]))%len(t.exp)]
}

// Locator takes marks for the first elements, a power of two of them. With Λ
// the monic polynomial whose roots are those marked, it returns Λ′ at each root
// and Λ at each other element.
func Locator(roots []bool) []uint16 {
	// Both are the product of x + e over the roots e other than x. Its logarithm
	// is a convolution under exclusive or, which the Walsh transform makes a
	// product. The sums are below 2^48, so overflow on the way does no harm.
	t := logarithms()
	sums, logs := make([]uint64, len(roots)), make([]uint64, len(roots))
	for x, root := range roots {
		logs[x] = uint64(t.log[x])
		if root {
			sums[x] = 1
		}
	}
	walsh(sums)
	walsh(logs)
	for x := range sums {
		sums[x] *= logs[x]
	}
	walsh(sums)
	values := make([]uint16, len(roots))
	for x, sum := range sums {
		values[x] = t.exp[sum/uint64(len(roots))%(Order-1)]
	}
	return values
}

// walsh is its own inverse, but for a factor of len(v).
func walsh(v []uint64) {
	for half := 1; half < len(v); half *= 2 {
		for from := 0; from < len(v); from += 2 * half {
			for i := from; i < from+half; i++ {
				v[i], v[i+half] = v[i]+v[i+half], v[i]-v[i+half]
			}
		}
	}
}
