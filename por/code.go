package por

import (
	"errors"
	"fmt"
	"math/bits"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// ErrTooFewBlocks means that too few sound blocks remain to determine the message.
var ErrTooFewBlocks = errors.New("too few sound blocks")

const (
	codeFieldOrder = 1 << 16
	// columnSize is the unit that Leopard codes independently of its neighbours.
	columnSize = 64
)

// Blocks are coded in stripes of as many columns as fit in this much work space.
// In one piece, decoding 20,480 blocks of 4 KiB would take 128 MiB and gain
// little; stripes narrower than these are markedly slower.
const (
	encodeSpace = 32 << 20
	decodeSpace = 16 << 20
)

// Code is a systematic Reed-Solomon code of k data blocks in n, with distance
// n − k + 1: Leopard over GF(2^16) at every size. Blocks are equally long, a
// multiple of 64 bytes. It repairs erasures only, and trusts every other block.
//
// A Code is safe for concurrent use. The first one that codes anything builds
// up to 74 MiB of tables, which the process then shares and keeps.
type Code struct {
	k, n int
}

// NewCode returns the code of k data blocks and n − k parity blocks.
func NewCode(k, n int) (*Code, error) {
	if k < 1 || n <= k {
		return nil, fmt.Errorf("make a code of %d data blocks in %d: it needs at least one data block and one parity block", k, n)
	}
	if n <= codeFieldOrder {
		if m := ceilPow2(n - k); (k+m-1)/m*m+m <= codeFieldOrder {
			return &Code{k: k, n: n}, nil
		}
	}
	return nil, fmt.Errorf("make a code of %d data blocks in %d: with parity rounded up to a power of two and data to a multiple of that, the total may not pass %d; use fewer blocks", k, n, codeFieldOrder)
}

// Encode takes n blocks and fills the last n − k with the parity of the rest.
func (c *Code) Encode(blocks [][]byte) error {
	err := c.check(blocks)
	if err == nil {
		width := stripeWidth(encodeSpace, 2*ceilPow2(c.n-c.k))
		err = c.inStripes(blocks, nil, width, reedsolomon.Encoder.Encode)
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
	// Encoding is several times faster than decoding, but writes every parity
	// block: those that remain must not change, so theirs goes to scratch space.
	width := stripeWidth(decodeSpace, 2*ceilPow2(c.n-c.k))
	scratch := workSpace{}.Get(c.n-c.k, min(width, len(blocks[0])))
	defer workSpace{}.Put(scratch)
	return c.inStripes(blocks, nil, width, func(rs reedsolomon.Encoder, stripe [][]byte) error {
		for i := c.k; i < c.n; i++ {
			if !erased[i] {
				stripe[i] = scratch[i-c.k][:len(stripe[i])]
			}
		}
		return rs.Encode(stripe)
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
		width := stripeWidth(decodeSpace, ceilPow2(ceilPow2(c.n-c.k)+c.k))
		err = c.inStripes(blocks, erased, width, reedsolomon.Encoder.ReconstructData)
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

// inStripes calls code on each run of width bytes of all blocks. The library
// takes an empty slice for an erasure, and rebuilds it within its capacity.
func (c *Code) inStripes(blocks [][]byte, erased []bool, width int, code func(reedsolomon.Encoder, [][]byte) error) error {
	rs, err := reedsolomon.New(c.k, c.n-c.k, reedsolomon.WithLeopardGF16(true), reedsolomon.WithWorkAllocator(workSpace{}))
	if err != nil {
		return err
	}
	stripe := make([][]byte, c.n)
	for from, size := 0, len(blocks[0]); from < size; from += width {
		to := min(from+width, size)
		for i, b := range blocks {
			stripe[i] = b[from:to:to]
			if erased != nil && erased[i] {
				stripe[i] = stripe[i][:0]
			}
		}
		if err := code(rs, stripe); err != nil {
			return err
		}
	}
	return nil
}

func stripeWidth(space, buffers int) int {
	return max(space/buffers/columnSize, 1) * columnSize
}

// workSpace lends the library its buffers from one pool for all codes, so that
// an idle Code holds no memory. The garbage collector empties the pool.
type workSpace struct{}

var workPool sync.Pool // of *[][]byte, whose first buffer's capacity spans them all

// Get implements reedsolomon.WorkAllocator.
func (workSpace) Get(n, size int) [][]byte {
	// The transform pairs buffers a power of two apart. An odd number of cache
	// lines from each to the next spreads them over the cache's sets.
	stride := size | columnSize
	var work [][]byte
	var flat []byte
	if old, ok := workPool.Get().(*[][]byte); ok {
		work, flat = (*old)[:0], (*old)[0]
	}
	if cap(flat) < n*stride {
		flat = reedsolomon.AllocAligned(1, n*stride)[0]
	}
	if cap(work) < n {
		work = make([][]byte, 0, n)
	}
	for i := range n {
		work = append(work, flat[i*stride:i*stride+size])
	}
	return work
}

// Put implements reedsolomon.WorkAllocator.
func (workSpace) Put(work [][]byte) {
	clear(work[1:cap(work)]) // stale entries would keep an outgrown buffer alive
	workPool.Put(&work)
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
