// Package space says where the bytes at an address are, and gets them.
//
// Every byte ever written to a volume has its own address. Files refer to
// addresses; runs map addresses to segments. Moving data, from the spool into
// a segment or from one segment to another, therefore changes no file and no
// snapshot. Addresses whose bytes were already stored have a link in place of
// a run. The package knows nothing of files.
package space

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/porfs/porfs/backend/segment"
	"github.com/porfs/porfs/fs/internal/meta"
)

// frameSize is the most bytes that are compressed together, and so the most
// that a small read has to decompress.
const frameSize = 64 << 10

// The codecs of a run.
const (
	codecPlain  = 0
	codecZstd   = 1
	codecInline = 2
)

// Two addresses are part of the local state. Every write below the first has
// ended and is in the tree, unless it was since overwritten. Bytes below the
// second are in segments, and the others in the spool.
var (
	WrittenKey = meta.Local.Key() + "written"
	PlacedKey  = meta.Local.Key() + "placed"
)

// Address reads WrittenKey or PlacedKey.
func Address(r meta.Getter, key string) (uint64, error) {
	value, err := r.Get(key)
	if value == nil {
		return 0, err
	}
	return ParseAddress(value)
}

// ParseAddress reads the value of WrittenKey or PlacedKey.
func ParseAddress(value []byte) (uint64, error) {
	d := meta.Decode(value)
	addr := d.Uint(math.MaxInt64)
	_, err := d.Rest()
	return addr, err
}

// A Range is the addresses from Start up to End.
type Range struct{ Start, End uint64 }

// At returns the range of some bytes from an address on.
func At(addr, length uint64) Range { return Range{addr, addr + length} }

// Len returns the number of bytes.
func (r Range) Len() int { return int(r.End - r.Start) }

// A Run says where in a segment a range of addresses is stored.
type Run struct {
	Range
	Segment segment.ID
	Off     int // of the bytes, or of their frame
	// A compressed run is the bytes from Skip on of a frame that takes Stored
	// bytes and expands to Frame. All three are 0 for a plain run.
	Stored, Frame, Skip int
}

func (r Run) compressed() bool { return r.Stored > 0 }

// Slice returns the part of the run that lies within a range, which overlaps it.
func (r Run) Slice(within Range) Run {
	cut := int(max(r.Start, within.Start) - r.Start)
	r.Range = Range{r.Start + uint64(cut), min(r.End, within.End)}
	if r.compressed() {
		r.Skip += cut
	} else {
		r.Off += cut
	}
	return r
}

// Clip returns the parts of some runs that lie within a range.
func Clip(runs []Run, within Range) (parts []Run) {
	for _, r := range runs {
		if r.Start < within.End && within.Start < r.End {
			parts = append(parts, r.Slice(within))
		}
	}
	return parts
}

// Needs returns the bytes of the segment that reading the run takes.
func (r Run) Needs() segment.Range {
	if r.compressed() {
		return segment.Range{Off: r.Off, Len: r.Stored}
	}
	return segment.Range{Off: r.Off, Len: r.Len()}
}

// StoredIn returns the addresses that cannot be read without a part of Needs.
func (r Run) StoredIn(part segment.Range) Range {
	if r.compressed() {
		return r.Range
	}
	start := r.Start + uint64(part.Off-r.Off)
	return Range{start, start + uint64(part.Len)}
}

// Share returns how many bytes of the segment the run accounts for.
func (r Run) Share() int {
	if r.compressed() {
		return (r.Len()*r.Stored + r.Frame - 1) / r.Frame
	}
	return r.Len()
}

// Key returns the run's key. It holds the end address, so that a forward scan
// finds the run that covers any address.
func (r Run) Key() string { return meta.Runs.Key(r.End) }

// Change returns the change that records the run.
func (r Run) Change() meta.Change {
	e := meta.Encoder(nil).Uint(uint64(r.Len()), uint64(r.Off))
	if r.Inline() {
		return meta.Change{Key: r.Key(), Value: e.Uint(codecInline)}
	} else if r.compressed() {
		e = e.Uint(codecZstd, uint64(r.Stored), uint64(r.Frame), uint64(r.Skip))
	} else {
		e = e.Uint(codecPlain)
	}
	return meta.Change{Key: r.Key(), Value: append(e, r.Segment[:]...)}
}

func parseRun(key string, value []byte) (r Run, err error) {
	d := meta.Decode(value)
	r.End = meta.Number(key, 0)
	r.Start = r.End - d.Uint(min(r.End, math.MaxInt32))
	r.Off = int(d.Uint(math.MaxInt32))
	sound := r.Len() > 0
	codec := d.Uint(codecInline)
	if codec == codecZstd {
		r.Stored, r.Frame, r.Skip = int(d.Uint(frameSize)), int(d.Uint(frameSize)), int(d.Uint(frameSize))
		sound = sound && r.Stored > 0 && r.Skip+r.Len() <= r.Frame
	}
	id, err := d.Rest()
	if len(id) == len(r.Segment) {
		r.Segment = segment.ID(id)
	}
	if err != nil || !sound || r.Inline() != (codec == codecInline) || r.Inline() && (len(id) > 0 || uint64(r.Off) > r.Start) {
		return r, fmt.Errorf("run ending at %d: %w", r.End, meta.ErrMalformed)
	}
	return r, nil
}

// Everything is the range of all addresses.
var Everything = Range{0, math.MaxInt64}

// Runs calls fn, in order of address, for each run that overlaps a range.
func Runs(r meta.Reader, within Range, fn func(Run) error) error {
	return r.Scan(meta.Runs.Key(within.Start+1), meta.Runs.Next(), func(key string, value []byte) error {
		run, err := parseRun(key, value)
		if err != nil {
			return err
		}
		if run.Start >= within.End {
			return meta.Stop
		}
		if err := fn(run); err != nil || run.End < within.End {
			return err
		}
		return meta.Stop
	})
}

var kinds = []segment.Kind{segment.KindData, segment.KindSnapshot}

// CatalogKey returns the key of a segment's entry.
func CatalogKey(id segment.ID) string { return meta.Catalog.Key() + string(id[:]) }

// CatalogChange returns the change that enters a segment of new data in the catalog.
func CatalogChange(e segment.Entry) meta.Change { return MovedChange(e, 0) }

// MovedChange is CatalogChange for a segment that was filled from others when
// the newest head had the given sequence. With 0 it is of new data.
func MovedChange(e segment.Entry, sequence uint64) meta.Change {
	value := meta.Encoder(nil).Uint(uint64(e.Size), uint64(slices.Index(kinds, e.Kind))).Time(e.Sealed)
	if e.Shape > 0 {
		value = value.Uint(sequence, uint64(e.Shape))
	} else if sequence > 0 {
		value = value.Uint(sequence)
	}
	return meta.Change{Key: CatalogKey(e.ID), Value: value}
}

// CatalogWithMoves is Catalog that also gives the sequence of MovedChange.
func CatalogWithMoves(r meta.Reader, shapes segment.Shapes, fn func(e segment.Entry, moved uint64) error) error {
	return r.Scan(meta.Catalog.Key(), meta.Catalog.Next(), func(key string, value []byte) error {
		e, moved, err := parseMovedEntry(shapes, key, value)
		if err != nil {
			return err
		}
		return fn(e, moved)
	})
}

// CatalogID returns the segment whose entry has a key, if it is such a key.
func CatalogID(key string) (id segment.ID, ok bool) {
	rest, ok := strings.CutPrefix(key, meta.Catalog.Key())
	return id, ok && copy(id[:], rest) == len(id) && len(rest) == len(id)
}

// Placement returns what a change says of where data is. For an entry of the
// catalog that is the whole of info, and for a run only its ID.
func Placement(shapes segment.Shapes, c meta.Change) (info segment.Info, run Run, ok bool) {
	if _, ok := CatalogID(c.Key); ok && c.Value != nil {
		e, err := parseEntry(shapes, c.Key, c.Value)
		return e.Info, run, err == nil
	}
	if !strings.HasPrefix(c.Key, meta.Runs.Key()) || c.Value == nil {
		return info, run, false
	}
	run, err := parseRun(c.Key, c.Value)
	return segment.Info{ID: run.Segment}, run, err == nil
}

func parseEntry(shapes segment.Shapes, key string, value []byte) (segment.Entry, error) {
	e, _, err := parseMovedEntry(shapes, key, value)
	return e, err
}

func parseMovedEntry(shapes segment.Shapes, key string, value []byte) (e segment.Entry, moved uint64, err error) {
	d := meta.Decode(value)
	size := int(d.Uint(math.MaxInt32))
	e.Kind, e.Sealed = kinds[d.Uint(uint64(len(kinds)-1))], d.Time()
	rest, err := d.Rest()
	id, ok := CatalogID(key)
	if err != nil || !ok {
		return e, 0, fmt.Errorf("catalog entry %x: %w", key[1:], meta.ErrMalformed)
	}
	optional := meta.Decode(rest) // gives 0 for a field that is absent
	moved = optional.Uint(math.MaxUint64)
	if e.Info, err = shapes.Info(id, size, int(optional.Uint(math.MaxInt32))); err != nil {
		return e, 0, fmt.Errorf("%w: %w", meta.ErrMalformed, err)
	}
	return e, moved, nil
}

// Lookup returns a segment's entry in the catalog, if it has one.
func Lookup(r meta.Getter, shapes segment.Shapes, id segment.ID) (segment.Entry, bool, error) {
	value, err := r.Get(CatalogKey(id))
	if value == nil {
		return segment.Entry{}, false, err
	}
	e, err := parseEntry(shapes, CatalogKey(id), value)
	return e, err == nil, err
}

// Catalog calls fn, in order of id, for the segments of data and of snapshots.
func Catalog(r meta.Reader, shapes segment.Shapes, fn func(segment.Entry) error) error {
	return CatalogWithMoves(r, shapes, func(e segment.Entry, _ uint64) error { return fn(e) })
}

// CatalogShard is Catalog for the ids that begin with one byte.
func CatalogShard(r meta.Reader, shapes segment.Shapes, first byte, fn func(segment.Entry) error) error {
	lo, hi := meta.Catalog.Key()+string([]byte{first}), meta.Catalog.Next()
	if first < math.MaxUint8 {
		hi = meta.Catalog.Key() + string([]byte{first + 1})
	}
	return r.Scan(lo, hi, func(key string, value []byte) error {
		e, err := parseEntry(shapes, key, value)
		if err != nil {
			return err
		}
		return fn(e)
	})
}
