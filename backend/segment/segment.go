// Package segment turns up to 64 MiB of bytes into one Reed-Solomon codeword
// of encrypted, tagged records, and gets the bytes back from stores that have
// lost or spoilt some of them. It knows nothing of files, nor of when a segment
// should be tested.
package segment

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/porfs/porfs/backend"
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
)

// Prefix begins the name of every piece.
const Prefix = "segments/"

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

// Compare orders ids as catalogs and listings have them.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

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
	return Prefix + s[:2] + "/" + s + "." + strconv.Itoa(piece)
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

// Info describes a sealed segment.
//
// Its objects are the pieces of the first copy, then those of the second, and so
// on. Records are counted through all copies in the same way. Unless the segment
// is mirrored, there is one copy, and an object's number is its piece's.
type Info struct {
	ID     ID     `json:"id"`
	Size   int    `json:"size"` // bytes of content, before padding
	Layout Layout `json:"layout"`
	Placement
	Key   int `json:"key,omitempty"`
	Shape int `json:"shape,omitempty"` // its index in the volume's Shapes
}

// Validate reports whether a description from outside is of a possible segment.
func (s Info) Validate() error {
	if err := s.Layout.Validate(1); err != nil {
		return err
	}
	if s.Copies() < 1 || s.Objects() > maxPieces {
		return fmt.Errorf("parity %v mirrored on %d stores: a segment has at most %d pieces in all", s.Layout, s.Copies(), maxPieces)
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

// N returns the number of records in one copy.
func (s Info) N() int { return s.PieceRecords() * s.Layout.Pieces() }

// Distance returns d: the segment survives the loss of any d − 1 records.
func (s Info) Distance() int { return s.N() - s.K() + 1 }

// TestedDistance returns the distance that is left after the loss of the stores
// that Shape.Margin names. Audits test against it, and so test that claim too.
func (s Info) TestedDistance() int {
	_, pieces := Shape{Layout: s.Layout, Placement: s.Placement}.Margin()
	return pieces*s.PieceRecords() + 1
}

// Objects returns the number of objects in all stores.
func (s Info) Objects() int { return s.Copies() * s.Layout.Pieces() }

// Piece returns which piece an object holds.
func (s Info) Piece(object int) int { return object % s.Layout.Pieces() }

// ObjectName returns an object's name in its store.
func (s Info) ObjectName(object int) string { return s.ID.PieceName(s.Piece(object)) }

// Copy describes the nth copy as a segment of its own.
func (s Info) Copy(nth int) Info {
	if s.Mirror {
		s.Placement = Placement{Stores: backend.StoresOf(s.Stores.Nth(nth))}
	}
	return s
}

// PieceSize returns the size of each of the segment's objects.
func (s Info) PieceSize() int64 { return int64(s.PieceRecords()) * RecordSize }

// StoredSize returns the size of all of the segment's objects.
func (s Info) StoredSize() int64 { return int64(s.Copies()*s.N()) * RecordSize }

// Slot returns which store holds an object. The id rotates the deal, so that all
// stores serve their share of the data pieces. The number of stores in the pool
// counts only for a segment whose placement names none.
func (s Info) Slot(object, stores int) int {
	set := s.storesIn(stores)
	if s.Mirror {
		return set.Nth(object / s.Layout.Pieces() % set.Len())
	}
	return set.Nth((int(s.ID[1]) + object) % set.Len())
}

func (s Info) storesIn(pool int) backend.StoreSet { return cmp.Or(s.Stores, backend.FirstStores(pool)) }

// Object returns the object by which a store holds a piece, if it should hold that.
func (s Info) Object(slot, piece, stores int) (object int, ok bool) {
	object = piece
	if s.Mirror {
		object += s.Stores.Rank(slot) * s.Layout.Pieces()
	}
	return object, piece < s.Layout.Pieces() && s.Slot(object, stores) == slot
}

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
