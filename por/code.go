package por

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"runtime"
	"sync"

	"github.com/klauspost/reedsolomon"

	"github.com/porfs/porfs/por/internal/gf16"
)

// ErrTooFewBlocks means that too few sound blocks remain to determine the message.
var ErrTooFewBlocks = errors.New("too few sound blocks")

const (
	// columnSize is the unit that Leopard codes independently of its neighbours.
	columnSize = 64
	// Blocks are coded in stripes, as wide as these limits on a row and on the
	// rows of one transform allow. Narrower rows are markedly slower, and wider
	// ones the library would cut itself, which workSpace does not expect.
	maxStripeWidth = 4 << 10
	stripeSpace    = 16 << 20
	minHalfSize    = 1 << 20
)

// Code is a systematic Reed-Solomon code of k data blocks in n, with distance
// n − k + 1: Leopard over GF(2^16) at every size. Blocks are equally long, a
// multiple of 64 bytes. It repairs erasures only, and trusts every other block.
//
// A Code is safe for concurrent use. A call uses up to 50 MiB: for 16,384
// blocks of 4 KiB in 20,480, 25 MiB to encode and up to 49 MiB to decode. The first
// builds up to 76 MiB of tables, which the process then shares and keeps.
type Code struct {
	k, n int
}

// NewCode returns the code of k data blocks and n − k parity blocks.
func NewCode(k, n int) (*Code, error) {
	if k < 1 || n <= k {
		return nil, fmt.Errorf("make a code of %d data blocks in %d: it needs at least one data block and one parity block", k, n)
	}
	if n <= gf16.Order {
		if m := ceilPow2(n - k); (k+m-1)/m*m+m <= gf16.Order {
			return &Code{k: k, n: n}, nil
		}
	}
	return nil, fmt.Errorf("make a code of %d data blocks in %d: with parity rounded up to a power of two and data to a multiple of that, the total may not pass %d; use fewer blocks", k, n, gf16.Order)
}

// Encode takes n blocks and fills the last n − k with the parity of the rest.
func (c *Code) Encode(blocks [][]byte) error {
	err := c.check(blocks)
	if err == nil {
		err = c.inStripes(blocks, c.encode)
	}
	if err != nil {
		return fmt.Errorf("encode %d blocks in %d: %w", c.k, c.n, err)
	}
	return nil
}

// Decode rebuilds in place each of the n blocks that is marked as erased.
// Those must have their full length too; their content is ignored. If fewer
// than k blocks remain, it changes nothing and returns ErrTooFewBlocks.
func (c *Code) Decode(blocks [][]byte, erased []bool) error {
	if err := c.DecodeData(blocks, erased); err != nil {
		return err
	}
	if count(erased[c.k:]) == 0 {
		return nil
	}
	return c.inStripes(blocks, func(stripe [][]byte) error {
		// Encoding writes every parity block, and those that remain must not change.
		scratch, release := acquireRows(c.n-c.k, len(stripe[0]))
		defer release()
		for i, row := range scratch {
			if !erased[c.k+i] {
				stripe[c.k+i] = row
			}
		}
		return c.encode(stripe)
	})
}

// DecodeData is Decode for the first k blocks only, and faster.
func (c *Code) DecodeData(blocks [][]byte, erased []bool) error {
	err := c.check(blocks)
	switch left := c.n - count(erased); {
	case err != nil:
	case len(erased) != c.n:
		err = fmt.Errorf("got erasure marks for %d blocks", len(erased))
	case left < c.k:
		err = fmt.Errorf("%w: %d remain", ErrTooFewBlocks, left)
	case count(erased[:c.k]) > 0:
		err = c.inHalves(blocks, newDecoder(c, erased).decode)
	}
	if err != nil {
		return fmt.Errorf("decode %d blocks from %d: %w", c.k, c.n, err)
	}
	return nil
}

func (c *Code) check(blocks [][]byte) error {
	if len(blocks) != c.n {
		return fmt.Errorf("got %d blocks", len(blocks))
	}
	size := len(blocks[0])
	if size == 0 || size%columnSize != 0 {
		return fmt.Errorf("block 0 has %d bytes, but must have a positive multiple of %d", size, columnSize)
	}
	for i, b := range blocks {
		if len(b) != size {
			return fmt.Errorf("block %d has %d bytes, but block 0 has %d", i, len(b), size)
		}
	}
	return nil
}

// inHalves is inStripes on two processors, if there are two and the code is
// large: someone is waiting for what is decoded. More would get narrow rows.
func (c *Code) inHalves(blocks [][]byte, code func(stripe [][]byte) error) error {
	half := len(blocks[0]) / 2 / columnSize * columnSize
	if runtime.GOMAXPROCS(0) == 1 || half*c.k < minHalfSize {
		return c.inStripes(blocks, code)
	}
	left, right := make([][]byte, c.n), make([][]byte, c.n)
	for i, b := range blocks {
		left[i], right[i] = b[:half], b[half:]
	}
	done := make(chan error)
	go func() { done <- c.inStripes(left, code) }()
	return cmp.Or(c.inStripes(right, code), <-done)
}

// inStripes calls code on each stripe: the same run of bytes of all n blocks.
func (c *Code) inStripes(blocks [][]byte, code func(stripe [][]byte) error) error {
	stripe, width := make([][]byte, c.n), min(stripeSpace/ceilPow2(c.n-c.k), maxStripeWidth)
	for from, size := 0, len(blocks[0]); from < size; from += width {
		to := min(from+width, size)
		for i, b := range blocks {
			stripe[i] = b[from:to:to]
		}
		if err := code(stripe); err != nil {
			return err
		}
	}
	return nil
}

// An encoder is reused, since each keeps tables of rows, which for a large code
// take most of a MiB and outlast a garbage collection.
type encoder struct {
	code  Code
	rs    reedsolomon.Encoder
	space workSpace
}

var encoderPool sync.Pool // of *encoder

func (c *Code) encode(stripe [][]byte) (err error) {
	e, _ := encoderPool.Get().(*encoder)
	if e == nil || e.code != *c {
		e = &encoder{code: *c}
		e.rs, err = reedsolomon.New(c.k, c.n-c.k, reedsolomon.WithLeopardGF16(true), reedsolomon.WithWorkAllocator(&e.space))
		if err != nil {
			return err
		}
	}
	defer encoderPool.Put(e)
	e.space.parity = stripe[c.k:]
	return e.rs.Encode(stripe)
}

func ceilPow2(n int) int { return 1 << bits.Len(uint(n-1)) }

func count(marks []bool) (n int) {
	for _, set := range marks {
		if set {
			n++
		}
	}
	return n
}
