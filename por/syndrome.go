package por

import (
	"slices"

	"github.com/porfs/porfs/por/internal/gf16"
)

// transformSpace bounds the rows of the decoder's own transforms, which make
// more passes than the library's and so gain more from the cache.
const transformSpace = 8 << 20

// A decoder fills the erased data blocks, given at least k others.
//
// The library's decoder transforms the whole codeword, padded to a power of
// two, and finds the erasures anew for each stripe. This one needs an encoding
// and a few transforms of size m, the parity count rounded up to a power of two.
//
// Leopard puts parity block i at the element i of GF(2^16), and data block i at
// m + i. Count the elements from n − k to m − 1 as erased too, let Λ have the
// erased elements as its roots, and let s vanish on the first m. Encode the data
// with zeros for what is erased, and add the stored parity. At each x below m
// that is not erased, this syndrome is the sum of c(e)·s(e)/(x + e) over the
// erased data c(e). Times Λ it is a polynomial w of degree below m, which is
// zero at the other x below m. So w can be interpolated, and
//
//	c(e) = w(e) / (s(e)·Λ′(e)).
type decoder struct {
	code    *Code
	m       int
	erased  []bool   // by element
	locator []uint16 // by element: Λ′ if it is erased, and otherwise Λ
}

func newDecoder(c *Code, erased []bool) *decoder {
	m := ceilPow2(c.n - c.k)
	d := &decoder{code: c, m: m, erased: make([]bool, ceilPow2(m+c.k))}
	for x := range m {
		d.erased[x] = c.k+x >= c.n || erased[c.k+x]
	}
	copy(d.erased[m:], erased[:c.k])
	d.locator = gf16.Locator(d.erased)
	return d
}

func (d *decoder) decode(stripe [][]byte) error {
	k, size := d.code.k, len(stripe[0])
	syndrome, release := acquireRows(len(stripe)-k, size)
	defer release()
	known, zeros := slices.Concat(stripe[:k], syndrome), make([]byte, size)
	for i := range k {
		if d.erased[d.m+i] {
			known[i] = zeros
		}
	}
	if err := d.code.encode(known); err != nil {
		return err
	}
	for x, row := range syndrome {
		if !d.erased[x] {
			gf16.Add(row, stripe[k+x])
		}
	}
	for from, width := 0, transformSpace/d.m; from < size; from += width {
		d.solve(stripe[:k], syndrome, from, min(width, size-from))
	}
	return nil
}

// solve fills width bytes of each erased data block, beginning at from.
func (d *decoder) solve(data, syndrome [][]byte, from, width int) {
	m := d.m
	space, release := acquireRows(2, m*width)
	defer release()
	w, values := space[0], space[1]
	row := func(rows []byte, i int) []byte { return rows[i*width:][:width] }

	for x := range m {
		if d.erased[x] {
			clear(row(w, x))
		} else {
			gf16.Scale(row(w, x), d.locator[x], syndrome[x][from:][:width])
		}
	}
	gf16.Interpolate(w, 0, m)

	for first := m; first < m+len(data); first += m {
		wanted := d.erased[first : first+m]
		if !slices.Contains(wanted, true) {
			continue
		}
		copy(values, w)
		gf16.Evaluate(values, first, wanted)
		for i, erased := range wanted {
			if erased {
				e := first + i
				gf16.Scale(data[e-m][from:][:width], gf16.Reciprocal(uint16(e/m), d.locator[e]), row(values, i))
			}
		}
	}
}
