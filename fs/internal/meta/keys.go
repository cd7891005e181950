package meta

import (
	"encoding/binary"
	"errors"
	"time"
)

// A Table is the first byte of a key. Its range decides how far a key travels.
type Table byte

// Local tables stay on this machine.
const (
	Local     Table = '!' // name → a value of the volume's own state
	Dirty     Table = '#' // generation, key → nothing; the key is not in a head yet
	Condemned Table = '$' // object → when it was first found unneeded
	Checksums Table = '%' // address → length, and the checksums of those bytes in the spool
)

// Shared tables go to the store. They change only together with a head.
const (
	Catalog   Table = 'C' // segment id → size, kind, time, shape
	Chunks    Table = 'H' // keyed hash → addresses that have those bytes; nothing → the key
	Links     Table = 'K' // end address → earlier addresses that have the same bytes
	Inline    Table = 'L' // address → the file data from there on
	Pins      Table = 'P' // snapshot id, address → length; in format 1
	Runs      Table = 'R' // end address → where in a segment
	Snapshots Table = 'S' // name → snapshot; in format 1
)

// Tree tables go to the store too, and are what a snapshot holds.
const (
	Xattrs      Table = 'a' // inode, name → value
	Cursors     Table = 'c' // folder, cursor → inode, type, name
	Entries     Table = 'e' // folder, name → inode, cursor
	Generations Table = 'g' // last inode → generation; 0 → that of all later ones
	Inodes      Table = 'i' // inode → attributes
	Orphans     Table = 'o' // inode → nothing; it has no name, but may be open
	Totals      Table = 't' // nothing → counters
	Extents     Table = 'x' // inode, end offset → length, address
)

// The tables of format 2's snapshots are no part of the tree, but change and travel as its tables do.
const (
	KeptValues  Table = '{' // a key of the tree, snapshot id → the value that it had then
	KeptKeys    Table = '|' // snapshot id, a key of the tree → nothing
	KeptRecords Table = '}' // snapshot id → snapshot; nothing → the last id
	KeptNames   Table = '~' // name → snapshot id; nothing → the schedule
)

// The first keys of the shared tables and of the tree's, the end of the tree, and the end of all.
const (
	FirstShared = "A"
	FirstTree   = "a"
	EndOfTree   = "{"
	End         = "\x7f"
)

// Key returns a key made of numbers, which sort as they count.
func (t Table) Key(numbers ...uint64) string {
	key := append(make([]byte, 0, 32), byte(t))
	for _, n := range numbers {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return string(key)
}

// Next returns the first key after all of the table's.
func (t Table) Next() string { return (t + 1).Key() }

// Number returns the nth number of a key made by Key, or 0 if it is too short.
func Number(key string, nth int) uint64 {
	if len(key) < 9+8*nth {
		return 0
	}
	return binary.BigEndian.Uint64([]byte(key[1+8*nth:][:8]))
}

// ErrMalformed means that a stored value cannot be parsed.
var ErrMalformed = errors.New("malformed metadata")

// An Encoder builds a value from varints and bytes.
type Encoder []byte

// Uint appends numbers.
func (e Encoder) Uint(numbers ...uint64) Encoder {
	for _, n := range numbers {
		e = binary.AppendUvarint(e, n)
	}
	return e
}

// Int appends a signed number.
func (e Encoder) Int(n int64) Encoder { return binary.AppendVarint(e, n) }

// Time appends signed seconds and then nanoseconds.
func (e Encoder) Time(t time.Time) Encoder { return e.Int(t.Unix()).Uint(uint64(t.Nanosecond())) }

// A Decoder takes a value apart. After its first error it returns zeros.
type Decoder struct {
	rest []byte
	err  error
}

// Decode starts on a value.
func Decode(value []byte) Decoder { return Decoder{rest: value} }

// Uint reads a number, which must not exceed limit.
func (d *Decoder) Uint(limit uint64) uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 || n > limit {
		d.rest, d.err = nil, ErrMalformed
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// Int reads a signed number.
func (d *Decoder) Int() int64 {
	zigzag := d.Uint(1<<64 - 1)
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

// Time reads what Encoder.Time wrote.
func (d *Decoder) Time() time.Time { return time.Unix(d.Int(), int64(d.Uint(1e9-1))) }

// Rest returns the bytes that are left, and the first error.
func (d *Decoder) Rest() ([]byte, error) { return d.rest, d.err }
