package spool

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"iter"
	"math"
	"slices"
	"sort"

	"github.com/porfs/porfs/fs/internal/meta"
)

const (
	pageSize = 4096
	// Appends of one owner share a row until it has this many bytes.
	maxJoined = 64 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A row holds the checksums of some bytes that one owner appended in a row: one
// for their part of each page. The database keeps it, in meta.Checksums.
type row struct {
	start, end uint64
	sums       []uint32
	zeros      uint64 // how many of the bytes are 0, which tells a torn write from other damage
}

func countZeros(p []byte) uint64 { return uint64(bytes.Count(p, []byte{0})) }

func pageEnd(addr uint64) uint64 { return (addr/pageSize + 1) * pageSize }

// add extends the row by the bytes that follow it.
func (r *row) add(p []byte) {
	r.zeros += countZeros(p)
	for len(p) > 0 {
		if r.end == r.start || r.end%pageSize == 0 {
			r.sums = append(r.sums, 0)
		}
		n, last := min(uint64(len(p)), pageEnd(r.end)-r.end), len(r.sums)-1
		r.sums[last] = crc32.Update(r.sums[last], castagnoli, p[:n])
		p, r.end = p[n:], r.end+n
	}
}

func (r *row) change() meta.Change {
	value := meta.Encoder(make([]byte, 0, 2*binary.MaxVarintLen32+4*len(r.sums))).Uint(r.end - r.start)
	for _, sum := range r.sums {
		value = binary.BigEndian.AppendUint32(value, sum)
	}
	return meta.Change{Key: meta.Checksums.Key(r.start), Value: value.Uint(r.zeros)}
}

func parseRow(key string, value []byte) (r row, err error) {
	d := meta.Decode(value)
	r.start = meta.Number(key, 0)
	r.end = r.start + d.Uint(math.MaxInt32)
	rest, err := d.Rest()
	size := 4 * ((r.end-1)/pageSize - r.start/pageSize + 1)
	if err != nil || r.end <= r.start || uint64(len(rest)) < size {
		return r, fmt.Errorf("checksums from address %d: %w", r.start, meta.ErrMalformed)
	}
	for sum := range slices.Chunk(rest[:size], 4) {
		r.sums = append(r.sums, binary.BigEndian.Uint32(sum))
	}
	r.zeros, _ = binary.Uvarint(rest[size:]) // 0 if it is left out
	return r, nil
}

// A unit is the bytes under one checksum, which are sound or lost together.
type unit struct {
	start   uint64
	sum     uint32
	size    uint16
	damaged bool
}

func (u unit) end() uint64           { return u.start + uint64(u.size) }
func (u unit) matches(p []byte) bool { return crc32.Checksum(p, castagnoli) == u.sum }

func (r *row) units() iter.Seq[unit] {
	return func(yield func(unit) bool) {
		start := r.start
		for _, sum := range r.sums {
			u := unit{start: start, sum: sum, size: uint16(min(r.end, pageEnd(start)) - start)}
			if start = u.end(); !yield(u) {
				return
			}
		}
	}
}

// unitsFrom returns the file's units that end after an address. Spool.mu is held.
func (f *file) unitsFrom(addr uint64) []unit {
	return f.units[sort.Search(len(f.units), func(i int) bool { return f.units[i].end() > addr }):]
}

// enter adds the units of a row that is the file's last, in place of its earlier ones. Spool.mu is held.
func (f *file) enter(r *row) {
	kept := len(f.units)
	for kept > 0 && f.units[kept-1].start >= r.start {
		kept--
	}
	f.units = slices.AppendSeq(f.units[:kept], r.units())
}
