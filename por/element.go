package por

import (
	"crypto/subtle"
	"unsafe"

	"github.com/porfs/porfs/por/internal/gf128"
)

// ElementSize is the length of an Element in bytes.
const ElementSize = 16

// Element is a member of GF(2^128) modulo x^128 + x^7 + x^2 + x + 1:
// little-endian, bit i standing for x^i.
type Element [ElementSize]byte

// Add returns a + b, which in this field is also a − b.
func (a Element) Add(b Element) Element {
	subtle.XORBytes(a[:], a[:], b[:])
	return a
}

// Mul returns a·b.
func (a Element) Mul(b Element) Element { return Dot(a[:], b[:]) }

// Inv returns 1/a, and zero for zero.
func (a Element) Inv() Element {
	// The inverse is a^(2^128 − 2), the product of a^(2^i) for i from 1 to 127.
	inv := Element{1}
	for range 127 {
		a = a.Mul(a)
		inv = inv.Mul(a)
	}
	return inv
}

// Dot returns the dot product of two vectors of elements, at any alignment.
// It panics unless they have the same length, a multiple of ElementSize.
func Dot(a, b []byte) Element { return gf128.Dot(a, b) }

// AddScaled adds c·src to dst. Lengths are as for Dot, and the two vectors
// overlap entirely or not at all.
func AddScaled(dst []byte, c Element, src []byte) {
	gf128.AddScaled(dst, (*[ElementSize]byte)(&c), src)
}

// Elements returns b as a vector, sharing its memory. It panics unless the
// length of b is a multiple of ElementSize.
func Elements(b []byte) []Element {
	if len(b)%ElementSize != 0 {
		panic("por: a vector's length must be a multiple of 16 bytes")
	}
	if len(b) == 0 {
		return nil
	}
	return unsafe.Slice((*Element)(b), len(b)/ElementSize)
}

// Bytes is the inverse of Elements.
func Bytes(v []Element) []byte {
	if len(v) == 0 {
		return nil
	}
	return unsafe.Slice(&v[0][0], len(v)*ElementSize)
}
