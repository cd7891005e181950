package dedup

import (
	"bytes"
	"cmp"
	"io"
	"slices"

	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

const (
	// Lookahead is how far chunks are cut ahead of packing. The files that are written
	// side by side lie mixed in the spool, and a chunk is known only once all of it has been seen.
	Lookahead = 32 << 20
	// window is how many addresses are cut in one step.
	window = 8 << 20
	// maxTails is how many files can be written side by side, and be cut as if each had come alone.
	maxTails = 32
	// maxRanges is how scattered a chunk's addresses can be. The work for a chunk grows with the
	// square of that. Only files that are written side by side, in very short writes, come near it.
	maxRanges = 512
)

// A chunk is some bytes of one file.
type chunk struct {
	hash hash
	at   addresses
	// scrap marks a short write into the middle of a file, which is not worth a row of the index.
	scrap bool
}

// A piece is one range of a chunk's addresses.
type piece struct {
	space.Range
	chunk *chunk
	off   int // in the chunk
}

// A tail is the last chunk so far of a file, which grows if the file goes on. Its bytes
// are kept, so that the boundaries do not depend on when the spool was emptied.
type tail struct {
	chunk *chunk
	data  []byte
	last  tree.Extent
}

// A plan cuts the new data of files into chunks, a little ahead of its packing. It only
// finds out which bytes lie at which addresses, so nothing is lost if it misses any.
type plan struct {
	cutter *cutter
	read   func(p []byte, addr uint64) error
	isHole func(ino, off, end uint64) bool

	todo   []tree.Extent // not cut yet; by address, and apart
	pieces []piece       // not packed yet; by address
	tails  []tail        // by address

	scattered map[uint64]bool // the files whose extents in the latest window are out of order
}

// add takes the extents that have the addresses of a range, which follows all earlier ones.
func (p *plan) add(extents []tree.Extent, within space.Range) {
	slices.SortFunc(extents, func(a, b tree.Extent) int { return cmp.Or(cmp.Compare(a.Addr, b.Addr), cmp.Compare(b.Len(), a.Len())) })
	for _, e := range extents { // clones and snapshots repeat addresses
		if e, ok := clip(e, within); ok {
			p.todo, within.Start = append(p.todo, e), endOf(e)
		}
	}
}

func endOf(e tree.Extent) uint64 { return e.Addr + e.Len() }

func clip(e tree.Extent, within space.Range) (tree.Extent, bool) {
	start, end := max(e.Addr, within.Start), min(endOf(e), within.End)
	return e.Clip(e.Off+start-e.Addr, e.Off+end-e.Addr), start < end
}

// next returns the first piece that ends after an address, and forgets those before it.
func (p *plan) next(addr uint64) (piece, bool) {
	for len(p.todo) > 0 && p.todo[0].Addr < addr+Lookahead {
		start := max(addr, p.todo[0].Addr)
		p.cutWindow(p.take(space.At(start, window)))
	}
	for len(p.pieces) > 0 && p.pieces[0].End <= addr {
		p.pieces = p.pieces[1:]
	}
	if len(p.pieces) > 0 {
		return p.pieces[0], true
	} else if len(p.todo) > 0 { // nothing lies within the lookahead
		return p.next(p.todo[0].Addr)
	}
	return piece{}, false
}

// take removes from todo all that lies before a range's end, and returns what lies within it.
func (p *plan) take(r space.Range) (taken []tree.Extent) {
	for len(p.todo) > 0 && p.todo[0].Addr < r.End {
		if e, ok := clip(p.todo[0], r); ok {
			taken = append(taken, e)
		}
		if rest, ok := clip(p.todo[0], space.Range{Start: r.End, End: space.Everything.End}); ok {
			p.todo[0] = rest
		} else {
			p.todo = p.todo[1:]
		}
	}
	return taken
}

// follows reports whether a file's bytes go on from one extent in another. They do so across
// a hole too, as in the copy of a sparse file, unless the file is written in a scattered order.
func (p *plan) follows(e, before tree.Extent) bool {
	return e.Ino == before.Ino && (e.Off == before.End || e.Off > before.End && !p.scattered[e.Ino] && p.isHole(e.Ino, before.End, e.Off))
}

func (p *plan) cutWindow(extents []tree.Extent) {
	slices.SortFunc(extents, func(a, b tree.Extent) int { return cmp.Or(cmp.Compare(a.Ino, b.Ino), cmp.Compare(a.Off, b.Off)) })
	p.scattered = map[uint64]bool{}
	for i := 1; i < len(extents); i++ {
		if e, before := extents[i], extents[i-1]; e.Ino == before.Ino && e.Addr < before.Addr {
			p.scattered[e.Ino] = true
		}
	}
	known, tails := len(p.pieces), []tail(nil)
	for len(extents) > 0 {
		n := 1
		for n < len(extents) && p.follows(extents[n], extents[n-1]) {
			n++
		}
		if t, ok := p.cutOn(p.takeTail(extents[0]), extents[:n]); ok {
			tails = append(tails, t)
		}
		extents = extents[n:]
	}
	slices.SortFunc(p.pieces[known:], func(a, b piece) int { return cmp.Compare(a.Start, b.Start) })
	slices.SortFunc(tails, func(a, b tail) int { return cmp.Compare(a.last.Addr, b.last.Addr) })
	tails = append(p.tails, tails...)
	p.tails = slices.Clone(tails[max(0, len(tails)-maxTails):])
}

// takeTail returns the tail that an extent goes on from, or else an empty one.
func (p *plan) takeTail(e tree.Extent) tail {
	i := -1 // the nearest before it, since each look for a hole reads the database
	for j, t := range p.tails {
		if t.last.Ino == e.Ino && t.last.End <= e.Off && (i < 0 || t.last.End > p.tails[i].last.End) {
			i = j
		}
	}
	if i < 0 || !p.follows(e, p.tails[i].last) {
		return tail{chunk: &chunk{scrap: e.Off > 0}}
	}
	t := p.tails[i]
	p.tails = slices.Delete(p.tails, i, i+1)
	return t
}

// cutOn cuts a tail and the extents that follow it, and returns the new tail. There is
// none if the spool cannot be read, which packing will come upon too.
func (p *plan) cutOn(from tail, extents []tree.Extent) (t tail, ok bool) {
	var fresh addresses
	for _, e := range extents {
		fresh = fresh.with(space.At(e.Addr, e.Len()))
	}
	rest, known := slices.Concat(from.chunk.at, fresh), len(from.data) // so many bytes have their pieces already
	grown := from.chunk
	err := p.cutter.cut(io.MultiReader(bytes.NewReader(from.data), &spooled{p.read, fresh}), func(data []byte, h hash) {
		var at addresses
		at, rest = rest.cut(len(data))
		c := new(chunk)
		if grown != nil && len(data) >= known {
			c = grown
		}
		*c, grown = chunk{hash: h, scrap: c.scrap && len(data) < minChunk}, nil
		for off := 0; len(at) > 0; off, at = off+at[0].Len(), at[1:] {
			if c.at = c.at.with(at[0]); off >= known {
				p.pieces = append(p.pieces, piece{at[0], c, off})
			}
		}
		if known = max(0, known-len(data)); len(rest) == 0 {
			t = tail{c, bytes.Clone(data), extents[len(extents)-1]}
		}
	})
	return t, err == nil
}

// spooled reads the bytes at some addresses.
type spooled struct {
	read func(p []byte, addr uint64) error
	rest addresses
}

func (s *spooled) Read(p []byte) (int, error) {
	if len(s.rest) == 0 {
		return 0, io.EOF
	}
	addr, n := s.rest[0].Start, min(len(p), s.rest[0].Len())
	if err := s.read(p[:n], addr); err != nil {
		return 0, err
	}
	_, s.rest = s.rest.cut(n)
	return n, nil
}
