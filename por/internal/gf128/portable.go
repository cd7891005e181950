package gf128

import (
	"encoding/binary"
	"math/bits"
)

func dotPortable(a, b []byte) (out [Size]byte) {
	var sum wide
	for i := 0; i < len(a); i += Size {
		sum.addProduct(a[i:], b[i:])
	}
	lo, hi := sum.reduce()
	binary.LittleEndian.PutUint64(out[:], lo)
	binary.LittleEndian.PutUint64(out[8:], hi)
	return out
}

func addScaledPortable(dst []byte, c *[Size]byte, src []byte) {
	for i := 0; i < len(dst); i += Size {
		var sum wide
		sum[0], sum[1] = halves(dst[i:])
		sum.addProduct(c[:], src[i:])
		lo, hi := sum.reduce()
		binary.LittleEndian.PutUint64(dst[i:], lo)
		binary.LittleEndian.PutUint64(dst[i+8:], hi)
	}
}

func halves(e []byte) (lo, hi uint64) {
	return binary.LittleEndian.Uint64(e), binary.LittleEndian.Uint64(e[8:])
}

// wide is a polynomial of degree below 256, lowest word first.
type wide [4]uint64

// addProduct uses Karatsuba's three multiplications.
func (w *wide) addProduct(a, b []byte) {
	a0, a1 := halves(a)
	b0, b1 := halves(b)
	l0, l1 := clmul(a0, b0)
	h0, h1 := clmul(a1, b1)
	m0, m1 := clmul(a0^a1, b0^b1)
	w[0] ^= l0
	w[1] ^= l1 ^ m0 ^ l0 ^ h0
	w[2] ^= h0 ^ m1 ^ l1 ^ h1
	w[3] ^= h1
}

// reduce folds the two high words down with x^128 = x^7 + x^2 + x + 1.
func (w *wide) reduce() (lo, hi uint64) {
	times := func(v uint64) uint64 { return v ^ v<<1 ^ v<<2 ^ v<<7 }
	carry := func(v uint64) uint64 { return v>>63 ^ v>>62 ^ v>>57 }
	w2 := w[2] ^ carry(w[3])
	return w[0] ^ times(w2), w[1] ^ times(w[3]) ^ carry(w2)
}

// clmul is the carry-less product. Its high half is the low half of the
// product of the mirrored operands, mirrored back.
func clmul(a, b uint64) (lo, hi uint64) {
	return clmulLow(a, b), bits.Reverse64(clmulLow(bits.Reverse64(a), bits.Reverse64(b))) >> 1
}

// clmulLow uses integer multiplications on every fourth bit, which leaves room
// for the carries: a column sums at most 15 ones, or 16 where they overflow.
func clmulLow(a, b uint64) uint64 {
	const m0, m1, m2, m3 = 0x1111111111111111, 0x2222222222222222, 0x4444444444444444, 0x8888888888888888
	a0, a1, a2, a3 := a&m0, a&m1, a&m2, a&m3
	b0, b1, b2, b3 := b&m0, b&m1, b&m2, b&m3
	return (a0*b0^a1*b3^a2*b2^a3*b1)&m0 |
		(a0*b1^a1*b0^a2*b3^a3*b2)&m1 |
		(a0*b2^a1*b1^a2*b0^a3*b3)&m2 |
		(a0*b3^a1*b2^a2*b1^a3*b0)&m3
}
