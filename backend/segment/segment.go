// Package segment turns up to 64 MiB of bytes into one Reed-Solomon codeword
// of encrypted, tagged records, and gets the bytes back from stores that have
// lost or spoilt some of them. It knows nothing of files, nor of when a segment
// should be tested.
package segment

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/porfs/porfs/por"
)

// The sizes of the format. A record is a block's ciphertext, its GCM tag and
// its MSW tag, which covers the two.
const (
	BlockSize  = 4096
	TaggedSize = BlockSize + 16
	RecordSize = TaggedSize + por.ElementSize

	maxBlocks = 16384 // data blocks in a segment
	maxPieces = 64
	prefix    = "segments/"
)

// Why a segment's bytes could not be had.
var (
	// ErrLost means that the stores answered, and too few records are sound.
	ErrLost = errors.New("too few sound records are left")
	// ErrUnavailable means that records which may be sound got no answer.
	ErrUnavailable = errors.New("the store did not answer")
)

// An ID names a segment: 16 random bytes, then 4 by which the volume's key
// tells its own segments from objects that only look like them.
type ID [20]byte

const idRandom = 16

// String returns the id in hexadecimal, as in the names of its pieces.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(id)) {
		return fmt.Errorf("a segment id has %d hex digits, not %d", hex.EncodedLen(len(id)), len(text))
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// PieceName returns the name of the object that holds one piece.
func (id ID) PieceName(piece int) string {
	s := id.String()
	return prefix + s[:2] + "/" + s + "." + strconv.Itoa(piece)
}

// parsePieceName is the inverse of PieceName.
func parsePieceName(name string) (id ID, piece int, ok bool) {
	base, number, _ := strings.Cut(name[strings.LastIndexByte(name, '/')+1:], ".")
	piece, err := strconv.Atoi(number)
	if err != nil || piece < 0 || id.UnmarshalText([]byte(base)) != nil {
		return ID{}, 0, false
	}
	return id, piece, id.PieceName(piece) == name
}

// A Layout says into how many pieces of data and of parity segments are cut.
type Layout struct {
	Data   int `json:"data"`
	Parity int `json:"parity"`
}

// DefaultLayout returns the cheapest usual layout that survives the loss of
// one of the given number of stores, or of two objects in a single store.
func DefaultLayout(stores int) Layout {
	switch stores {
	case 2:
		return Layout{1, 1}
	case 3:
		return Layout{4, 2}
	case 4:
		return Layout{6, 2}
	}
	return Layout{8, 2}
}

// ParseLayout reads a layout written like "8+2".
func ParseLayout(s string) (Layout, error) {
	data, parity, _ := strings.Cut(s, "+")
	d, errData := strconv.Atoi(strings.TrimSpace(data))
	p, errParity := strconv.Atoi(strings.TrimSpace(parity))
	if errData != nil || errParity != nil {
		return Layout{}, fmt.Errorf("parity %q: give data and parity pieces, as in 8+2", s)
	}
	l := Layout{d, p}
	return l, l.Validate(1)
}

// String returns the form that ParseLayout reads.
func (l Layout) String() string { return fmt.Sprintf("%d+%d", l.Data, l.Parity) }

// Validate reports whether the layout can be used on that many stores.
func (l Layout) Validate(stores int) error {
	switch {
	case l.Data < 1 || l.Parity < 1:
		return fmt.Errorf("parity %v: a segment needs at least one piece of each kind", l)
	case l.Data > maxPieces || l.Parity > maxPieces-l.Data:
		return fmt.Errorf("parity %v: a segment has at most %d pieces", l, maxPieces)
	case l.Parity > l.Data:
		return fmt.Errorf("parity %v: there can be no more pieces of parity than of data", l)
	case stores > 1 && l.SpareStores(stores) == 0:
		return fmt.Errorf("parity %v on %d stores would not survive the loss of one; try %v",
			l, stores, DefaultLayout(stores))
	}
	return nil
}

// Pieces returns the number of objects of a segment.
func (l Layout) Pieces() int { return l.Data + l.Parity }

// Capacity returns the most bytes that one segment holds.
func (l Layout) Capacity() int { return maxBlocks / l.Data * l.Data * BlockSize }

// fullSize returns the size of all objects of a full segment.
func (l Layout) fullSize() int { return maxBlocks / l.Data * l.Pieces() * RecordSize }

// SpareStores returns how many of the stores can be lost, whichever they are.
func (l Layout) SpareStores(stores int) int {
	lost := 0
	for spare := range stores {
		lost += (l.Pieces() + stores - 1 - spare) / stores // the fullest stores first
		if lost > l.Parity {
			return spare
		}
	}
	return 0
}

// Info describes a sealed segment.
type Info struct {
	ID     ID     `json:"id"`
	Size   int    `json:"size"` // bytes of content, before padding
	Layout Layout `json:"layout"`
}

// Validate reports whether a description from outside is of a possible segment.
func (s Info) Validate() error {
	if err := s.Layout.Validate(1); err != nil {
		return err
	}
	if s.Size < 1 || s.Size > s.Layout.Capacity() {
		return fmt.Errorf("segment %v: impossible size %d", s.ID, s.Size)
	}
	return nil
}

// PieceRecords returns the number of records in each piece.
func (s Info) PieceRecords() int {
	stripe := s.Layout.Data * BlockSize
	return (s.Size + stripe - 1) / stripe
}

// K returns the number of data blocks, padding included.
func (s Info) K() int { return s.PieceRecords() * s.Layout.Data }

// N returns the number of records.
func (s Info) N() int { return s.PieceRecords() * s.Layout.Pieces() }

// Distance returns d: the segment survives the loss of any d − 1 records.
func (s Info) Distance() int { return s.N() - s.K() + 1 }

// PieceSize returns the size of each of the segment's objects.
func (s Info) PieceSize() int64 { return int64(s.PieceRecords()) * RecordSize }

// StoredSize returns the size of all of the segment's objects.
func (s Info) StoredSize() int64 { return int64(s.N()) * RecordSize }

// Slot returns which of the stores holds a piece. The id rotates the deal, so
// that all stores serve their share of the data pieces.
func (s Info) Slot(piece, stores int) int { return (int(s.ID[1]) + piece) % stores }

// An Entry is a segment as a volume's catalog lists it.
type Entry struct {
	Info
	Kind   Kind      `json:"kind"`
	Sealed time.Time `json:"sealed"`
}

// A Kind says what a segment holds.
type Kind string

// The kinds of segment.
const (
	KindData     Kind = "data"     // the contents of files
	KindMetadata Kind = "metadata" // a checkpoint or a part of the journal
	KindSnapshot Kind = "snapshot" // the metadata of a snapshot
)

// A Range is a run of a segment's content, in bytes.
type Range struct {
	Off int `json:"off"`
	Len int `json:"len"`
}

// records is a run of records in memory. Sealing and opening work in place, so
// a record's first BlockSize bytes are at times its plaintext.
type records []byte

func (r records) len() int             { return len(r) / RecordSize }
func (r records) at(i int) []byte      { return r.run(i, i+1) }
func (r records) block(i int) []byte   { return r.at(i)[:BlockSize:BlockSize] }
func (r records) run(i, j int) records { return r[i*RecordSize : j*RecordSize : j*RecordSize] }

func (r records) blocks() [][]byte {
	blocks := make([][]byte, r.len())
	for i := range blocks {
		blocks[i] = r.block(i)
	}
	return blocks
}
