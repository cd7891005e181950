package dedup

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/porfs/porfs/fs/internal/space"
	"github.com/porfs/porfs/fs/internal/tree"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func testCutter(t *testing.T, seed byte) *cutter {
	c, err := newCutter(secret(noise(seed, len(secret{}))))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func chunksOf(t *testing.T, c *cutter, data []byte) (sizes []int, hashes []hash) {
	err := c.cut(bytes.NewReader(data), func(chunk []byte, h hash) { sizes, hashes = append(sizes, len(chunk)), append(hashes, h) })
	if err != nil {
		t.Fatal(err)
	}
	return sizes, hashes
}

// If a new version of a library fails this, volumes would store all their data a second time.
func TestChunksStayAsTheyWereReleased(t *testing.T) {
	sizes, hashes := chunksOf(t, testCutter(t, 1), noise(2, 2<<20))
	if want := []int{478555, 267798, 279187, 371096, 263798, 329807, 106911}; !slices.Equal(sizes, want) {
		t.Errorf("the chunks have %v bytes, want %v", sizes, want)
	}
	if got, want := hex.EncodeToString(hashes[0][:]), "ce05f360b2bcab5e2dd82715a050fc159dd76907"; got != want {
		t.Errorf("the first has the hash %s, want %s", got, want)
	}
}

func TestBoundariesAndHashesDependOnTheSecret(t *testing.T) {
	a, b, data := testCutter(t, 1), testCutter(t, 2), noise(3, 4<<20)
	first, _ := chunksOf(t, a, data)
	second, _ := chunksOf(t, b, data)
	if slices.ContainsFunc(first, func(size int) bool { return slices.Contains(second, size) }) {
		t.Errorf("two secrets give the sizes %v and %v", first, second)
	}
	_, x := chunksOf(t, a, data[:100])
	if _, y := chunksOf(t, b, data[:100]); x[0] == y[0] {
		t.Error("two secrets give the same hash")
	}
}

// A testSpool has the bytes of files in the order in which they were written.
type testSpool struct {
	data    []byte
	extents []tree.Extent
}

func (s *testSpool) write(ino, off int, data []byte) {
	s.extents = append(s.extents, tree.Extent{Ino: uint64(ino), Off: uint64(off), End: uint64(off + len(data)), Addr: uint64(len(s.data))})
	s.data = append(s.data, data...)
}

func (s *testSpool) read(p []byte, addr uint64) error {
	copy(p, s.data[addr:])
	return nil
}

func (s *testSpool) isHole(ino, off, end uint64) bool {
	return !slices.ContainsFunc(s.extents, func(e tree.Extent) bool { return e.Ino == ino && e.Off < end && off < e.End })
}

func (s *testSpool) plan(t *testing.T) *plan {
	return &plan{cutter: testCutter(t, 1), read: s.read, isHole: s.isHole}
}

func (s *testSpool) at(a addresses) (data []byte) {
	for _, r := range a {
		data = append(data, s.data[r.Start:r.End]...)
	}
	return data
}

// drain takes the pieces before an address, and checks what must hold of each when it is packed.
func (s *testSpool) drain(t *testing.T, p *plan, from, to uint64) (pieces []piece) {
	checker, checked := testCutter(t, 1), map[*chunk]bool{}
	for from < to {
		next, ok := p.next(from)
		if !ok || next.Start != from {
			t.Fatalf("after address %d comes %v, %v", from, next.Range, ok)
		}
		if got := next.chunk.at.slice(next.off, next.Len()); !slices.Equal(got, addresses{next.Range}) {
			t.Fatalf("the piece at %v is at %v in its chunk", next.Range, got)
		}
		if !checked[next.chunk] {
			if _, hashes := chunksOf(t, checker, s.at(next.chunk.at)); !slices.Equal(hashes, []hash{next.chunk.hash}) {
				t.Fatalf("the chunk at %v has another hash than its bytes", next.chunk.at)
			}
		}
		checked[next.chunk], pieces, from = true, append(pieces, next), next.End
	}
	return pieces
}

func TestFilesWrittenSideBySideAreCutAsIfAlone(t *testing.T) {
	for seed := range byte(4) {
		rng, spool := rand.New(rand.NewPCG(uint64(seed), 0)), new(testSpool)
		files, written, want := [][]byte{}, []int{}, map[hash]bool{}
		for ino := range 1 + rng.IntN(6) {
			files, written = append(files, noise(10*seed+byte(ino), 1+rng.IntN(window))), append(written, 0)
			_, hashes := chunksOf(t, testCutter(t, 1), files[ino])
			for _, h := range hashes {
				want[h] = true
			}
		}
		for range 2000 {
			ino := rng.IntN(len(files))
			if rest := files[ino][written[ino]:]; len(rest) > 0 {
				data := rest[:min(len(rest), 1+rng.IntN(256<<10))]
				spool.write(ino, written[ino], data)
				written[ino] += len(data)
			}
		}
		p := spool.plan(t)
		p.add(spool.extents, space.Everything)
		for _, piece := range spool.drain(t, p, 0, uint64(len(spool.data))) {
			if !want[piece.chunk.hash] {
				t.Fatalf("seed %d: no file has the chunk at %v", seed, piece.chunk.at)
			}
		}
	}
}

func TestAFlushInAFileSpoilsOneChunkAtMost(t *testing.T) {
	const flushes = 5
	data, spool, spoilt := noise(1, flushes<<20), new(testSpool), 0
	_, want := chunksOf(t, testCutter(t, 1), data)
	p := spool.plan(t)
	for n := range flushes {
		spool.write(1, n<<20, data[n<<20:][:1<<20])
		r := space.At(uint64(n)<<20, 1<<20)
		p.add(slices.Clone(spool.extents), r)
		for _, piece := range spool.drain(t, p, r.Start, r.End) {
			if !slices.Contains(want, piece.chunk.hash) {
				spoilt++
			}
		}
	}
	if spoilt >= flushes {
		t.Errorf("%d flushes have spoilt %d chunks", flushes-1, spoilt)
	}
}

func TestChunksAreTrueWhateverIsWritten(t *testing.T) {
	for seed := range byte(20) {
		rng, spool, data := rand.New(rand.NewPCG(uint64(seed), 0)), new(testSpool), noise(seed, 1<<20)
		p, ends := spool.plan(t), map[int]int{}
		for range 4 {
			from := uint64(len(spool.data))
			for range 20 {
				ino, size := rng.IntN(1+int(seed)*3), 1+rng.IntN(1<<rng.IntN(20))
				off := []int{ends[ino], ends[ino], ends[ino] + rng.IntN(9000), rng.IntN(1 + ends[ino])}[rng.IntN(4)]
				spool.write(ino, off, data[rng.IntN(len(data)-size):][:size])
				if ends[ino] = off + size; rng.IntN(5) == 0 {
					clone := spool.extents[rng.IntN(len(spool.extents))]
					clone.Ino += 100
					spool.extents = append(spool.extents, clone.Clip(clone.Off+clone.Len()/3, clone.End))
				}
			}
			p.add(slices.Clone(spool.extents), space.Range{Start: from, End: uint64(len(spool.data))})
			spool.drain(t, p, from, uint64(len(spool.data)))
		}
	}
}

func TestWhatCannotBeReadIsInNoChunk(t *testing.T) {
	spool := new(testSpool)
	spool.write(1, 0, noise(1, 1000))
	spool.write(2, 0, noise(2, 1000))
	p := &plan{cutter: testCutter(t, 1), read: func(b []byte, addr uint64) error {
		if addr < 1000 {
			return errors.New("damaged")
		}
		return spool.read(b, addr)
	}}
	p.add(spool.extents, space.Everything)
	if got, _ := p.next(0); got.Range != space.At(1000, 1000) {
		t.Errorf("the first piece is %v", got.Range)
	}
}
