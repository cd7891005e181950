// Package gf128 multiplies vectors in GF(2^128) modulo x^128 + x^7 + x^2 + x + 1.
// An element is 16 bytes, little-endian, bit i standing for x^i.
//
// No kernel branches on its operands or indexes memory by them, since one of
// them is usually a key. The package knows nothing of tags or schemes.
package gf128

// Size is the length of an element in bytes.
const Size = 16

// Dot returns the sum of a[i]·b[i].
func Dot(a, b []byte) [Size]byte {
	checkLengths(a, b)
	return dot(best, a, b)
}

// AddScaled adds c·src[i] to each dst[i].
func AddScaled(dst []byte, c *[Size]byte, src []byte) {
	checkLengths(dst, src)
	addScaled(best, dst, c, src)
}

// checkLengths is all that keeps the assembly inside its operands.
func checkLengths(a, b []byte) {
	if len(a) != len(b) || len(a)%Size != 0 {
		panic("por: vectors must have the same length, a multiple of 16 bytes")
	}
}

// A kernel names one implementation. Each architecture lists its own from
// slowest to fastest, and a processor that runs one runs those before it.
// A switch selects among them because a call through a function value would
// move every operand to the heap.
type kernel int

const portable kernel = 0
